"""How often a signal was sampled, judged from its times."""

import numpy as np

from dmpc_koopman._common import Array

SNAP = 0.02  # of a step: times this close to the grid were only rounded
LONG = 5  # a gap of more usual intervals than this is not bridged
_BURST = 50  # samples this many times closer than is usual count as one
_ROUND_STEPS = np.array([1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600])


def without_bursts(times: Array) -> Array:
    """The times without those that follow the one before almost at once."""
    steps = np.diff(times)
    if len(steps) < 4 or _BURST * steps.min() > steps.max():
        return times
    apart = _BURST * steps > np.quantile(steps, 0.9, method="lower")
    return times[np.r_[True, apart]] if apart.sum() >= 3 else times


def intervals(times: Array) -> Array:
    return np.diff(without_bursts(times))


def longest_bridged(times: Array, max_gap: float | None) -> float:
    """The longest interval that is bridged. A signal's usual one always is."""
    if len(times) < 2:
        return max_gap or 0
    median, most = np.quantile(intervals(times), [0.5, 0.8], method="lower")
    return float(max(max_gap * 1.001, 1.5 * median) if max_gap else LONG * 1.001 * most)


def round_step(seconds: float) -> float:
    """The nearest step such as 30 s or 5 min, from a second to an hour."""
    return float(_ROUND_STEPS[abs(np.log(_ROUND_STEPS / seconds)).argmin()])


def usual_step(times: Array) -> float:
    """The usual interval, as the roundest number that the times support."""
    times = without_bursts(times)
    steps = np.diff(times)
    median = np.quantile(steps, 0.5, method="lower")
    mean = float(steps[abs(steps - median) < 0.5 * median].mean())
    counts = np.r_[0, np.cumsum(np.round(steps / mean))]

    def misfit(step: float) -> float:
        return float(abs(times - times[0] - step * counts).max())

    fitted = float((times[-1] - times[0]) / counts[-1])
    regular = misfit(fitted) < SNAP * fitted
    centre = fitted if regular else mean
    rounded = [
        unit * round(centre / unit) for unit in (86400, 3600, 60, 10, 1) if centre > unit / 2
    ]
    for step in [*rounded, *(float(f"{centre:.{digits}g}") for digits in range(1, 13))]:
        if regular and misfit(step) <= min(3 * misfit(fitted) + 1e-7 * step, SNAP * step):
            return float(step)
        if not regular and abs(step - mean) <= 0.025 * mean:
            return float(step)
    return centre


def periodic(times: Array) -> bool:
    steps = np.diff(times)
    return len(steps) >= 8 and bool(np.mean(abs(steps / np.median(steps) - 1) < 0.3) > 0.8)
