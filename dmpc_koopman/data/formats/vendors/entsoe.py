"""The ENTSO-E Transparency Platform: one row for each market time unit (MTU), in local time."""

import re

import pyarrow.compute as pc

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Label, Table, is_text
from dmpc_koopman.data.time.zones import stated_zone

_LABEL = re.compile(r"(.+?) \[(.+)\] - (.+)")  # Actual Total Load [MW] - BZN|AT


def adapt(table: Table, options: ReadOptions) -> None:
    if "MTU" not in table.columns and not any("] - BZN|" in name for name in table.columns):
        return
    time = "MTU" if "MTU" in table.columns else next(iter(table.columns))
    table.conventions.time, table.conventions.day_first = [time], True
    table.conventions.keys = [name for name in ("Area", "Sequence") if name in table.columns]
    if (zone := table.units.get(time)) in ("WET", "CET", "EET"):  # older files omit summer time
        table.conventions.zone = stated_zone(f"{zone}/{zone[:2]}ST")
    if "Sequence" in table.columns and is_text(cells := table.columns["Sequence"]):
        table.columns["Sequence"] = pc.replace_substring(cells, "Sequence Sequence", "Sequence")
    parts = {name: _LABEL.fullmatch(label) for name, label in table.labels.items()}
    table.relabel({name: Label(*match.groups()) for name, match in parts.items() if match})
