"""Vendors' formats, one file each.

A format that is an ordinary table has ``adapt(table, options)``, which recognises its files and
sets their names and conventions. One whose rows need a reader of their own has ``matches`` for the
cells of the first row, and ``read``.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

from dmpc_koopman.data.formats.header import JOINT, Row, tabulate
from dmpc_koopman.data.formats.vendors import (
    campbell,
    energyplus,
    entsoe,
    hobo,
    home_assistant,
    influxdb,
    labview,
    smard,
)
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table

_READERS = (home_assistant, influxdb, labview)
_ADAPTERS = (campbell, energyplus, entsoe, hobo, home_assistant, influxdb, smard)


def read_rows(
    rows: Iterator[Row], table: Table, options: ReadOptions, wanted: Sequence[str]
) -> Table:
    """Fill ``table`` from the rows of a text file or a sheet."""
    first = next(rows, (1, ""))
    table.title, rows = first[1], chain([first], rows)
    cells = [cell.strip() for cell in table.title.split(JOINT)]
    read = next((vendor.read for vendor in _READERS if vendor.matches(cells)), tabulate)
    return read(rows, table, options, wanted)


def apply_conventions(table: Table, options: ReadOptions) -> None:
    for vendor in _ADAPTERS:
        vendor.adapt(table, options)
