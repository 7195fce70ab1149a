"""Prices, limits, setpoints and forecasts that vary in time."""

import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import date, datetime
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field, PlainValidator, TypeAdapter, ValidationInfo, model_validator

from dmpc_koopman._common import Array
from dmpc_koopman.control.toml_table import Table, in_folder
from dmpc_koopman.control.units import Seconds, is_price, seconds

_START = TypeAdapter(datetime)


class Schedule(Table):
    """Each value holds from its time, in seconds, until the next.

    After the last, the schedule starts again if it has a ``period``, and otherwise stays.
    ``start`` is the date of time 0, by which a scenario lines schedules up.

    >>> Schedule(times=[0, 60], values=[1, 5], period=100).at([0, 59, 60, 110])
    array([1., 1., 5., 1.])
    """

    times: tuple[Seconds, ...] = Field(min_length=1)
    values: tuple[float, ...]
    period: Seconds | None = Field(None, gt=0)
    start: datetime | None = None

    def at(self, time: ArrayLike) -> Array:
        (times, values), now = self._arrays, np.asarray(time) + 1e-6  # sums of steps fall short
        if self.period:
            return values[np.searchsorted(times, now % self.period) - 1]
        return values[np.maximum(np.searchsorted(times, now) - 1, 0)]

    def starting(self, start: datetime) -> "Schedule":
        """With time 0 at this date. A schedule without a date stays as it is."""
        if self.start is None:
            return self
        moved = _shifted(self.times, self.values, self.period, between(self.start, start), start)
        return Schedule(**moved, period=self.period)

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
        return Schedule.model_validate(from_table(value, info.context))
    if isinstance(value, Schedule):
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or np.isnan(float(value)):
        raise ValueError(f"should be a number or a schedule, not {value!r}")
    if np.isinf(float(value)) and info.field_name not in ("min", "max"):
        raise ValueError("should be finite")
    return float(value)


def from_table(table: Mapping[str, Any], context: Any, priced: bool = False) -> dict[str, Any]:
    """A schedule's fields, and its ``unit``, from a study's table, which may name a file."""
    table = dict(table)
    start = _START.validate_python(table.pop("start")) if table.get("start") else None
    if "file" in table:
        table = _read(table, context, priced)
    elif isinstance(times := table.get("times"), list | tuple) and times and is_date(times[0]):
        dates = [_START.validate_python(time) for time in times]
        table |= {"times": [between(dates[0], date) for date in dates], "start": dates[0]}
    elif start:
        return table | {"start": start}
    if start is None:
        return table
    if table["start"] is None:
        raise ValueError("start needs a file with dates")
    shift = between(table["start"], start)
    if not table.get("period") and not table["times"][0] <= shift <= table["times"][-1]:
        raise ValueError(f"start {start} is outside its dates, which begin at {table['start']}")
    return table | _shifted(
        table["times"], table["values"], seconds(table.get("period")), shift, start
    )


def between(first: datetime, second: datetime) -> float:
    """Seconds. A date without a time zone is taken to be in the other's."""
    if first.tzinfo is None and second.tzinfo is None:
        return (second - first).total_seconds()
    zone = first.tzinfo or second.tzinfo
    return (
        second.replace(tzinfo=second.tzinfo or zone).timestamp()
        - first.replace(tzinfo=zone).timestamp()
    )


def is_date(value: Any) -> bool:
    return isinstance(value, date) or bool(re.match(r"\d{4}-\d\d-\d\d", str(value)))


def _shifted(
    times: Sequence[float], values: Sequence[Any], period: float | None, by: float, start: datetime
) -> dict[str, Any]:
    moved = {
        (time - by) % period if period else time - by: v
        for time, v in zip(times, values, strict=True)
    }
    return {"times": sorted(moved), "values": [moved[t] for t in sorted(moved)], "start": start}


def _read(options: dict[str, Any], context: Any, priced: bool) -> dict[str, Any]:
    """The schedule in a column of a file. Other keys are options of the log reader."""
    from dmpc_koopman.data.read import read_series  # pandas is slow to import

    path = in_folder(Path(str(options.pop("file"))), context)
    scaled = "scale" in options
    own: dict[str, Any] = {k: options.pop(k) for k in ("period", "unit") if k in options}
    if "column" not in options or not isinstance(scale := options.pop("scale", 1.0), Real):
        raise ValueError("a schedule from a file needs its column, and may have a number as scale")
    try:
        times, values, start, unit = read_series(path, **options)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    if priced and is_price(unit) and not scaled and "unit" not in own:
        warnings.warn(
            f"{path.name}: its prices are in {unit}, but count as the cost of one unit for one "
            f'step; add unit = "{unit}" to the schedule',
            stacklevel=2,
        )
    return {
        "times": times.tolist(),
        "values": (values * float(scale)).tolist(),
        "start": start,
        **own,
    }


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
