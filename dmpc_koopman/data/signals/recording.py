"""A log as signals, each with the times at which it was written."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array, Indices
from dmpc_koopman.data.formats.source import Source, open_table
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.signals.channels import channels
from dmpc_koopman.data.signals.keys import evident_keys, overlapping_keys
from dmpc_koopman.data.signals.long_form import LongForm, good_rows, long_form
from dmpc_koopman.data.signals.signal import Signal, read_signal
from dmpc_koopman.data.table.columns import (
    CORRUPT,
    Conventions,
    Table,
    counted,
    flags,
    is_text,
    some,
)
from dmpc_koopman.data.table.names import find, rejoined
from dmpc_koopman.data.table.numbers import Numbers
from dmpc_koopman.data.time.column import read_seconds, time_columns


@dataclass
class Recording:
    """Without a time column or a sample time, ``timed`` is false and times count rows."""

    signals: dict[str, Signal] = field(default_factory=dict)
    alive: Array = field(default_factory=lambda: np.empty(0))  # when anything was written
    corrupt: Array = field(default_factory=lambda: np.empty(0))  # about when a line was lost
    time_columns: list[str] = field(default_factory=list)
    timed: bool = True
    origin: datetime | None = None  # the date at time zero
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    conventions: Conventions = field(default_factory=Conventions)
    spellings: set[str] = field(default_factory=set)  # every name that the file answers to

    def whole(self, names: Sequence[str]) -> list[str]:
        """The keys of these signals: a name that was split at its comma is whole again."""
        return rejoined(names, self.spellings)


def record(
    source: Source, options: ReadOptions, wanted: Sequence[str], *, everything: bool = False
) -> Recording:
    """The wanted signals under the names given, and if asked every other numeric one."""
    table = open_table(source, options, wanted)
    numbers, form = Numbers(table, options), long_form(table, options, wanted)
    recording = Recording(notes=table.notes, conventions=table.conventions)
    named = [] if form else table.meant(wanted)
    recording.time_columns = times = time_columns(table, options, named)
    groups = evident_keys(table, form, options, times, named)
    seconds = _seconds(recording, numbers, groups.of_row, form)
    groups = overlapping_keys(table, groups, seconds)
    rows = _in_order(seconds, groups.of_row, table, recording)

    found, kind = channels(table, form, groups, times), "tag" if form else "column"
    recording.spellings = {*found}.union(*table.aliases.values())
    wanted = recording.whole(wanted)
    asked = {find(name, found, table.units, table.aliases, kind): name for name in wanted}
    if len(asked) < len(wanted):
        raise ValueError(f"{', '.join(wanted)} name one {kind} twice; give each signal one role")
    scale, offset = (
        {find(name, found, table.units, table.aliases, kind): x for name, x in given.items()}
        for given in (options.scale, options.offset)
    )
    good, group_of = good_rows(form, numbers), groups.of_row[rows]
    unchanged = np.array_equal(rows, np.arange(len(table)))
    for name, (column, group) in found.items():
        if name not in asked and (not everything or column in times):
            continue
        notes = len(table.notes)
        if group is None:
            cells = table.columns.pop(column)  # its text is freed as soon as it has been read
            cells = cells if unchanged else cells.take(rows)
            signal = read_signal(name, cells, seconds, rows, None, numbers)
        else:
            own = rows[group_of == group]
            cells = table.columns[column].take(own)
            signal = read_signal(name, cells, seconds, own, good[own], numbers)
        if np.isnan(signal.values).all():
            if name in asked:
                example = f", only the likes of {some(cells)[0]!r:.40}" if some(cells) else ""
                raise ValueError(f"{kind} {name!r} has no valid number{example}; choose another")
            recording.ignored.append(name)
            del table.notes[notes:]
            continue
        if name in scale or name in offset:  # the file's unit no longer applies
            values = signal.values * scale.get(name, 1) + offset.get(name, 0)
            signal = replace(signal, values=values, unit="")
        recording.signals[asked.get(name, name)] = signal
        pa.default_memory_pool().release_unused()
    return recording


def _seconds(
    recording: Recording, numbers: Numbers, groups: Indices, form: LongForm | None
) -> Array:
    """The time of each row; NaN for one that has no place in the log."""
    table, options = numbers.table, numbers.options
    columns = list(table.columns.values())
    empty = np.logical_and.reduce([flags(cells.is_null()) for cells in columns])
    corrupt = flags(pc.equal(columns[0], CORRUPT)) if is_text(columns[0]) else empty & False
    table.note_rows(corrupt, "corrupt, and so missing")
    if recording.time_columns:
        seconds = read_seconds(recording.time_columns, numbers, groups)
        known, recording.origin = np.isfinite(seconds), table.origin
        unread = np.isnan(seconds) & ~empty  # an infinite time does not exist in the time zone
        table.note_rows(unread & ~corrupt, "without a readable time dropped")
        if form is None:
            lost = np.flatnonzero(unread)
            lost = lost[(lost > known.argmax()) & (lost < np.flatnonzero(known)[-1])]
            recording.corrupt = np.interp(lost, np.flatnonzero(known), seconds[known])
        return seconds
    if form or groups.any():
        raise ValueError("a log with one tag a row needs a time column; name it with time")
    step = table.sample_time or options.sample_time or _stated_step(numbers)
    if table.sample_time and options.sample_time not in (None, table.sample_time):
        table.notes.append(f"the file states a step of {table.sample_time:g} s")
    recording.timed = step is not None
    seconds = np.arange(len(table), dtype=np.float64)
    seconds *= step or 1
    filled = np.flatnonzero(~empty & ~corrupt)
    seconds[filled[-1] + 1 if len(filled) else 1 :] = np.nan
    return seconds


def _stated_step(numbers: Numbers) -> float | None:
    """A column ``Ts`` that holds a single number."""
    cells = numbers.table.columns.get("Ts")
    if cells is None or len(cells) - cells.null_count != 1:
        return None
    step = float(numbers.read("Ts", cells.drop_null())[0])
    numbers.table.notes.append(f"took the step of {step:g} s from the column Ts")
    return step if step > 0 else None


def _in_order(seconds: Array, groups: Indices, table: Table, recording: Recording) -> Indices:
    """The rows that have a time, earliest first."""
    rows = np.flatnonzero(np.isfinite(seconds))
    by_tag = rows[np.argsort(groups[rows], kind="stable")]
    steps = np.diff(seconds[by_tag])[np.diff(groups[by_tag]) == 0]
    back, forth = np.count_nonzero(steps < 0), np.count_nonzero(steps > 0)
    if back > forth:
        table.notes.append("the rows were newest first")
        rows = rows[::-1]
    if min(back, forth):
        table.notes.append(f"sorted {counted(min(back, forth), 'row')} that were out of order")
    recording.alive = np.unique(seconds[rows])
    return rows[np.argsort(seconds[rows], kind="stable")]
