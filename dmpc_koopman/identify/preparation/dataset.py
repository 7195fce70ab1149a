"""Training logs as one standardised record that knows where it may not be crossed."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.rates import bridged, clipped, own_readings, reading_period, stuck
from dmpc_koopman.identify.preparation.coverage import Rows, covering, evenly
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.scaler import Scaler

MAX_SAMPLES = 30_000

_CHUNK = 1500
_FEWEST_STARTS = 20
_MOST_VALUES = 3500  # measured values that one layer of windows covers


class Windows(NamedTuple):
    """Arrays of shape (windows, samples, signals). ``y`` is NaN where it must not count."""

    u: Array
    y: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Dataset:
    """The stretches of all logs end to end. Row k's stretch ends before row ``stop[k]``.

    Attributes:
        y: The readings, which are all that a fit is judged on.
        filled: The same, with slow outputs interpolated. Predictions start from it.
        frozen: For each output, the samples that were dropped as those of a frozen sensor.
        periods: The usual number of samples between each output's readings.
        dead_times: The samples by which each column of ``u`` has been delayed.
        controlled: The positions of the inputs that a controller moved in reply to the outputs.
    """

    u: Array
    y: Array
    filled: Array
    stop: Rows
    logs: Sequence[Log]
    input_scaler: Scaler
    output_scaler: Scaler
    frozen: Sequence[int]
    periods: Sequence[int]
    dead_times: Rows
    controlled: tuple[int, ...] = ()

    @classmethod
    def from_logs(
        cls, logs: Sequence[Log], sample_time: float, like: Model | None = None
    ) -> "Dataset":
        """Standardised on these logs, or as the model ``like`` is."""
        inputs, outputs = logs[0].inputs, logs[0].outputs
        if not outputs:
            raise ValueError("identification needs at least one output")
        logs = [own_readings(log.select(inputs, outputs)).resample(sample_time) for log in logs]
        _check_units(logs)
        frozen = [_frozen(log) for log in logs]
        logs = [replace(g, y=np.where(f, np.nan, g.y)) for g, f in zip(logs, frozen, strict=True)]
        pieces = [piece for log in _thinned(logs) for piece in _pieces(log)]
        usable = sum(np.isfinite(filled[:-1]).all(axis=1).sum() for _, _, filled in pieces)
        if usable < _FEWEST_STARTS and like is None:
            _check_measured(logs)
            raise ValueError(
                f"the logs are too short: {usable} complete steps at {sample_time:g} s, but at "
                f"least {_FEWEST_STARTS} are needed; log for longer or shorten sample_time"
            )
        u, y, filled = map(np.vstack, zip(*pieces, strict=True))
        input_scaler = like.input_scaler if like else _fit_scaler(u, inputs)
        output_scaler = like.output_scaler if like else _fit_scaler(y, outputs)
        lengths = [len(piece[0]) for piece in pieces]
        return cls(
            u=input_scaler.standardise(u),
            y=output_scaler.standardise(y),
            filled=output_scaler.standardise(filled),
            stop=np.repeat(np.cumsum(lengths), lengths),
            logs=logs,
            input_scaler=input_scaler,
            output_scaler=output_scaler,
            frozen=np.vstack(frozen).sum(axis=0).tolist(),
            periods=[reading_period(values) for values in y.T],
            dead_times=np.zeros(len(inputs), dtype=np.intp),
        )

    @property
    def feedback(self) -> bool:
        return bool(self.controlled)

    def starts(self) -> Rows:
        """The complete samples that have a successor."""
        rows = np.arange(len(self.y))
        return rows[np.isfinite(self.filled).all(axis=1) & (rows + 1 < self.stop)]

    def longest(self, most: int) -> int:
        """The samples in the longest window that the record holds, up to ``most``."""
        starts = self.starts()
        return int(min(most, (self.stop[starts] - starts).max(initial=1)))

    def spread(self, length: int, overlap: int = 4) -> Rows:
        """Starts whose windows cover a short record ``overlap`` times, and a long one's moves."""
        starts, length = self.starts(), self.longest(length)
        samples = overlap * min(len(self.y), _MOST_VALUES // max(self.y.shape[1], 2))
        count = min(len(starts), samples // length + 1)
        if samples < len(self.y):
            return covering(self.u, starts, length, count)
        return evenly(starts, count)

    def unbroken(self, length: int) -> Rows:
        """The rows that begin ``length`` complete samples of one stretch."""
        rows = np.flatnonzero(np.arange(len(self.y)) + length <= self.stop)
        missing = np.concatenate([[0], np.cumsum(np.isnan(self.filled).any(axis=1))])
        return rows[missing[rows + length] == missing[rows]]

    def pasts(self, rows: Rows, length: int) -> Array:
        """What a window encoder reads at each row: y, then the past u, then the past y."""
        before = rows[:, None] + np.arange(-length, 0)
        flattened = (
            past[before].reshape(len(rows), length * past.shape[1])
            for past in (self.u, self.filled)
        )
        return np.hstack([self.filled[rows], *flattened])

    def windows(self, starts: Rows, length: int) -> Windows:
        """The samples from each start on. Past the end of its stretch, a window is padding."""
        stop = self.stop[starts, None]
        rows = starts[:, None] + np.arange(min(length, (stop[:, 0] - starts).max()))
        inside = (rows < stop)[..., None]
        rows = np.minimum(rows, stop - 1)
        y = np.where(inside, self.y[rows], np.nan)
        y[:, 0] = self.filled[starts]
        return Windows(self.u[rows], y)

    def hiding(self, rows: NDArray[np.bool_]) -> "Dataset":
        """The same record without the outputs of these rows."""
        y, filled = (np.where(rows[:, None], np.nan, known) for known in (self.y, self.filled))
        return replace(self, y=y, filled=filled)

    def stretches(self) -> list[slice]:
        stops = np.unique(self.stop).tolist()
        return [slice(start, stop) for start, stop in zip([0, *stops], stops, strict=False)]

    def delayed(self, dead_times: Rows) -> "Dataset":
        """The record with each input delayed. Before a stretch, an input is taken to be steady."""
        rows = np.arange(len(self.u))
        first = np.searchsorted(self.stop, self.stop)
        sources = np.maximum(rows[:, None] - dead_times, first[:, None])
        return replace(self, u=np.take_along_axis(self.u, sources, axis=0), dead_times=dead_times)

    def model(self, **parts: Any) -> Model:
        """A model of these signals, from parts that work on their standardised values."""
        first = self.logs[0]
        return Model(
            sample_time=first.sample_time,
            inputs=first.inputs,
            outputs=first.outputs,
            units={name: unit for log in self.logs for name, unit in log.units.items() if unit},
            input_scaler=self.input_scaler,
            output_scaler=self.output_scaler,
            reading_intervals={
                name: period * first.sample_time
                for name, period in zip(first.outputs, self.periods, strict=True)
                if period > 1
            },
            **parts,
        )


def as_logs(logs: Log | Sequence[Log]) -> list[Log]:
    """One log or several, as a list."""
    listed = list(logs) if isinstance(logs, Sequence) else [logs]
    if not listed or not all(isinstance(log, Log) for log in listed):
        raise ValueError("logs must be a Log or a list of at least one; see read_log()")
    return listed


def stretches(log: Log) -> list[slice]:
    """The longest runs with every input known, each from its first complete sample."""
    known = np.isnan(log.u).sum(axis=1) == 0
    complete = np.isnan(bridged(log.y)).sum(axis=1) == 0
    return [
        slice(start + complete[start:stop].argmax(), stop)
        for start, stop in _runs(known)
        if complete[start:stop].any()
    ]


def _frozen(log: Log) -> NDArray[np.bool_]:
    """Where an output is stuck while inputs move. At an end of its range, it may truly be."""
    found = np.zeros(log.y.shape, dtype=bool)
    for i, y in enumerate(log.y.T):
        for start, stop in _runs(stuck(y) & ~clipped(y)):
            found[start:stop, i] = (np.abs(np.diff(log.u[start:stop], axis=0)) > 0).any()
    return found


def _pieces(log: Log) -> list[tuple[Array, Array, Array]]:
    filled = bridged(log.y)
    return [(log.u[rows], log.y[rows], filled[rows]) for rows in stretches(log)]


def _thinned(logs: Sequence[Log]) -> Sequence[Log]:
    """Parts of long logs, which bounds the memory and time of every method."""
    if (samples := sum(map(len, logs))) <= MAX_SAMPLES:
        return logs
    u = np.vstack([log.u for log in logs])
    usable = np.concatenate([np.isfinite(np.hstack([g.u, bridged(g.y)])).all(1) for g in logs])
    if not usable.any():
        return logs
    length = min(_CHUNK, MAX_SAMPLES // (4 * max(u.shape[1], 1)))
    kept = np.zeros(samples, dtype=bool)
    for start in covering(u, np.flatnonzero(usable), length, MAX_SAMPLES // length):
        kept[max(start - length // 8, 0) :][:length] = True  # with the calm before a move
    warnings.warn(
        f"training uses {kept.sum():,} of the {samples:,} samples, in stretches that hold each "
        "input's largest moves; a longer sample_time would cover more of the logs",
        stacklevel=5,
    )
    ends = np.cumsum([len(log) for log in logs])
    return [
        log[start:stop]
        for log, mask in zip(logs, np.split(kept, ends[:-1]), strict=True)
        for start, stop in _runs(mask)
    ]


def _runs(mask: NDArray[np.bool_]) -> Rows:
    """The start and stop of each run of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


def _check_units(logs: Sequence[Log]) -> None:
    for name in (*logs[0].inputs, *logs[0].outputs):
        units = sorted({log.units[name] for log in logs if log.units.get(name)})
        if len(units) > 1:
            raise ValueError(f"the logs give {name} in {' and '.join(units)}; convert to one unit")


def _check_measured(logs: Sequence[Log]) -> None:
    values = np.vstack([np.hstack([log.u, log.y]) for log in logs])
    for name, column in zip((*logs[0].inputs, *logs[0].outputs), values.T, strict=True):
        if len(column) and np.isnan(column).all():
            raise ValueError(f"{name} has no values in the training logs; leave it out")


def _fit_scaler(values: Array, names: Sequence[str]) -> Scaler:
    from sklearn.preprocessing import StandardScaler

    if not names:
        return Scaler(*np.empty((4, 0)))
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    for name, least, most in zip(names, low, high, strict=True):
        if most - least <= 1e-12 * abs(most):  # averaging a constant leaves rounding errors
            raise ValueError(
                f"{name} stays at {most:g} in the training logs, so nothing can be learnt "
                "about it; leave it out or add a log in which it moves"
            )
    fitted = StandardScaler().fit(values)
    return Scaler(fitted.mean_, fitted.scale_, low, high)
