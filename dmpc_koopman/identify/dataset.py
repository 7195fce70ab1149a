"""Training logs as one standardised record that knows where it may not be crossed."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.scaler import Scaler

Rows = NDArray[np.intp]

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
    """The stretches of all logs end to end. Row k's stretch ends before row ``stop[k]``."""

    u: Array
    y: Array
    stop: Rows
    logs: Sequence[Log]
    input_scaler: Scaler
    output_scaler: Scaler

    @classmethod
    def from_logs(
        cls, logs: Sequence[Log], sample_time: float, like: Model | None = None
    ) -> "Dataset":
        """Standardised on these logs, or as the model ``like`` is."""
        inputs, outputs = logs[0].inputs, logs[0].outputs
        if not inputs or not outputs:
            raise ValueError("identification needs at least one input and one output")
        logs = [log.select(inputs, outputs).resample(sample_time) for log in logs]
        _check_units(logs)
        pieces = [log[rows] for log in _thinned(logs) for rows in stretches(log)]
        usable = sum(np.isfinite(piece.y[:-1]).all(axis=1).sum() for piece in pieces)
        if usable < _FEWEST_STARTS and like is None:
            _check_measured(logs)
            raise ValueError(
                f"the logs are too short: {usable} complete steps at {sample_time:g} s, but at "
                f"least {_FEWEST_STARTS} are needed; log for longer or shorten sample_time"
            )
        u, y = np.vstack([p.u for p in pieces]), np.vstack([p.y for p in pieces])
        input_scaler = like.input_scaler if like else _fit_scaler(u, inputs)
        output_scaler = like.output_scaler if like else _fit_scaler(y, outputs)
        lengths = [len(piece) for piece in pieces]
        return cls(
            u=input_scaler.standardise(u),
            y=output_scaler.standardise(y),
            stop=np.repeat(np.cumsum(lengths), lengths),
            logs=logs,
            input_scaler=input_scaler,
            output_scaler=output_scaler,
        )

    def starts(self) -> Rows:
        """The complete samples that have a successor."""
        rows = np.arange(len(self.y))
        return rows[np.isfinite(self.y).all(axis=1) & (rows + 1 < self.stop)]

    def spread(self, length: int, overlap: int = 4) -> Rows:
        """Evenly spread starts, whose windows cover the record ``overlap`` times if it is short."""
        starts = self.starts()
        length = min(length, (self.stop[starts] - starts).max(initial=1))
        samples = overlap * min(len(self.y), _MOST_VALUES // max(self.y.shape[1], 2))
        count = min(len(starts), samples // length + 1)
        return starts[np.linspace(0, len(starts) - 1, count, endpoint=False).astype(int)]

    def unbroken(self, length: int) -> Rows:
        """The rows that begin ``length`` complete samples of one stretch."""
        rows = np.flatnonzero(np.arange(len(self.y)) + length <= self.stop)
        missing = np.concatenate([[0], np.cumsum(np.isnan(self.y).any(axis=1))])
        return rows[missing[rows + length] == missing[rows]]

    def pasts(self, rows: Rows, length: int) -> Array:
        """What a window encoder reads at each row: y, then the past u, then the past y."""
        before = rows[:, None] + np.arange(-length, 0)
        flattened = (past[before].reshape(len(rows), -1) for past in (self.u, self.y))
        return np.hstack([self.y[rows], *flattened])

    def windows(self, starts: Rows, length: int) -> Windows:
        """The samples from each start on. Past the end of its stretch, a window is padding."""
        stop = self.stop[starts, None]
        rows = starts[:, None] + np.arange(min(length, (stop[:, 0] - starts).max()))
        inside = (rows < stop)[..., None]
        rows = np.minimum(rows, stop - 1)
        return Windows(self.u[rows], np.where(inside, self.y[rows], np.nan))

    def hiding(self, rows: NDArray[np.bool_]) -> "Dataset":
        """The same record without the outputs of these rows."""
        return replace(self, y=np.where(rows[:, None], np.nan, self.y))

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
    known = np.isfinite(log.u).all(axis=1)
    complete = np.isnan(log.y).sum(axis=1) == 0
    edges = np.flatnonzero(np.diff(known, prepend=False, append=False))
    return [
        slice(start + complete[start:stop].argmax(), stop)
        for start, stop in edges.reshape(-1, 2)
        if complete[start:stop].any()
    ]


def _thinned(logs: Sequence[Log]) -> Sequence[Log]:
    """Evenly spread chunks of long logs, which bounds the memory and time of every method."""
    if (samples := sum(map(len, logs))) <= MAX_SAMPLES:
        return logs
    chunks = [(log, start) for log in logs for start in range(0, len(log), _CHUNK)]
    count = len(chunks) * MAX_SAMPLES // samples
    chosen = (chunks[i] for i in np.linspace(0, len(chunks) - 1, count).astype(int))
    thinned = [log[start : start + _CHUNK] for log, start in chosen]
    warnings.warn(
        f"training uses {sum(map(len, thinned)):,} of the {samples:,} samples, in evenly spread "
        "stretches; a longer sample_time would cover more of the logs",
        stacklevel=4,
    )
    return thinned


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

    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    for name, least, most in zip(names, low, high, strict=True):
        if most - least <= 1e-12 * abs(most):  # averaging a constant leaves rounding errors
            raise ValueError(
                f"{name} stays at {most:g} in the training logs, so nothing can be learnt "
                "about it; leave it out or add a log in which it moves"
            )
    fitted = StandardScaler().fit(values)
    return Scaler(fitted.mean_, fitted.scale_, low, high)
