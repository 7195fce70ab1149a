"""Writing CSV files for spreadsheets."""

import csv
from collections.abc import Iterable, Sequence
from typing import TextIO


def write_csv(file: TextIO, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    writer = csv.writer(file, lineterminator="\n")
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)


def _cell(value: object) -> str:
    if not isinstance(value, str):
        return f"{value:.10g}".replace("nan", "")
    return f"'{value}" if value.lstrip().startswith(("=", "+", "-", "@")) else value
