"""Outputs that are read less often than the log's step, such as an analyser's."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log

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
    """The log without the samples that only hold, or join up, a slow output's readings.

    An output that changes in step with an input is left alone, as that may be its true response.
    """
    y = log.y.copy()
    paces = {_pace(np.flatnonzero(np.abs(np.diff(values)) > 0)) for values in log.u.T}
    for values in y.T:
        for rows in (_changes(values), corners(values)):
            if (period := _pace(rows)) > 1 and period not in paces:
                latest = rows[(np.searchsorted(rows, np.arange(len(y)), "right") - 1).clip(0)]
                age = np.arange(len(y)) - latest
                following = rows[np.searchsorted(rows, np.arange(len(y))).clip(max=len(rows) - 1)]
                repeated = (age % period == 0) & (following - np.arange(len(y)) > period / 2)
                values[(age != 0) & ~repeated] = np.nan
                break
    return replace(log, y=y)


def corners(values: Array) -> NDArray[np.intp]:
    """The rows at which the signal leaves a straight line. Of two in a row, the first."""
    size = np.abs(values[np.isfinite(values)]).max(initial=0)
    bent = np.abs(np.diff(values, 2)) > 1e-13 * size
    if bent.mean() > 0.7 if len(bent) else True:
        return np.flatnonzero(bent) + 1
    return np.flatnonzero(bent & ~np.append(False, bent[:-1])) + 1


def _changes(values: Array) -> NDArray[np.intp]:
    return np.flatnonzero(np.abs(np.diff(values)) > 0) + 1


def _pace(rows: NDArray[np.intp]) -> int:
    """The interval between the rows if it is regular, or else 1."""
    if len(rows) < _FEWEST_READINGS:
        return 1
    intervals = np.diff(rows)
    period = int(np.quantile(intervals, 0.3))
    slack = round(0.15 * period)
    off_beat = np.abs(intervals - period * np.maximum(np.round(intervals / period), 1)) > slack
    return period if off_beat.mean() < 0.05 and np.median(intervals) <= period + slack else 1
