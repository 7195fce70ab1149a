"""Signals onto one uniform grid: inputs are held, outputs interpolated, long gaps left missing."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import later, still_ahead
from dmpc_koopman.data.options import MAX_GRID_ROWS, MAX_VALUES, ReadOptions
from dmpc_koopman.data.signals.recording import Recording
from dmpc_koopman.data.signals.sampling import (
    LONG,
    SNAP,
    intervals,
    longest_bridged,
    periodic,
    round_step,
    usual_step,
)
from dmpc_koopman.data.signals.signal import Signal
from dmpc_koopman.data.table.columns import counted
from dmpc_koopman.data.time.durations import readable

_MOST_ROWS = 20  # on the grid, for each sample of a log that is written on change


@dataclass(frozen=True)
class Grid:
    step: float
    values: dict[str, Array]
    gaps: list[tuple[float, float]]  # seconds from the start, of the samples before and after
    start: datetime | None
    put_back: tuple[float, ...]  # seconds from the start at which its clock lost an hour


def on_grid(recording: Recording, held: Collection[str], options: ReadOptions) -> Grid:
    """Move every signal out of the recording and onto the grid."""
    signals, notes = recording.signals, recording.notes
    pace, anchor = _pace(recording, held)
    step = options.sample_time or pace
    times = _instants(recording, step, pace, anchor)
    max_gap = options.max_gap or recording.conventions.step
    gaps = _gaps(recording.alive, pace, max_gap)
    if recording.conventions.on_change and not max_gap and len(gaps):
        silence = readable(np.diff(gaps).max())
        notes.append(f"held the values while nothing changed, for up to {silence} (option max_gap)")
        gaps = gaps[:0]
    values, moved = {}, []
    for name in list(signals):
        signal = signals.pop(name)
        if len(signal.times) == len(times) and not len(gaps):
            off = abs(signal.times - times).max() / step
            if off <= SNAP:
                values[name] = signal.values
                moved += [name] * bool(off > 1e-3)
                continue
        if name in held:
            values[name] = _held(signal, times, step, recording, gaps, max_gap)
        else:
            values[name] = _interpolated(signal, times, step, recording, max_gap)
            if recording.conventions.on_change:
                values[name] = np.where(
                    np.isnan(values[name]), _latest(signal, times, gaps), values[name]
                )
        moved.append(name)
        if signal.sparse and (missing := np.isnan(values[name]).sum()):
            notes.append(f"{name}: {missing} missing on the grid")
    if len(gaps):
        start, end = gaps[np.argmax(gaps[:, 1] - gaps[:, 0])] - times[0]
        notes.append(
            f"left {counted(len(gaps), 'gap')} missing, the longest of {readable(end - start)} "
            f"after {readable(start)} (option max_gap)"
        )
    if moved and not _only_gaps(recording, times, step, gaps):
        notes.append(
            f"put {len(recording.alive)} logged times on {len(times)} steps of {readable(step)} "
            "(inputs held, outputs interpolated)"
        )
    spans = [(start, end) for start, end in (gaps - times[0]).tolist()]
    date = later(recording.origin, times[0], recording.put_back)
    return Grid(step, values, spans, date, still_ahead(recording.put_back, times[0]))


def _only_gaps(recording: Recording, times: Array, step: float, gaps: Array) -> bool:
    """Whether the rows and the long gaps between them account for the whole grid."""
    steps = (recording.alive - times[0]) / step
    absent = np.round(np.diff(gaps) / step - 1).sum() + len(recording.corrupt)
    return bool(abs(steps - steps.round()).max() < 1e-3 and len(steps) + absent == len(times))


def _pace(recording: Recording, held: Collection[str]) -> tuple[float, float]:
    """The interval of the fastest signal that is not an input written on change, and its start."""
    if len(recording.alive) < 2:
        raise ValueError("a log needs samples at two times or more; check time")
    if recording.conventions.step:
        return recording.conventions.step, recording.alive[0]
    on_change = recording.conventions.on_change
    signals = {name: signal for name, signal in recording.signals.items() if len(signal.times) > 1}
    outputs = [signal.times for name, signal in signals.items() if name not in held]
    inputs = [
        signal.times
        for name, signal in signals.items()
        if name in held and (not signal.sparse or (periodic(signal.times) and not on_change))
    ]
    clocks = list({id(times): times for times in outputs + inputs}.values()) or [recording.alive]
    steps = [usual_step(times) for times in clocks]
    # A few samples in quick succession do not set the pace of a long log.
    covered = [step * len(times) for step, times in zip(steps, clocks, strict=True)]
    step, anchor, fastest = min(
        (steps[i], times[0], i) for i, times in enumerate(clocks) if covered[i] > max(covered) / 100
    )
    if on_change:
        samples = sum(len(signal.times) for signal in recording.signals.values())
        finest = np.ptp(recording.alive) / (_MOST_ROWS * samples)
        if step < finest or not periodic(clocks[fastest]):
            step = round_step(max(step, finest))
    return step, anchor


def _instants(recording: Recording, step: float, pace: float, anchor: float) -> Array:
    signals = recording.signals
    first = min(signal.times[0] for signal in signals.values())
    last = max(signal.times[-1] for signal in signals.values())
    start = anchor - step * np.floor((anchor - first) / step + SNAP)
    count = (last - start + min(step, pace) / 2 * (1 - 1e-6)) // step + 1
    limit = min(MAX_GRID_ROWS, MAX_VALUES // len(signals))
    if count > limit:
        raise ValueError(
            f"{readable(last - first)} at {readable(step)} make {count:,.0f} rows, over the "
            f"limit of {limit:,}; look for a stray time, or set a longer sample_time"
        )
    instants: Array = start + step * np.arange(int(count))
    return instants


def _gaps(times: Array, pace: float, max_gap: float | None) -> Array:
    """Tags written one after the other crowd the times, so the grid's pace is a lower bound."""
    longest = max(longest_bridged(times, max_gap), (1.5 if max_gap else LONG) * pace)
    long = np.diff(times) > longest
    return np.column_stack([times[:-1][long], times[1:][long]])


