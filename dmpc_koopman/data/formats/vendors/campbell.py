"""Campbell Scientific data loggers (TOA5)."""

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table


def adapt(table: Table, options: ReadOptions) -> None:
    """The ends of the loggers' two-byte number format stand for a reading out of range."""
    if table.title.startswith(("TOA5", "TOACI1")) or table.units.get("TIMESTAMP") == "TS":
        table.conventions.over_range = (-7999, 7999, -6999)
