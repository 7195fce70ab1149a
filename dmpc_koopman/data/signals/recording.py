"""A log as signals, each with the times at which it was written."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array, Indices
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
from dmpc_koopman.data.table.names import rejoined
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
    put_back: tuple[float, ...] = ()  # when its clock, which has no zone, lost an hour
    ignored: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    conventions: Conventions = field(default_factory=Conventions)
    spellings: set[str] = field(default_factory=set)  # every name that the file answers to

    def whole(self, names: Sequence[str]) -> list[str]:
        """The keys of these signals: a name that was split at its comma is whole again."""
        return rejoined(names, self.spellings)


class Sheet:
    """A table whose times have been read, and whose signals can be listed before they are read.

    Attributes:
        channels: The signals that it offers, by name.
        recording: Its times and notes, without the signals.
        form: The columns of tags, values and quality flags, if it has them.
    """

    def __init__(self, table: Table, options: ReadOptions, wanted: Sequence[str]) -> None:
        self.table = table
        self._numbers, self.form = Numbers(table, options), long_form(table, options, wanted)
        self.recording = recording = Recording(notes=table.notes, conventions=table.conventions)
        named = [] if self.form else table.meant(wanted)
        recording.time_columns = times = time_columns(table, options, named)
        groups = evident_keys(table, self.form, options, times, named)
        self._seconds = _seconds(recording, self._numbers, groups.of_row, self.form)
        groups = overlapping_keys(table, groups, self._seconds)
        self._rows = _in_order(self._seconds, groups.of_row, table, recording)
        self._group_of = groups.of_row[self._rows]
        self.channels = channels(table, self.form, groups, times)
        self.kind = "tag" if self.form else "column"

    def read(self, needed: Collection[str], *, everything: bool) -> dict[str, Signal]:
        """These channels, and if asked every other numeric one."""
        table, numbers, seconds, rows = self.table, self._numbers, self._seconds, self._rows
        good, signals = good_rows(self.form, numbers), {}
        unchanged = np.array_equal(rows, np.arange(len(table)))
        for name, (column, group) in self.channels.items():
            if name not in needed and (not everything or column in self.recording.time_columns):
                continue
            notes = len(table.notes)
            if group is None:
                cells = table.columns.pop(column)  # its text is freed as soon as it has been read
                cells = cells if unchanged else cells.take(rows)
                flagged = good[rows] if self.form and column == self.form.value else None
                signal = read_signal(name, cells, seconds, rows, flagged, numbers)
            else:
                own = rows[self._group_of == group]
                cells = table.columns[column].take(own)
                signal = read_signal(name, cells, seconds, own, good[own], numbers)
            if not np.isnan(signal.values).all():
                signals[name] = signal
            elif name in needed:
                example = f", only the likes of {some(cells)[0]!r:.40}" if some(cells) else ""
                raise ValueError(
                    f"{self.kind} {name!r} has no valid number{example}; choose another"
                )
            else:
                self.recording.ignored.append(name)
                del table.notes[notes:]
            pa.default_memory_pool().release_unused()
        return signals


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
        recording.origin, recording.put_back = table.origin, table.put_back
        known = np.isfinite(seconds)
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
