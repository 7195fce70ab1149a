"""The signals that a table offers: their names, and the cells that belong to each."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dmpc_koopman.data.signals.keys import Groups, is_unit_column
from dmpc_koopman.data.signals.long_form import LongForm
from dmpc_koopman.data.table.columns import CORRUPT, Table, flags
from dmpc_koopman.data.table.names import short_names, split_unit

_STATUS = re.compile(r"\$.*\$")  # such as WinCC's $RT_OFF$


class Channel(NamedTuple):
    column: str
    group: int | None  # None for all rows


def channels(
    table: Table, form: LongForm | None, groups: Groups, time: Sequence[str]
) -> dict[str, Channel]:
    """The channels by name. Their units and other spellings are added to the table.

    Where one name has several series, each is called ``name@key``, such as ``Temp@kitchen``.
    """
    first_rows = np.unique(groups.of_row, return_index=True)[1] if groups.keys else np.empty(0, int)
    cells = [
        {key: texts[numbers[row]] for key, (numbers, texts) in groups.keys.items()}
        for row in first_rows
    ]
    if form is None and len(cells) < 2:
        return {name: Channel(name, None) for name in table.columns}
    if form:
        status = np.array([bool(_STATUS.fullmatch(own[form.tag])) for own in cells])
        table.note_rows(status[groups.of_row], "of logger status skipped")

    series = defaultdict(list)
    for name, channel in _series(table, form, groups, cells, time):
        series[name].append(channel)
    labels, found, spellings = [], [], []
    for name, members in series.items():
        keys = [cells[channel.group or 0] for channel in members]
        for channel, own, detail in zip(members, keys, _details(keys, form), strict=True):
            short, unit = split_unit(name) if form else (name, table.units.get(name, ""))
            stated = next((x for key, x in own.items() if form and is_unit_column(key)), "")
            unit = unit or stated
            label = short + "".join(f"@{word}" for word in detail)
            labels.append(f"{label} [{unit}]" if unit else label)
            found.append((channel, unit))
            words = [word for key, word in own.items() if word and not is_unit_column(key)]
            others = {
                name,
                short,
                *(f"{short}@{w}" for w in words),
                *(f"{w}.{short}" for w in words),
            }
            is_attribute = form is not None and channel.column != form.value
            spellings.append(
                others | table.aliases.get(name, set()) | set([] if is_attribute else words)
            )
    names = short_names(labels)
    table.units |= {name: unit for name, (_, unit) in zip(names, found, strict=True) if unit}
    table.aliases = dict(zip(names, spellings, strict=True))
    return {name: channel for name, (channel, _) in zip(names, found, strict=True)}


def _series(
    table: Table,
    form: LongForm | None,
    groups: Groups,
    cells: list[dict[str, str]],
    time: Sequence[str],
) -> Iterator[tuple[str, Channel]]:
    """Each column and group with cells in it, under a name that others may share."""
    usable = [CORRUPT not in own.values() for own in cells]
    if form:
        for group, own in enumerate(cells):
            if usable[group] and own[form.tag] and not _STATUS.fullmatch(own[form.tag]):
                yield own[form.tag], Channel(form.value, group)
    for column in table.conventions.attributes if form else table.columns:
        if column not in groups.keys and column not in time:
            for group in np.unique(groups.of_row[flags(table.columns[column].is_valid())]):
                if usable[group]:
                    name = f"{column}@{cells[group][form.tag]}" if form else column
                    yield name, Channel(column, int(group))


def _details(series: list[dict[str, str]], form: LongForm | None) -> list[tuple[str, ...]]:
    """For each series of one name, the cells of the few keys that tell it from the others."""
    details: list[tuple[str, ...]] = [() for _ in series]
    keys = [key for key in series[0] if not (form and is_unit_column(key))]
    for key in sorted(keys, key=lambda key: -len({own[key] for own in series})):
        finer = [(*old, own[key] or "none") for old, own in zip(details, series, strict=True)]
        if len(set(finer)) > len(set(details)):
            details = finer
    return details
