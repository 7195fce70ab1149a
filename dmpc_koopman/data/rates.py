"""Outputs that are read less often than the log's step, such as an analyser's, or are stuck."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log

Rows = NDArray[np.intp]

_STUCK = 20  # equal readings in a row
_LONGEST_CAUSE = 100  # samples
_FEWEST_READINGS = 12
_LONG_GAP = 3  # periods


def reading_period(values: Array) -> int:
    """The usual number of samples from one reading to the next."""
    intervals = np.diff(np.flatnonzero(np.isfinite(values)))
    return int(np.median(intervals)) if len(intervals) else 1


def bridged(y: Array) -> Array:
    """The outputs, with each slow one interpolated between its readings. Long gaps stay."""
    y, rows = y.copy(), np.arange(len(y))
    for values in y.T:
        read = np.flatnonzero(np.isfinite(values))
        if np.mean(np.diff(read) > 1 if len(read) > 1 else 0) < 0.2:
            continue
        after = np.searchsorted(read, rows).clip(1, len(read) - 1)
        span = np.maximum(read[after], rows) - np.minimum(read[after - 1], rows)
        near = span <= _LONG_GAP * max(reading_period(values), 2)
        values[near] = np.interp(rows[near], read, values[read])
    return y


def own_readings(log: Log) -> Log:
    """The log without the samples that only hold, or join up, a slow output's readings."""
    y = log.y.copy()
    for values in y.T:
        for order in (1, 2):  # a held signal is flat between readings, and a joined one straight
            rows, kicks = _kicks(values, order)
            if (
                len(rows) >= _FEWEST_READINGS
                and (kept := _readings(rows, kicks, len(y))) is not None
            ):
                if not _caused(rows, kicks, log.u):
                    values[~kept] = np.nan
                break
    return replace(log, y=y)


def stuck(values: Array) -> NDArray[np.bool_]:
    """The long runs of one value in a signal that is noisy everywhere else."""
    read, found = np.flatnonzero(np.isfinite(values)), np.zeros(len(values), dtype=bool)
    changes = np.diff(values[read])
    run = np.cumsum(np.append(True, changes != 0))[: len(read)]
    long = np.bincount(run)[run] >= _STUCK
    live = changes[~long[1:]]
    if long.any() and len(live) > _STUCK and np.mean(live == 0) < 0.05:
        found[read[long]] = np.mean(np.diff(np.sign(np.diff(live))) != 0) > 0.4
    return found


def clipped(values: Array) -> NDArray[np.bool_]:
    """Where the signal is stuck at an end of its range."""
    ends = np.fmin.reduce(values, initial=np.inf), np.fmax.reduce(values, initial=-np.inf)
    return stuck(values) & np.isin(values, ends)


def _kicks(values: Array, order: int) -> tuple[Rows, Array]:
    """The rows at which the signal's value or slope changes, and by how much.

    A corner between two samples shows in both, and counts for the first.
    """
    changes = np.nan_to_num(np.diff(values, order))
    kicked = np.abs(changes) > 1e-13 * np.abs(values[np.isfinite(values)]).max(initial=0)
    crowded = kicked[2:] & kicked[1:-1] & kicked[:-2]
    if order == 2 and crowded.sum() < 0.02 * kicked.sum():
        kicked[1:] &= ~kicked[:-1].copy()
    return np.flatnonzero(kicked) + 1, changes[kicked]


def _readings(rows: Rows, kicks: Array, samples: int) -> NDArray[np.bool_] | None:
    """Where the readings are, if these rows can be those of a slow sensor.

    On a regular beat a reading may repeat the one before. Without a beat, the rows must be well
    apart, and must not be the steps of a coarse sensor's last digit.
    """
    intervals, kept = np.diff(rows), np.zeros(samples, dtype=bool)
    kept[rows] = True
    period = int(np.quantile(intervals, 0.3))
    slack = round(0.15 * period)
    off_beat = np.abs(intervals - period * np.maximum(np.round(intervals / period), 1)) > slack
    if period > 1 and off_beat.mean() < 0.05 and np.median(intervals) <= period + slack:
        kept[rows[0] :: -period] = True
        for start, stop in zip(rows, [*rows[1:], samples], strict=True):
            kept[start : stop - period // 2 : period] = True
        return kept
    coarse = np.mean(np.abs(kicks) < 1.5 * np.quantile(np.abs(kicks), 0.05)) > 0.3
    return kept if np.quantile(intervals, 0.05) >= 3 and not coarse else None


def _caused(rows: Rows, kicks: Array, u: Array) -> bool:
    """Whether input moves explain the kicks exactly, as in a simulated gain or integrator."""
    moves = np.nan_to_num(np.diff(u, axis=0, prepend=u[:1]))
    for lag in range(_LONGEST_CAUSE):
        causes = moves[np.maximum(rows - lag, 0)]
        misses = kicks - causes @ np.linalg.lstsq(causes, kicks)[0]
        if np.quantile(np.abs(misses / kicks), 0.8) < 0.01:
            return True
    return False
