"""Home Assistant's history download: one row for each change of an entity's state."""

from collections.abc import Iterator, Sequence

from dmpc_koopman.data.formats.header import JOINT, Row, tabulate_below
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table

_COLUMNS = ["entity_id", "state", "last_changed"]


def matches(first: list[str]) -> bool:
    return first[:3] == _COLUMNS


def read(rows: Iterator[Row], table: Table, options: ReadOptions, wanted: Sequence[str]) -> Table:
    """Only the rows of thermostats and the like go on to the columns of attributes."""
    return tabulate_below(next(rows)[1].split(JOINT), rows, len(_COLUMNS), table, options)


def adapt(table: Table, options: ReadOptions) -> None:
    times: list[str] = [name for name in ("last_updated", "last_changed") if name in table.columns]
    if times and {"entity_id", "state"} <= set(table.columns):
        conventions = table.conventions
        conventions.tag, conventions.time, conventions.on_change = "entity_id", times[:1], True
        conventions.attributes = [name for name in table.columns if name not in _COLUMNS + times]
