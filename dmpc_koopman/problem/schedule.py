"""Prices, limits, setpoints and forecasts that vary in time."""

from collections.abc import Callable, Iterator
from datetime import datetime, time
from functools import cached_property
from numbers import Real
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    BaseModel,
    Field,
    PlainSerializer,
    PlainValidator,
    ValidationInfo,
    model_validator,
)

from dmpc_koopman._common import Array
from dmpc_koopman.problem.clock import DAY, clock_lead, in_zone
from dmpc_koopman.problem.schedule_table import from_table, restarted
from dmpc_koopman.problem.toml_table import Table, Zone
from dmpc_koopman.problem.units import Seconds

_SLACK = 1e-6  # seconds, by which a sum of steps may fall short


class Schedule(Table):
    """A price, limit, setpoint or forecast that varies in time.

    Attributes:
        times: Rising times in seconds.
        values: One for each time. Each value holds from its time until the next.
        period: The seconds after which the schedule repeats. Without one, the last value holds.
        start: The date of time 0, by which a scenario lines schedules up.
        timezone: With this and ``start``, a period of whole days follows the local clock through
            daylight saving.

    Examples:
        >>> Schedule(times=[0, 60], values=[1, 5], period=100).at([0, 59, 60, 110])
        array([1., 1., 5., 1.])
    """

    times: tuple[Seconds, ...] = Field(min_length=1)
    values: tuple[float, ...]
    period: Seconds | None = Field(None, gt=0)
    start: datetime | None = None
    timezone: Zone | None = None

    def at(self, time: ArrayLike) -> Array:
        """The values at these times, which are in seconds."""
        return self._arrays[1][self._locate(self._clock(time) + _SLACK)[1]]

    def mean(self, time: ArrayLike, duration: float) -> Array:
        """The mean over ``duration`` seconds from each of these times.

        Examples:
            >>> Schedule(times=[0, 15], values=[1, 5]).mean([0, 60], 60)
            array([4., 5.])
        """
        begin = self._clock(time)
        first, last = self._locate(begin + _SLACK), self._locate(begin + duration - _SLACK)
        changes = (first[0] != last[0]) | (first[1] != last[1])
        if not changes.any():
            return self._arrays[1][first[1]]
        mean = (self._integral(begin + duration) - self._integral(begin)) / duration
        return np.where(changes, mean, self._arrays[1][first[1]])

    def starting(self, start: datetime) -> "Schedule":
        """The schedule with time 0 moved to this date.

        A daily schedule without a ``start`` counts from midnight. Any other schedule without a
        ``start`` is returned unchanged.
        """
        fields = self.model_dump()
        if self.start is None and self.period == DAY:
            local = in_zone(start, self.timezone) if self.timezone else start
            fields["start"] = datetime.combine(local.date(), time(), local.tzinfo)
        return Schedule(**restarted(fields, start)) if fields["start"] else self

    def _clock(self, time: ArrayLike) -> Array:
        if np.asarray(time).dtype.kind in "mM":  # NumPy would take their ticks for the seconds
            raise ValueError("a schedule is read at seconds after its start, and not at dates")
        elapsed = np.asarray(time, dtype=float)
        if self.timezone and self.start and self.period and self.period % DAY == 0:
            return elapsed + clock_lead(self.start, self.timezone, elapsed + _SLACK)
        return elapsed

    def _locate(self, time: Array) -> tuple[Array, Any]:
        """The whole periods that have passed, and the index of the value."""
        if self.period:
            cycles, phase = np.divmod(time, self.period)
            return cycles, np.searchsorted(self._arrays[0], phase) - 1
        return np.zeros(time.shape), np.maximum(np.searchsorted(self._arrays[0], time) - 1, 0)

    def _integral(self, time: Array) -> Array:
        """Since the first time."""
        (times, values), period = self._arrays, self.period or 0.0
        sums = np.append(0, np.cumsum(np.diff(times, append=times[0] + period) * values))
        cycles, phase = np.divmod(time - times[0], period) if period else (0, time - times[0])
        i = np.maximum(np.searchsorted(times - times[0], phase) - 1, 0)
        return cycles * sums[-1] + sums[i] + values[i] * (phase - (times[i] - times[0]))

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


Varying = Annotated[
    float | Schedule, PlainValidator(_varying), PlainSerializer(lambda value: value)
]


def at(value: float | Schedule, times: ArrayLike) -> Array:
    """A number or a schedule at these times."""
    return value.at(times) if isinstance(value, Schedule) else np.full(np.shape(times), value)


def over_steps(value: float | Schedule, times: ArrayLike, step: float) -> Array:
    """The mean over the steps that begin at these times, which is what a price comes to."""
    return value.mean(times, step) if isinstance(value, Schedule) else at(value, times)


def mapped(value: float | Schedule, change: Callable[[Array], Array]) -> float | Schedule:
    """The number, or each value of the schedule, after a change."""
    if isinstance(value, Schedule):
        values = change(np.array(value.values)).tolist()
        return Schedule(**value.model_dump() | {"values": values})
    return float(change(np.array(value)))


def every_value(value: float | Schedule | None) -> tuple[float, ...]:
    if isinstance(value, Schedule):
        return value.values
    return () if value is None else (value,)


def ever_above(low: float | Schedule, high: float | Schedule) -> tuple[float, float] | None:
    """The first two values at which ``low`` is above ``high``, if it ever is."""
    schedules = [value for value in (low, high) if isinstance(value, Schedule)]
    changes = [np.add.outer((s.period or 0) * np.arange(32), s.times).ravel() for s in schedules]
    times = np.unique(np.concatenate([[0.0], *changes]))
    lows, highs = at(low, times), at(high, times)
    crossed = np.flatnonzero(lows > highs)
    return (lows[crossed[0]], highs[crossed[0]]) if len(crossed) else None


def with_schedules(table: Any, change: Callable[[Schedule, str], Schedule], path: str = "") -> Any:
    """With every schedule changed. ``change`` is also given the dotted name of its key."""
    if isinstance(table, Schedule):
        return change(table, path[1:])
    if isinstance(table, BaseModel):
        given = {key: getattr(table, key) for key in table.model_fields_set}
        return table.model_copy(update=with_schedules(given, change, path))
    if isinstance(table, dict):
        return {key: with_schedules(value, change, f"{path}.{key}") for key, value in table.items()}
    if isinstance(table, tuple):
        return tuple(with_schedules(item, change, path) for item in table)
    return table


def schedules(table: Any, path: str = "") -> Iterator[tuple[str, Schedule]]:
    """Every schedule in a table, with the dotted name of its key."""
    if isinstance(table, Schedule):
        yield path[1:], table
    elif isinstance(table, BaseModel | dict):
        for key, value in dict(table).items():
            yield from schedules(value, f"{path}.{key}")
    elif isinstance(table, tuple):
        for item in table:
            yield from schedules(item, path)


def end_of(schedule: Schedule) -> float:
    """The last value lasts as long as the one before it."""
    times = schedule.times
    return 2 * times[-1] - times[-2] if len(times) > 1 else np.inf
