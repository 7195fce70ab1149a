"""Onset HOBO loggers, as HOBOware and HOBOconnect export them."""

import re

import numpy as np
import pyarrow.compute as pc

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Label, Table, flags, is_text

# Temp, °C (LGR S/N: 1, SEN S/N: 2, LBL: attic)
_LABEL = re.compile(
    r"(?P<name>.+?)(?: ?, (?P<unit>[^,]+?))?(?: \((?P<sensor>(?:LGR|SEN|LBL).*)\))?"
)
_TIME = re.compile(r"(Date[ -])?Time(, GMT| \().*|Date")


def adapt(table: Table, options: ReadOptions) -> None:
    labels = " ".join(table.labels.values())  # the first, "#", is read as an unnamed column
    if not re.search(r"LGR S/N|Time, GMT|^column1 Date-Time", labels):
        return
    parts = {}
    for name, label in table.labels.items():
        match = _LABEL.fullmatch(label)
        if match and (match["unit"] or match["sensor"]) and not _TIME.fullmatch(label):
            detail = (match["sensor"] or match["unit"]).rpartition(": ")[2]
            parts[name] = Label(match["name"], match["unit"] or "", detail)
    table.relabel(parts)
    if "Date-Time" in table.columns:
        table.conventions.day_first = False  # HOBOconnect's default

    # An event, such as "Coupler Attached", has a numbered row of its own without readings.
    events = np.zeros(len(table), dtype=bool)
    readings = np.zeros(len(table), dtype=bool)
    for name, cells in table.columns.items():
        logged = flags(pc.equal(cells, "Logged")) if is_text(cells) else np.zeros_like(events)
        events |= logged
        if name not in ("#", "column1") and not _TIME.fullmatch(table.labels[name]):
            readings |= flags(cells.is_valid()) & ~logged
    table.note_rows(events & ~readings, "of logger events skipped")
    table.keep(readings | ~events)
