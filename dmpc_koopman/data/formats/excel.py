"""Excel workbooks, old and new."""

import zipfile
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from dmpc_koopman._common import suggestion
from dmpc_koopman.data.formats.header import JOINT
from dmpc_koopman.data.formats.vendors import read_rows
from dmpc_koopman.data.options import MAX_WORKBOOK_BYTES, ReadOptions
from dmpc_koopman.data.table.columns import Table, check_bytes


def read_excel(path: Path, zipped: bool, options: ReadOptions, wanted: Sequence[str]) -> Table:
    table = Table()
    if zipped:
        with zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise ValueError("this archive is no .xlsx workbook; unpack it, or save it as CSV")
            size = sum(part.file_size for part in archive.infolist())
        check_bytes(size, MAX_WORKBOOK_BYTES, "unpacked, the workbook")
    with path.open("rb") as file, pd.ExcelFile(file, "openpyxl" if zipped else "xlrd") as book:
        sheet = options.sheet or _sheet(book, wanted, table)
        if sheet not in book.sheet_names:
            raise ValueError(f"there is no sheet {sheet!r}; {suggestion(sheet, book.sheet_names)}")
        cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    rows = (JOINT.join(map(_written, row)) for row in cells.itertuples(index=False))
    return read_rows(islice(enumerate(rows, 1), options.skip_rows, None), table, options, wanted)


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
