"""SMARD, the market data of Germany's Bundesnetzagentur, in German or English."""

import re
from zoneinfo import ZoneInfo

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Label, Table

_LABEL = re.compile(r"(.+?) ?\[(.+)\] ?(.*(?:[Aa]uflösung|resolution).*|)")
_TIME = {  # the first two columns, and how many of them give the start of a row's period
    ("Datum von", "Datum bis"): 1,
    ("Start date", "End date"): 1,
    ("Datum", "Anfang"): 2,
    ("Datum", "Uhrzeit"): 2,
    ("Date", "Start"): 2,
    ("Date", "Time of day"): 2,
}


def adapt(table: Table, options: ReadOptions) -> None:
    first = list(table.columns)[:2]
    count = _TIME.get((first[0], first[-1]))
    found = {name: _LABEL.fullmatch(label) for name, label in table.labels.items()}
    parts = {name: Label(*match.groups()) for name, match in found.items() if match}
    if not count or not any(part.detail or part.unit.endswith("/MWh") for part in parts.values()):
        return
    table.relabel(parts)
    table.conventions.time = first[:count]
    if options.timezone is None:
        table.conventions.zone = ZoneInfo("Europe/Berlin")
    table.marks = table.marks or {"," if first[0].startswith("Datum") else "."}
