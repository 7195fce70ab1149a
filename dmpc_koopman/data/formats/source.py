"""Opening a log by what it holds: text, Excel, Parquet, MATLAB or a pandas frame."""

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from dmpc_koopman._common import PathLike
from dmpc_koopman.data.formats.excel import read_excel
from dmpc_koopman.data.formats.frames import read_frame, read_parquet
from dmpc_koopman.data.formats.matlab import read_matlab
from dmpc_koopman.data.formats.text import read_text
from dmpc_koopman.data.formats.vendors import apply_conventions, modelica
from dmpc_koopman.data.options import MAX_FILE_BYTES, ReadOptions
from dmpc_koopman.data.table.columns import Table, check_bytes

Source: TypeAlias = PathLike | pd.DataFrame | Sequence[PathLike] | Mapping[str, PathLike]


def source_name(source: Source) -> str:
    """The name of the (first) file."""
    if isinstance(source, pd.DataFrame):
        return "data frame"
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    if isinstance(source, Mapping | list | tuple) and len(source) > 0:
        return source_name(next(iter(source.values() if isinstance(source, Mapping) else source)))
    raise ValueError(f"a log is a path, a pandas frame or several .mat files, not {source!r:.40}")


def open_table(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    table = _read(source, options, wanted)
    if len(table) == 0:
        raise ValueError("there are no rows of data")
    apply_conventions(table, options)
    return table


def _read(source: Source, options: ReadOptions, wanted: Sequence[str]) -> Table:
    if isinstance(source, pd.DataFrame):
        return read_frame(source, options)
    files = _files(source)
    starts = [_start(path) for _, path in files]
    if all(
        start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
        for start, (_, path) in zip(starts, files, strict=True)
    ):
        with _damaged("MATLAB"):
            if len(files) == 1 and modelica.is_result(files[0][1]):
                return modelica.read(files[0][1], wanted)
            return read_matlab(files, options, wanted)
    if len(files) > 1:
        raise ValueError("only .mat files combine into one log; read other files one at a time")
    path, start = files[0][1], starts[0]
    if start.startswith(b"PAR1"):
        with _damaged("Parquet"):
            return read_parquet(path, options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _damaged("Excel"):
            return read_excel(path, start.startswith(b"PK"), options, wanted)
    if start.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc")):
        raise ValueError("the file is compressed; unpack it first")
    return read_text(path, options, wanted)


def _files(source: Source) -> list[tuple[str | None, Path]]:
    """Each file, with the name that its signal is to have."""
    if isinstance(source, Mapping):
        return [(name, Path(path)) for name, path in source.items()]
    if not isinstance(source, str | os.PathLike):
        return [file for path in source for file in _files(path)]
    path = Path(source).expanduser()
    matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
    return [(None, Path(match)) for match in matches or [str(path)]]


def _start(path: Path) -> bytes:
    if not path.exists():
        raise FileNotFoundError(f"there is no file {path}")
    if not path.is_file():
        raise ValueError("this is not a file; name a log, or a pattern such as 'run1/*.mat'")
    check_bytes(path.stat().st_size, MAX_FILE_BYTES, "the file")
    with path.open("rb") as file:
        return file.read(8)


@contextmanager
def _damaged(kind: str) -> Iterator[None]:
    """The libraries raise errors of many types for a damaged file."""
    try:
        yield
    except Exception as error:
        if type(error) is ValueError:
            raise
        raise ValueError(f"cannot be read as {kind} ({error}); export it again") from error
