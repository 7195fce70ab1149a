"""Opening a log by what it holds: text, Excel, Parquet, MATLAB or a pandas frame."""

import glob
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from dmpc_koopman._common import PathLike
from dmpc_koopman.data.formats.excel import read_excel
from dmpc_koopman.data.formats.frames import read_frame, read_parquet
from dmpc_koopman.data.formats.matlab import read_matlab
from dmpc_koopman.data.formats.text import read_text
from dmpc_koopman.data.formats.vendors import apply_conventions, modelica
from dmpc_koopman.data.options import MAX_FILE_BYTES, ReadOptions
from dmpc_koopman.data.table.columns import Table, check_bytes

Part: TypeAlias = PathLike | pd.DataFrame | pd.Series
Source: TypeAlias = Part | Sequence[Part] | Mapping[str, Part]


def source_name(source: Source) -> str:
    """The name of the (first) file."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return "data frame"
    if isinstance(source, str | os.PathLike):
        return Path(source).name
    if isinstance(source, Mapping | list | tuple) and len(source) > 0:
        return source_name(next(iter(source.values() if isinstance(source, Mapping) else source)))
    raise ValueError(f"a log is a path, a pandas frame or several of these, not {source!r:.40}")


def parts(source: Source) -> list[tuple[str | None, Part]]:
    """Each file or frame, with the name that its signal is to have."""
    if isinstance(source, pd.DataFrame | pd.Series):
        return [(None, source)]
    if isinstance(source, Mapping):
        return [(name, part) for name, given in source.items() for _, part in parts(given)]
    if not isinstance(source, str | os.PathLike):
        return [part for given in source for part in parts(given)]
    path = Path(source).expanduser()
    matches = [] if path.exists() else sorted(glob.glob(str(path)))  # noqa: PTH207
    return [(None, Path(match)) for match in matches or [str(path)]]


def is_matlab(part: Part) -> bool:
    if not isinstance(part, Path):
        return False
    return _start(part).startswith(b"MATLAB") or part.suffix.lower() == ".mat"


def open_table(
    files: Sequence[tuple[str | None, Part]], options: ReadOptions, wanted: Sequence[str]
) -> Table:
    """The table in one of the ``parts``, or in several MATLAB files that share their rows."""
    table = _read(files, options, wanted)
    if len(table) == 0:
        raise ValueError("there are no rows of data")
    apply_conventions(table, options)
    return table


def _read(
    files: Sequence[tuple[str | None, Any]], options: ReadOptions, wanted: Sequence[str]
) -> Table:
    path = files[0][1]
    if isinstance(path, pd.Series):
        return read_frame(path.to_frame("value" if path.name is None else path.name), options)
    if isinstance(path, pd.DataFrame):
        return read_frame(path, options)
    if is_matlab(path):
        with _damaged("MATLAB"):
            if len(files) == 1 and modelica.is_result(path):
                return modelica.read(path, wanted)
            return read_matlab(files, options, wanted)
    start = _start(path)
    if start.startswith(b"PAR1"):
        with _damaged("Parquet"):
            return read_parquet(path, options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _damaged("Excel"):
            return read_excel(path, start.startswith(b"PK"), options, wanted)
    if start.startswith((b"\x1f\x8b", b"BZh9", b"\xfd7zXZ", b"7z\xbc")):
        raise ValueError("the file is compressed; unpack it first")
    return read_text(path, options, wanted)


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
