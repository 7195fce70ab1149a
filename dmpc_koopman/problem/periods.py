"""Billing periods, and which of them a step belongs to."""

import re
from datetime import datetime, time, timedelta
from math import ceil, floor
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, model_validator

from dmpc_koopman._common import Array, Indices
from dmpc_koopman.problem.clock import DAY, as_date, between, clock_lead, in_zone, zone_name
from dmpc_koopman.problem.toml_table import Table, Zone
from dmpc_koopman.problem.units import seconds

_HOUR = 3600.0  # the most by which the clocks change
_MONTHS = re.compile(r"\s*([1-9]\d*)?\s*(month|year)s?\s*")


class Calendar(NamedTuple):
    """What the seconds of a run stand for.

    Attributes:
        origin: The date of time 0, if it has one.
        first: The date at which the controller first ran, if that was before this run.
    """

    step: float
    origin: datetime | None = None
    first: datetime | None = None


def _length(value: Any) -> float | str:
    if isinstance(value, str) and (match := _MONTHS.fullmatch(value)):
        months = int(match[1] or 1) * (12 if match[2] == "year" else 1)
        return "month" if months == 1 else f"{months} months"
    value = seconds(value)
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value < np.inf:
        raise ValueError(f'should be a time such as "1 d", or "month", not {value!r}')
    return float(value)


class Periods(Table):
    """Successive periods. A step belongs to the one that holds its middle.

    Without a date they count from time 0, and a month has 30 days. With one they count from
    ``start``, or else months from January, weeks from Monday and the rest from the first midnight.
    Those of over an hour follow the local clock through daylight saving.

    Examples:
        >>> eve = Calendar(step=3600, origin=datetime(2025, 1, 31, 22))
        >>> Periods(period="month").index(eve, 3600 * np.arange(4))
        array([0, 0, 1, 1])
    """

    period: Annotated[float | str, PlainValidator(_length)]
    start: Annotated[datetime, BeforeValidator(as_date)] | None = None
    timezone: Zone | None = None

    @property
    def months(self) -> int:
        """How many a period has, or 0 if it is given in seconds."""
        match = _MONTHS.fullmatch(str(self.period))
        return int(match[1] or 1) if match else 0

    @property
    def seconds(self) -> float:
        """The length of a period, or of an average one."""
        return self.months * 365.25 / 12 * DAY or float(self.period)

    @property
    def is_on_the_calendar(self) -> bool:
        """Whether they are the same periods, whatever day a run begins on."""
        regular = 12 % self.months == 0 if self.months else DAY % self.seconds == 0
        return regular or self.seconds == 7 * DAY or self.start is not None

    def steps(self, step: float) -> tuple[int, int]:
        """The fewest and the most that a period can have."""
        low, high = (self.months * days * DAY or self.seconds for days in (28, 31))
        change = _HOUR * (high > _HOUR)
        return max(floor((low - change) / step + 1e-9), 1), ceil((high + change) / step - 1e-9)

    def index(self, calendar: Calendar, starts: Array) -> Indices:
        """The period of each step that begins at these times."""
        middles, origin = starts + calendar.step / 2, self._local(calendar.origin)
        if origin is None:
            return np.floor(middles / (self.months * 30 * DAY or self.seconds)).astype(np.intp)
        anchor = self._anchor(origin, self._local(calendar.first) or origin)
        if self.seconds <= _HOUR:
            return np.floor((between(anchor, origin) + middles) / self.seconds).astype(np.intp)
        clock = between(anchor, origin.replace(tzinfo=None)) + _on_the_clock(origin, middles)
        if not self.months:
            return np.floor(clock / self.seconds).astype(np.intp)
        month = np.datetime64(anchor, "M")
        dates = month + np.floor(clock).astype("timedelta64[s]")
        return (dates.astype("datetime64[M]") - month).astype(np.intp) // self.months

    def time_of_day(self, calendar: Calendar, starts: Array) -> Array:
        """In seconds, at the middle of each step. Without a date, time 0 is midnight."""
        middles, origin = starts + calendar.step / 2, self._local(calendar.origin)
        if origin is None:
            return middles % DAY
        return (
            between(_midnight(origin), origin.replace(tzinfo=None)) + _on_the_clock(origin, middles)
        ) % DAY

    def neighbours(self, calendar: Calendar, start: float, direction: int) -> Array:
        """The starts of the period's other steps after this one (+1) or before it (−1)."""
        starts = start + direction * calendar.step * np.arange(self.steps(calendar.step)[1] + 1.0)
        return starts[1:][slots(self.index(calendar, starts))[1:] == 0]

    def text(self) -> str:
        if self.months:
            return str(self.period)
        units = ("d", DAY), ("h", _HOUR), ("min", 60.0), ("s", 1.0)
        name, size = next((unit for unit in units if self.seconds % unit[1] == 0), units[-1])
        return f"{self.seconds / size:g} {name}"

    def _local(self, moment: datetime | None) -> datetime | None:
        return in_zone(moment, self.timezone) if moment and self.timezone else moment

    def _anchor(self, origin: datetime, first: datetime) -> datetime:
        """When some period begins, on the local clock."""
        if start := self.start:
            zoned = start.tzinfo and origin.tzinfo
            return (start.astimezone(origin.tzinfo) if zoned else start).replace(tzinfo=None)
        if self.months:
            return datetime(first.year, 1, 1)
        return _midnight(first) - timedelta(days=first.weekday() * (self.seconds == 7 * DAY))

    @model_validator(mode="after")
    def _day_in_every_month(self) -> Self:
        if self.months and self.start and self.start.day > 28:
            raise ValueError(f"start: not every month has a day {self.start.day}; use 1 to 28")
        return self


def slots(index: Indices) -> Indices:
    """The periods of successive steps, numbered from 0.

    >>> slots(np.array([7, 7, 8, 8, 9]))
    array([0, 0, 1, 1, 2])
    """
    return np.cumsum(np.diff(index, prepend=index[:1]) != 0)


def _midnight(moment: datetime) -> datetime:
    return datetime.combine(moment.date(), time())


def _on_the_clock(origin: datetime, elapsed: Array) -> Array:
    """By how much the local clock has advanced."""
    zone = zone_name(origin)
    return elapsed + clock_lead(origin, zone, elapsed) if zone else elapsed
