"""SMARD, the market data of Germany's Bundesnetzagentur, in German or English."""

import re
from zoneinfo import ZoneInfo

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Label, Table

_LABEL = re.compile(r"(.+?) ?\[(.+)\] ?(.*(?:[Aa]uflösung|resolution).*|)")
_TIME = {  # two columns of each layout, and those that give the start of a row's period
    ("Datum von", "Datum bis"): ["Datum von"],
    ("Start date", "End date"): ["Start date"],
    ("Datum", "Anfang"): ["Datum", "Anfang"],
    ("Datum", "Uhrzeit"): ["Datum", "Uhrzeit"],
    ("Date", "Start"): ["Date", "Start"],
    ("Date", "Time of day"): ["Date", "Time of day"],
}


def adapt(table: Table, options: ReadOptions) -> None:
    time = next((start for both, start in _TIME.items() if set(both) <= set(table.columns)), None)
    found = {name: _LABEL.fullmatch(label) for name, label in table.labels.items()}
    parts = {name: Label(*match.groups()) for name, match in found.items() if match}
    if not time or not any(part.detail or part.unit.endswith("/MWh") for part in parts.values()):
        return
    table.relabel(parts)
    table.conventions.time = list(time)
    if options.timezone is None:
        table.conventions.zone = ZoneInfo("Europe/Berlin")
    table.marks = table.marks or {"," if time[0].startswith("Datum") else "."}
