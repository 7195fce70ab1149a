"""One signal from its cells: missing samples, event rows and repeated times."""

from dataclasses import dataclass

import numpy as np

from dmpc_koopman._common import Array, Indices, Mask
from dmpc_koopman.data.table.columns import Cells, counted, flags
from dmpc_koopman.data.table.numbers import Numbers


@dataclass(frozen=True)
class Signal:
    """Values at rising times. NaN is a sample that is known to be missing."""

    times: Array
    values: Array
    unit: str
    sparse: bool  # written at times of its own, not in every row


def read_signal(
    name: str, cells: Cells, seconds: Array, rows: Indices, good: Mask | None, numbers: Numbers
) -> Signal:
    """``cells`` stand in these ``rows``. ``good`` is None unless the signal has rows of its own."""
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
        events = np.zeros_like(filled) if long else _events(times, filled)
        times, values = times[~events], values[~events]
        if events.any():
            _note_once(notes, f"skipped {counted(events.sum(), 'event row')} between the samples")
        if empty := np.count_nonzero(~filled & ~events):
            notes.append(f"{name}: {empty} missing (empty)")
    times, values = _without_repeats(name, times, values, notes)
    if np.array_equal(times, seconds):
        times = seconds  # one array for all the columns of a plain table
    return Signal(times, values, numbers.table.units.get(name, ""), bool(long or sparse))


def _events(times: Array, filled: Mask) -> Mask:
    """The empty rows at times when no sample was due, such as the press of a button."""
    samples = np.unique(times[filled])
    if len(samples) < 3:
        return np.zeros_like(filled)
    step = np.median(np.diff(samples))
    following = np.searchsorted(samples, times)
    before = samples[(following - 1).clip(min=0)]
    after = samples[following.clip(max=len(samples) - 1)]
    outside = (times < samples[0]) | (times > samples[-1])
    steps = abs(times - before) / step
    due = (abs(steps - steps.round()) < 0.02) & (steps > 0.5)
    events: Mask = ~filled & np.where(outside, ~due, after - before < 1.5 * step)
    return events


def _note_once(notes: list[str], note: str) -> None:
    if note not in notes:
        notes.append(note)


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
    _note_once(notes, note)
    order, last = np.lexsort((np.isfinite(values), times)), np.r_[~repeats, True]
    return times[last], values[order][last]
