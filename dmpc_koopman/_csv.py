"""Writing CSV files for spreadsheets, which run a cell such as ``=1+2`` as a formula."""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from typing import TextIO

_RISKY = r"'*[\s=+\-@]"  # with the apostrophes, so that the guard can be taken off again


def guarded(text: str) -> str:
    """The cell for a text: with a leading apostrophe, if it could be taken for a formula.

    >>> guarded("=1+2"), guarded("T1")
    ("'=1+2", 'T1')
    """
    return f"'{text}" if re.match(_RISKY, text) else text


def unguarded(cell: str) -> str:
    """The text that ``guarded`` was given."""
    return re.sub(f"^'(?={_RISKY})", "", cell)


def csv_line(cells: Iterable[object]) -> str:
    """One row and its line feed. Text is guarded, so pass numbers as numbers. None is empty."""
    return _line(guarded(cell) if isinstance(cell, str) else cell for cell in cells)


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text is guarded, numbers have ten digits, and NaN is an empty cell."""
    file.write(csv_line(header))
    file.writelines(_line(map(_cell, row)) for row in rows)


def _cell(value: object) -> str:
    return guarded(value) if isinstance(value, str) else f"{value:.10g}".replace("nan", "")


def _line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line).writerow(cells)  # only with its default line ending does it quote a "\r"
    return line.getvalue().removesuffix("\r\n") + "\n"
