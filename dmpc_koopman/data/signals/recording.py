"""A log as signals, each with the times at which it was written."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array
from dmpc_koopman.data.formats.source import Source, open_table
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.signals.long_form import LongForm, good_rows, long_form, tags
from dmpc_koopman.data.table.columns import (
    CORRUPT,
    Cells,
    Mask,
    Table,
    counted,
    find,
    flags,
    is_text,
    short_names,
    some,
    split_unit,
)
from dmpc_koopman.data.table.numbers import Numbers
from dmpc_koopman.data.time.column import read_seconds, time_columns


@dataclass(frozen=True)
class Signal:
    """Values at rising times. NaN is a sample that is known to be missing."""

    times: Array
    values: Array
    unit: str
    sparse: bool  # written at times of its own, not in every row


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


def record(
    source: Source, options: ReadOptions, wanted: Sequence[str], *, everything: bool = False
) -> Recording:
    """The wanted signals under the names given, and if asked every other numeric one."""
    table = open_table(source, options, wanted)
    if len(table) == 0:
        raise ValueError("there are no rows of data")
    numbers, form = Numbers(table, options), long_form(table, options, list(wanted))
    labels, groups = tags(form, table) if form else ({}, np.zeros(len(table)))
    codes = dict(zip(short_names(list(labels.values())), labels, strict=True))
    table.units |= {name: split_unit(labels[code])[1] for name, code in codes.items()}
    names, kind = (list(codes), "tag") if form else (list(table.columns), "column")
    asked = {find(name, names, table.units, kind): name for name in wanted}
    if len(asked) < len(wanted):
        raise ValueError(f"{', '.join(wanted)} name one {kind} twice; give each signal one role")
    scale, offset = (
        {find(name, names, table.units, kind): value for name, value in given.items()}
        for given in (options.scale, options.offset)
    )

    recording = Recording(notes=table.notes)
    recording.time_columns = time_columns(table, options, () if form else asked)
    seconds = _seconds(recording, numbers, groups, form)
    rows = _in_order(seconds, groups, table, recording)
    chosen = [n for n in names if n in asked or (everything and n not in recording.time_columns)]
    columns = (
        _long(form, numbers, codes, groups, rows, chosen) if form else _wide(table, rows, chosen)
    )
    for name, cells, own, good in columns:
        notes = len(table.notes)
        signal = _signal(name, cells, seconds, own, good, numbers)
        if np.isnan(signal.values).all():
            if name in asked:
                example = f", only the likes of {some(cells)[0]!r:.40}" if some(cells) else ""
                raise ValueError(f"{kind} {name!r} has no valid number{example}; choose another")
            recording.ignored.append(name)
            del table.notes[notes:]
            continue
        if name in scale or name in offset:  # the file's unit no longer applies
            values = signal.values * scale.get(name, 1) + offset.get(name, 0)
            signal = Signal(signal.times, values, "", signal.sparse)
        recording.signals[asked.get(name, name)] = signal
        pa.default_memory_pool().release_unused()
    return recording


def _seconds(recording: Recording, numbers: Numbers, groups: Array, form: LongForm | None) -> Array:
    """The time of each row; NaN for one that has no place in the log."""
    table, options = numbers.table, numbers.options
    columns = list(table.columns.values())
    empty = np.logical_and.reduce([flags(cells.is_null()) for cells in columns])
    corrupt = flags(pc.equal(columns[0], CORRUPT)) if is_text(columns[0]) else empty & False
    table.note_rows(corrupt, "corrupt, and so missing")
    if recording.time_columns:
        seconds = read_seconds(recording.time_columns, numbers, groups)
        known, recording.origin = np.isfinite(seconds), table.origin
        table.note_rows(~known & ~empty & ~corrupt, "without a readable time dropped")
        if form is None:
            lost = np.flatnonzero(~known & ~empty)
            lost = lost[(lost > known.argmax()) & (lost < np.flatnonzero(known)[-1])]
            recording.corrupt = np.interp(lost, np.flatnonzero(known), seconds[known])
        return seconds
    if form:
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


def _in_order(seconds: Array, groups: Array, table: Table, recording: Recording) -> np.ndarray:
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


Column = tuple[str, Cells, np.ndarray, Mask | None]  # name, cells, their rows, which are good


def _wide(table: Table, rows: np.ndarray, chosen: list[str]) -> Iterator[Column]:
    unchanged = np.array_equal(rows, np.arange(len(table)))
    for name in chosen:
        cells = table.columns.pop(name)  # its text is freed as soon as it has been read
        yield name, cells if unchanged else cells.take(rows), rows, None


def _long(
    form: LongForm,
    numbers: Numbers,
    codes: dict[str, int],
    groups: Array,
    rows: np.ndarray,
    chosen: list[str],
) -> Iterator[Column]:
    table, good, tag_of = numbers.table, good_rows(form, numbers), groups[rows]
    unit = next(
        (cells for n, cells in table.columns.items() if n.lower() in ("unit", "units")), None
    )
    for name in chosen:
        own = rows[tag_of == codes[name]]
        if unit is not None and len(own):
            table.units[name] = table.units[name] or str(unit[int(own[0])].as_py() or "")
        yield name, table.columns[form.value].take(own), own, good[own]


def _signal(
    name: str,
    cells: Cells,
    seconds: Array,
    rows: np.ndarray,
    good: Mask | None,
    numbers: Numbers,
) -> Signal:
    notes, values, times = numbers.table.notes, numbers.samples(name, cells), seconds[rows]
    long = good is not None
    if good is not None and not good.all():
        values[~good] = np.nan
        notes.append(f"{name}: {np.count_nonzero(~good)} missing (bad quality)")
    filled = flags(cells.is_valid())
    # Lone values among empty cells are a slower rate or logging on change, not a fault.
    lone = np.count_nonzero(filled[:-1] & ~filled[1:])
    sparse = not long and 2 * lone > filled.sum() and np.count_nonzero(~filled) >= 3
    if sparse:
        times, values = times[filled], values[filled]
        notes.append(f"{name}: written in only {len(times)} of {len(rows)} rows")
    elif not filled.all():
        notes.append(f"{name}: {np.count_nonzero(~filled)} missing (empty)")
    times, values = _without_repeats(name, times, values, notes)
    if np.array_equal(times, seconds):
        times = seconds  # one array for all the columns of a plain table
    return Signal(times, values, numbers.table.units.get(name, ""), bool(long or sparse))


def _without_repeats(
    name: str, times: Array, values: Array, notes: list[str]
) -> tuple[Array, Array]:
    """Of the samples that share a time, the last valid one."""
    repeats = np.diff(times) == 0
    if not repeats.any():
        return times, values
    conflicts = np.count_nonzero(repeats & (abs(np.diff(values)) > 0))
    if conflicts > max(10, 0.3 * len(times)):
        raise ValueError(
            f"{name!r} has different values at the same time in {conflicts} rows; split the file "
            "if it holds several runs, or set time to false and give sample_time"
        )
    note = f"dropped {counted(repeats.sum(), 'row')} with a duplicate time, keeping the last"
    if note not in notes:
        notes.append(note)
    order, last = np.lexsort((np.isfinite(values), times)), np.r_[~repeats, True]
    return times[last], values[order][last]
