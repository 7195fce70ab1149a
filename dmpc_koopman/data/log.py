"""A plant log on a uniform time grid."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from dmpc_koopman._arrays import as_samples, columns_of, labelled, time_stamps
from dmpc_koopman._common import Array, frozen, signal_list, whole_ratio


class LogWarning(UserWarning):
    """Something in a log was dropped, guessed or set missing."""


def later(
    start: datetime | None, seconds: float, put_back: Sequence[float] = ()
) -> datetime | None:
    """The date after this much elapsed time, also across a change to or from daylight saving.

    Args:
        put_back: For a date without a zone, the elapsed times at which its clock lost an hour.
    """
    if start is None:
        return None
    elapsed = timedelta(seconds=float(seconds))
    if start.tzinfo is None:
        return (
            start + elapsed - timedelta(hours=len(put_back) - len(still_ahead(put_back, seconds)))
        )
    return (start.astimezone(UTC) + elapsed).astimezone(start.tzinfo)


def still_ahead(put_back: Sequence[float], seconds: float) -> tuple[float, ...]:
    """``put_back`` for the date that is this much later."""
    return tuple(float(t - seconds) for t in put_back if t > seconds + 1e-6)


def without_fault_codes(values: Array) -> Array:
    """NaN for infinities and for the largest single and double, to two digits or more."""
    size = np.abs(values)
    return np.where((size >= 1.7e308) | ((size > 3.399e38) & (size < 3.404e38)), np.nan, values)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Log:
    """A plant's inputs and outputs on a uniform time grid, in physical units.

    ``y[k]`` is measured before ``u[k]`` acts. A missing sample is NaN. A slice such as
    ``log[:600]`` is again a ``Log``. The columns of a DataFrame or dict are matched to ``inputs``
    and ``outputs`` by name, and its time stamps must be one sample time apart.

    Attributes:
        u: The inputs, as (samples, inputs). Each row holds for one sample time. Leave it out
            for a system without inputs, and it gets the shape (samples, 0).
        y: The outputs, as (samples, outputs).
        sample_time: The seconds between two rows.
        inputs: The names of the inputs; by default u1, u2, ...
        outputs: The names of the outputs; by default y1, y2, ...
        units: The unit of each signal that has one, by name.
        name: What messages and reports call the log.
        start: The date and time of the first sample, if it is known.

    Examples:
        >>> log = Log(u=[0, 1, 1, 1], y=[20, 20, 21, 22], sample_time=1, outputs=["T"])
        >>> log.resample(2)
        Log(2 samples at 2 s; inputs u1; outputs T)
        >>> Log(y=[8, 4, 2, 1], sample_time=1)
        Log(4 samples at 1 s; no inputs; outputs y1)
    """

    u: Array = None  # type: ignore[assignment]  # always an array once the log is built
    y: Array
    sample_time: float
    inputs: Sequence[str] = ()
    outputs: Sequence[str] = ()
    units: Mapping[str, str] = field(default_factory=dict)
    name: str = ""
    start: datetime | None = None
    _put_back: tuple[float, ...] = ()  # as for later(), so that a slice knows its start

    def __post_init__(self) -> None:
        if self.u is None and len(self.inputs):
            raise ValueError(f"inputs is {self.inputs!r}, but u is missing; give both or none")
        object.__setattr__(self, "sample_time", float(self.sample_time))
        object.__setattr__(self, "units", dict(self.units))
        if not 0 < self.sample_time < np.inf:
            raise ValueError(f"sample_time must be positive, not {self.sample_time:g}")
        object.__setattr__(self, "start", self._first_date())
        for signals, role in (("y", "outputs"), ("u", "inputs")):
            given = getattr(self, signals)
            if given is None and signals == "u":
                given = np.empty((len(self.y), 0))
            names, values = _columns(given, getattr(self, role), signals, self.units)
            object.__setattr__(self, role, names)
            object.__setattr__(self, signals, frozen(without_fault_codes(values)))

        if not isinstance(self.start, datetime | None):
            raise ValueError(f"start must be a datetime or None, not {self.start!r}")
        if len(self.u) != len(self.y):
            raise ValueError(f"u has {len(self.u)} samples, but y has {len(self.y)}")
        names = [*self.inputs, *self.outputs]
        if repeated := sorted({name for name in names if names.count(name) > 1}):
            raise ValueError(f"each signal needs its own name, but {', '.join(repeated)} repeats")

    def _first_date(self) -> datetime | None:
        """``start``, or else the first time stamp of pandas samples."""
        u, y = (time_stamps(getattr(self, key), self.sample_time, key) for key in "uy")
        if u is not None and y is not None and u[0] != y[0]:
            text = f"u begins at {u[0]} and y at {y[0]}, but their rows are paired by position"
            warnings.warn(text, LogWarning, stacklevel=4)
        stamps = u if y is None else y
        if self.start is None and stamps is not None and stamps.dtype.kind == "M":
            return stamps[0].to_pydatetime(warn=False)
        return self.start

    def __len__(self) -> int:
        return len(self.u)

    def __getitem__(self, rows: slice) -> "Log":
        """A stretch of the log, such as ``log[:600]``."""
        if not isinstance(rows, slice) or rows.step not in (None, 1):
            raise TypeError("a log takes a plain slice such as log[:600]; see resample() for steps")
        skipped = rows.indices(len(self))[0] * self.sample_time
        start, ahead = (
            later(self.start, skipped, self._put_back),
            still_ahead(self._put_back, skipped),
        )
        return replace(self, u=self.u[rows], y=self.y[rows], start=start, _put_back=ahead)

    def __repr__(self) -> str:
        return (
            f"Log({len(self)} samples at {self.sample_time:g} s; "
            f"{signal_list('inputs', self.inputs)}; {signal_list('outputs', self.outputs)})"
        )

    def select(self, inputs: Sequence[str], outputs: Sequence[str]) -> "Log":
        """The log with its columns in this order. It must have exactly these signals."""
        for role, has, needs in (
            ("inputs", self.inputs, inputs),
            ("outputs", self.outputs, outputs),
        ):
            if set(has) != set(needs):
                found = f"the {role} {', '.join(has)}" if has else f"no {role}"
                raise ValueError(
                    f"{self.name or 'a log'} has {found}, but needs "
                    f"{', '.join(needs) or 'none'}; read every log with the same signals"
                )
        if (list(inputs), list(outputs)) == (self.inputs, self.outputs):
            return self
        u = self.u[:, [self.inputs.index(name) for name in inputs]]
        y = self.y[:, [self.outputs.index(name) for name in outputs]]
        return replace(self, u=u, y=y, inputs=inputs, outputs=outputs)

    def resample(self, sample_time: float) -> "Log":
        """The log at a whole multiple of its sample time.

        Outputs are read at the new instants. Where one is missing, its latest reading since the
        previous instant stands in, so a slow analyser keeps its readings. Inputs are averaged
        over each new interval, which keeps the energy or material that went in.
        """
        ratio = whole_ratio(sample_time, self.sample_time)
        if ratio is None:
            raise ValueError(
                f"sample_time {sample_time:g} s is not a whole multiple of "
                f"the {self.sample_time:g} s of {self.name or 'the log'}"
            )
        if ratio == 1:
            return self
        starts = np.arange(0, len(self), ratio)
        known = np.isfinite(self.u)
        with np.errstate(invalid="ignore"):
            u = np.add.reduceat(np.where(known, self.u, 0), starts) / np.add.reduceat(known, starts)
        y = self.y[starts]
        for age in range(1, ratio if np.isnan(y).any() and len(y) > 1 else 0):
            y[1:] = np.where(np.isnan(y[1:]), self.y[starts[1:] - age], y[1:])
        return replace(self, u=u, y=y, sample_time=sample_time)


def _columns(
    values: Any, names: Sequence[str], letter: str, units: Mapping[str, str]
) -> tuple[list[str], Array]:
    """The signals' names, by default u1, u2, ..., and their samples in that order."""
    names = order = [names] if isinstance(names, str) else list(names)
    if not names:
        labels = [label for label, _ in labelled(columns_of(values)) or ()]
        count = len(labels) or (np.shape(values)[1] if np.ndim(values) == 2 else 1)
        names = [f"{letter}{i + 1}" for i in range(count)]
        order = labels if labels and set(labels) != set(names) else names
        if order != names and not hasattr(values, "to_frame"):  # a Series' name may be an accident
            role = "inputs" if letter == "u" else "outputs"
            warnings.warn(
                f"{letter} is labelled {', '.join(labels)}, and is read by position as "
                f"{', '.join(names)}; pass {role}={labels} to keep the names",
                LogWarning,
                stacklevel=4,
            )
    return names, as_samples(values, order, letter, units, rename=True)
