"""Signals onto one uniform grid: inputs are held, outputs interpolated, long gaps left missing."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import later
from dmpc_koopman.data.options import MAX_GRID_ROWS, MAX_VALUES, ReadOptions
from dmpc_koopman.data.signals.recording import Recording, Signal
from dmpc_koopman.data.table.columns import counted

_SNAP = 0.02  # of a step: times this close to the grid were only rounded
_LONG = 5  # a gap of more usual intervals than this is not bridged


@dataclass(frozen=True)
class Grid:
    step: float
    values: dict[str, Array]
    gaps: list[tuple[float, float]]  # seconds from the start, of the samples before and after
    start: datetime | None


def on_grid(recording: Recording, held: Collection[str], options: ReadOptions) -> Grid:
    """Move every signal out of the recording and onto the grid."""
    signals, notes = recording.signals, recording.notes
    step, times = _instants(recording, held, options)
    gaps = _gaps(recording.alive, options.max_gap)
    values, moved = {}, []
    for name in list(signals):
        signal = signals.pop(name)
        if len(signal.times) == len(times) and not len(gaps):
            off = abs(signal.times - times).max() / step
            if off <= _SNAP:
                values[name] = signal.values
                moved += [name] * bool(off > 1e-3)
                continue
        if name in held:
            values[name] = _held(signal, times, step, recording, gaps, options.max_gap)
        else:
            values[name] = _interpolated(signal, times, step, recording, options.max_gap)
        moved.append(name)
        if signal.sparse and (missing := np.isnan(values[name]).sum()):
            notes.append(f"{name}: {missing} missing on the grid")
    if len(gaps):
        start, end = gaps[np.argmax(gaps[:, 1] - gaps[:, 0])] - times[0]
        notes.append(
            f"left {counted(len(gaps), 'gap')} missing, the longest of {end - start:g} s "
            f"after {start:g} s (option max_gap)"
        )
    if moved and not _only_gaps(recording, times, step, gaps):
        notes.append(
            f"put {len(recording.alive)} logged times on {len(times)} steps of {step:g} s "
            "(inputs held, outputs interpolated)"
        )
    spans = [(start, end) for start, end in (gaps - times[0]).tolist()]
    return Grid(step, values, spans, later(recording.origin, times[0]))


def _only_gaps(recording: Recording, times: Array, step: float, gaps: Array) -> bool:
    """Whether the rows and the long gaps between them account for the whole grid."""
    steps = (recording.alive - times[0]) / step
    absent = np.round(np.diff(gaps) / step - 1).sum() + len(recording.corrupt)
    return bool(abs(steps - steps.round()).max() < 1e-3 and len(steps) + absent == len(times))


def usual_step(times: Array) -> float:
    """The usual interval, as the roundest number that the times support."""
    steps = np.diff(times)
    median = np.quantile(steps, 0.5, method="lower")
    mean = float(steps[abs(steps - median) < 0.5 * median].mean())
    counts = np.r_[0, np.cumsum(np.round(steps / mean))]

    def misfit(step: float) -> float:
        return float(abs(times - times[0] - step * counts).max())

    fitted = float((times[-1] - times[0]) / counts[-1])
    regular = misfit(fitted) < _SNAP * fitted
    centre = fitted if regular else mean
    rounded = [
        unit * round(centre / unit) for unit in (86400, 3600, 60, 10, 1) if centre > unit / 2
    ]
    for step in [*rounded, *(float(f"{centre:.{digits}g}") for digits in range(1, 13))]:
        if regular and misfit(step) <= min(3 * misfit(fitted) + 1e-7 * step, _SNAP * step):
            return float(step)
        if not regular and abs(step - mean) <= 0.025 * mean:
            return float(step)
    return centre


def _periodic(times: Array) -> bool:
    steps = np.diff(times)
    return len(steps) >= 8 and bool(np.mean(abs(steps / np.median(steps) - 1) < 0.3) > 0.8)


def _instants(
    recording: Recording, held: Collection[str], options: ReadOptions
) -> tuple[float, Array]:
    """The grid follows the fastest signal that is not written on change."""
    signals = recording.signals
    clocks = {
        id(signal.times): signal.times
        for name, signal in signals.items()
        if len(signal.times) > 1
        and not (name in held and signal.sparse and not _periodic(signal.times))
    }
    if len(recording.alive) < 2:
        raise ValueError("a log needs samples at two times or more; check time")
    paces = [(usual_step(times), times[0]) for times in clocks.values() or [recording.alive]]
    own, anchor = min(paces)
    step = options.sample_time or own
    first = min(signal.times[0] for signal in signals.values())
    last = max(signal.times[-1] for signal in signals.values())
    start = anchor - step * np.floor((anchor - first) / step + _SNAP)
    count = (last - start + min(step, own) / 2 * (1 - 1e-6)) // step + 1
    limit = min(MAX_GRID_ROWS, MAX_VALUES // len(signals))
    if count > limit:
        raise ValueError(
            f"{last - first:g} s at {step:g} s make {count:,.0f} rows, over the limit of "
            f"{limit:,}; look for a stray time, or set a longer sample_time"
        )
    return step, start + step * np.arange(int(count))


def _longest(times: Array, max_gap: float | None) -> float:
    """The longest interval that is bridged. A signal's usual one always is."""
    if len(times) < 2:
        return max_gap or 0
    median, most = np.quantile(np.diff(times), [0.5, 0.8], method="lower")
    return float(max(max_gap * 1.001, 1.5 * median) if max_gap else _LONG * 1.001 * most)


def _gaps(times: Array, max_gap: float | None) -> Array:
    long = np.diff(times) > _longest(times, max_gap)
    return np.column_stack([times[:-1][long], times[1:][long]])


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
    result[times[after] - times[before] > _longest(signal.times, max_gap)] = np.nan

    # Next to a missing sample, a gap or an end, the nearest sample serves if it is close.
    nearest = np.where(grid - times[before] < times[after] - grid, before, after)
    distance = abs(times[nearest] - grid)
    reach = min(step, np.median(np.diff(times)) if len(times) > 1 else step) / 2
    phases = (signal.times - grid[0]) / step
    exact = _SNAP if abs(phases - phases.round()).max() <= _SNAP else 1e-6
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
    if signal.sparse and not _periodic(times):  # written on change: valid while the logger runs
        pace = float(np.median(np.diff(recording.alive)))
        silences = np.r_[gaps[:, 0], np.inf]
        ends = silences[np.searchsorted(silences, times)] + pace
        ends = np.minimum(ends, np.r_[times[1:], grid[-1] + step])
    else:
        pace = float(np.median(np.diff(times))) if len(times) > 1 else step
        ends = np.r_[times[1:], times[-1] + pace]
        long = ends - times > _longest(signal.times, max_gap)
        ends[long] = times[long] + pace
        if signal.sparse and grid[-1] - times[-1] <= _longest(signal.times, max_gap):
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
