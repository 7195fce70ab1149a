"""Opening a log by what it holds: text, Excel, Parquet, MATLAB or a pandas frame."""

import glob
import os
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dmpc_koopman._common import PathLike, suggestion
from dmpc_koopman.data.formats.header import JOINT, tabulate
from dmpc_koopman.data.formats.matlab import read_matlab
from dmpc_koopman.data.formats.text import read_text
from dmpc_koopman.data.options import MAX_FILE_BYTES, MAX_WORKBOOK_BYTES, ReadOptions
from dmpc_koopman.data.table.columns import Cells, Table, check_size, named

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
    if isinstance(source, pd.DataFrame):
        return _frame(source, options)
    files = _files(source)
    starts = [_start(path) for _, path in files]
    if all(
        start.startswith(b"MATLAB") or path.suffix.lower() == ".mat"
        for start, (_, path) in zip(starts, files, strict=True)
    ):
        with _damaged("MATLAB"):
            return read_matlab(files, options, wanted)
    if len(files) > 1:
        raise ValueError("only .mat files combine into one log; read other files one at a time")
    path, start = files[0][1], starts[0]
    if start.startswith(b"PAR1"):
        with _damaged("Parquet"):
            return _frame(_parquet(path), options)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        with _damaged("Excel"):
            return _excel(path, options, wanted)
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
    _check_bytes(path.stat().st_size, MAX_FILE_BYTES, "the file")
    with path.open("rb") as file:
        return file.read(8)


def _check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} has {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB; "
            "export fewer columns or a shorter period"
        )


@contextmanager
def _damaged(kind: str) -> Iterator[None]:
    """The libraries raise errors of many types for a damaged file."""
    try:
        yield
    except Exception as error:
        if type(error) is ValueError:
            raise
        raise ValueError(f"cannot be read as {kind} ({error}); export it again") from error


def _parquet(path: Path) -> pd.DataFrame:
    with pq.ParquetFile(path) as file:
        about = file.metadata
        check_size(about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        _check_bytes(size, MAX_FILE_BYTES, "unpacked, the file")
        return file.read().to_pandas()


def _excel(path: Path, options: ReadOptions, wanted: Sequence[str]) -> Table:
    table, zipped = Table(), _start(path).startswith(b"PK")
    if zipped:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise ValueError("this archive is no .xlsx workbook; unpack it, or save it as CSV")
            size = sum(part.file_size for part in archive.infolist())
        _check_bytes(size, MAX_WORKBOOK_BYTES, "unpacked, the workbook")
    with path.open("rb") as file, pd.ExcelFile(file, "openpyxl" if zipped else "xlrd") as book:
        sheet = options.sheet or _sheet(book, wanted, table)
        if sheet not in book.sheet_names:
            raise ValueError(f"there is no sheet {sheet!r}; {suggestion(sheet, book.sheet_names)}")
        cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    rows = (JOINT.join(map(_written, row)) for row in cells.itertuples(index=False))
    return tabulate(enumerate(rows, 1), table, options, wanted)


def _written(cell: Any) -> str:
    """A cell as text. A duration loses its days, which the time reader would take for a date."""
    if hasattr(cell, "total_seconds"):
        minutes, seconds = divmod(cell.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    return str(cell)


def _sheet(book: pd.ExcelFile, wanted: Sequence[str], table: Table) -> str:
    """The first sheet that has the most of the wanted names, and then the most cells."""

    def merit(name: str) -> tuple[int, int]:
        top = pd.read_excel(book, name, header=None, nrows=30).stack().dropna()
        text = " ".join(map(str, top))
        return sum(signal in text for signal in wanted), len(top)

    if len(book.sheet_names) == 1:
        return book.sheet_names[0]
    sheet = max(book.sheet_names, key=merit)
    table.notes.append(f"read the sheet {sheet!r} of {len(book.sheet_names)} (option sheet)")
    return sheet


def _frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    check_size(*frame.shape)
    labels = named(frame.columns, options.columns)
    series = [frame.iloc[:, i] for i in range(len(labels))]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name not in labels and (name is not None or index.dtype.kind in "mMf"):
            labels.append(str(name or ("index" if "time" in labels else "time")))
            series.append(index.to_series())
    table = Table()
    table.fill(labels, [_cells(column) for column in series])
    for name, column in zip(table.columns, series, strict=True):
        if column.dtype.kind == "m":
            table.units[name] = "s"
    return table


def _cells(column: pd.Series) -> Cells:
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if column.dtype.kind in "biuf":
        return pa.chunked_array([pa.array(column.astype(float), from_pandas=True)])
    text = column.astype("string").str.strip().replace("", None)
    return pa.table({"cells": text})["cells"].cast(pa.string())
