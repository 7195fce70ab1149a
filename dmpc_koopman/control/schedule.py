"""Prices, limits, setpoints and forecasts that vary in time."""

from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, ValidationInfo, model_validator

from dmpc_koopman._common import Array
from dmpc_koopman.control.toml_table import Table, beside_study


class Schedule(Table):
    """Each value holds from its time, in seconds, until the next.

    After the last, the schedule starts again if it has a ``period``, and otherwise stays.

    >>> Schedule(times=[0, 60], values=[1, 5], period=100).at([0, 59, 60, 110])
    array([1., 1., 5., 1.])
    """

    times: tuple[float, ...] = Field(min_length=1)
    values: tuple[float, ...]
    period: float | None = Field(None, gt=0)

    def at(self, time: ArrayLike) -> Array:
        (times, values), now = self._arrays, np.asarray(time) + 1e-6  # sums of steps fall short
        if self.period:
            return values[np.searchsorted(times, now % self.period) - 1]
        return values[np.maximum(np.searchsorted(times, now) - 1, 0)]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Schedule) and self.model_dump() == other.model_dump()

    @cached_property
    def _arrays(self) -> tuple[Array, Array]:
        return np.array(self.times), np.array(self.values)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError(f"there are {len(self.times)} times, but {len(self.values)} values")
        if (np.diff(self.times) <= 0).any():
            raise ValueError("times must rise; sort them, and remove repeats")
        if self.period and not 0 <= self.times[0] <= self.times[-1] <= self.period:
            raise ValueError(f"times must lie between 0 and the period, {self.period:g} s")
        return self


def _varying(value: Any, info: ValidationInfo) -> float | Schedule:
    if isinstance(value, dict):
        return Schedule.model_validate(_read(value, info) if "file" in value else value)
    if isinstance(value, Schedule):
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"should be a number or a schedule, not {value!r}")
    if np.isinf(float(value)) and info.field_name not in ("min", "max"):
        raise ValueError("should be finite")
    return float(value)


def _read(table: dict[str, Any], info: ValidationInfo) -> dict[str, Any]:
    """The schedule in a column of a file. Other keys are options of the log reader."""
    from dmpc_koopman.data.read import read_series  # pandas is slow to import

    options = dict(table)
    path = beside_study(Path(str(options.pop("file"))), info)
    scale, period = options.pop("scale", 1.0), options.pop("period", None)
    if "column" not in options or not isinstance(scale, Real):
        raise ValueError("a schedule from a file needs its column, and may have a number as scale")
    try:
        times, values, *_ = read_series(path, **options)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    return {"times": times.tolist(), "values": (values * float(scale)).tolist(), "period": period}


Varying = Annotated[float | Schedule, PlainValidator(_varying)]


def at(value: float | Schedule, times: ArrayLike) -> Array:
    """A number or a schedule at these times."""
    return value.at(times) if isinstance(value, Schedule) else np.full(np.shape(times), value)


def ever_above(low: float | Schedule, high: float | Schedule) -> tuple[float, float] | None:
    """The first two values at which ``low`` is above ``high``, if it ever is."""
    schedules = [value for value in (low, high) if isinstance(value, Schedule)]
    changes = [np.add.outer((s.period or 0) * np.arange(32), s.times).ravel() for s in schedules]
    times = np.unique(np.concatenate([[0.0], *changes]))
    lows, highs = at(low, times), at(high, times)
    crossed = np.flatnonzero(lows > highs)
    return (lows[crossed[0]], highs[crossed[0]]) if len(crossed) else None