def _latest(signal: Signal, grid: Array, gaps: Array) -> Array:
    """The value written last, but not before a gap in the whole log."""
    latest = np.searchsorted(signal.times, grid, side="right") - 1
    silences = np.r_[gaps[:, 0], np.inf]
    ends = silences[np.searchsorted(silences, signal.times)]
    return np.where((latest >= 0) & (grid <= ends[latest]), signal.values[latest], np.nan)


def _with_corrupt(signal: Signal, recording: Recording) -> tuple[Array, Array]:
    """The signal with a missing sample wherever a line was lost."""
    lost = np.empty(0) if signal.sparse else np.setdiff1d(recording.corrupt, signal.times)
    places = np.searchsorted(signal.times, lost)
    return np.insert(signal.times, places, lost), np.insert(signal.values, places, np.nan)


def _interpolated(
    signal: Signal, grid: Array, step: float, recording: Recording, max_gap: float | None
) -> Array:
    times, values = _with_corrupt(signal, recording)
    after = np.searchsorted(times, grid).clip(max=len(times) - 1)
    before = (after - 1).clip(min=0)
    result = np.interp(grid, times, values, left=np.nan, right=np.nan)
    result[times[after] - times[before] > longest_bridged(signal.times, max_gap)] = np.nan

    # Next to a missing sample, a gap or an end, the nearest sample serves if it is close.
    nearest = np.where(grid - times[before] < times[after] - grid, before, after)
    distance = abs(times[nearest] - grid)
    reach = min(step, np.median(intervals(times)) if len(times) > 1 else step) / 2
    phases = (signal.times - grid[0]) / step
    exact = SNAP if abs(phases - phases.round()).max() <= SNAP else 1e-6
    near = (distance <= exact * step) | (np.isnan(result) & (distance < reach))
    return np.where(near, values[nearest], result)


def _held(
    signal: Signal,
    grid: Array,
    step: float,
    recording: Recording,
    gaps: Array,
    max_gap: float | None,
) -> Array:
    """The value in the middle of each step, or the mean over it if the log is faster."""
    times, values = _with_corrupt(signal, recording)
    if recording.conventions.on_change or (signal.sparse and not periodic(times)):
        pace = float(np.median(intervals(recording.alive)))  # valid while the logger runs
        if recording.conventions.on_change:  # pulses shorter than a step call for the mean
            pace = float(np.diff(times).min(initial=step))
        silences = np.r_[gaps[:, 0], np.inf]
        ends = silences[np.searchsorted(silences, times)] + pace
        ends = np.minimum(ends, np.r_[times[1:], max(times[-1], grid[-1] + step)])
    else:
        pace = float(np.median(intervals(times))) if len(times) > 1 else step
        ends = np.r_[times[1:], times[-1] + pace]
        long = ends - times > longest_bridged(signal.times, max_gap)
        ends[long] = times[long] + pace
        if signal.sparse and grid[-1] - times[-1] <= longest_bridged(signal.times, max_gap):
            ends[-1] = max(ends[-1], grid[-1] + step)

    middles = grid + step / 2 * (1 - 1e-6)
    latest = np.searchsorted(times, middles, side="right") - 1
    result = np.where((latest >= 0) & (middles < ends[latest]), values[latest], np.nan)
    if step < 1.5 * pace:
        return result
    spans = np.where(np.isnan(values), 0, ends - times)
    knots, edges = np.column_stack([times, ends]).ravel(), np.r_[grid, grid[-1] + step]

    def integral(parts: Array) -> Array:
        total = np.r_[0, np.cumsum(parts)]
        return np.diff(np.interp(edges, knots, np.column_stack([total[:-1], total[1:]]).ravel()))

    known = integral(spans)
    mean = integral(spans * np.nan_to_num(values)) / np.where(known > 1e-6 * step, known, np.nan)
    return np.where(np.isclose(mean, result, rtol=1e-9, atol=0), result, mean)
