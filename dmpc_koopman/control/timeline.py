"""A controller's seconds and the dates that they stand for, by which forecasts are lined up."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from math import remainder
from typing import Any, Self

import numpy as np

from dmpc_koopman.control.forecast import Form
from dmpc_koopman.data.log import later
from dmpc_koopman.problem import units
from dmpc_koopman.problem.clock import DAY, as_date, between, clock_lead, in_zone, zone_name
from dmpc_koopman.problem.schedule import Schedule, end_of

Time = float | datetime | timedelta | np.datetime64 | np.timedelta64

_SLACK = 1e-6  # seconds
_JITTER = 0.05  # the share of the sample time by which a step may come before a round time
_GIVE_ZONE = 'pass time with a named zone, as in datetime.now(ZoneInfo("Europe/Berlin"))'
_GIVE_DATES = "pass each step's date as time, or an array with one value a step from the next on"


@dataclass
class Timeline:
    """Knows the date of time 0 from the study, from the steps or from the first dated forecast.

    Attributes:
        origin: The date of time 0, if it is known.
        fixed: Whether a step or an update has relied on ``origin``.
        dated: Whether the steps have been given dates, and not only seconds.
        stamped: Whether a forecast has come with time stamps of its own.
        local: Whether a schedule without a time zone has been read in that of the steps.
        latest: The time of the latest step.
    """

    origin: datetime | None = None
    fixed: bool = False
    dated: bool = False
    stamped: bool = False
    local: bool = False
    latest: float | None = None

    def seconds(self, given: Time | None, expected: float, step: float) -> float:
        """The time of the step that begins. The first date is taken to be ``expected``.

        Where the time has to meet time stamps, a step that is slightly early counts as on time.
        """
        if isinstance(given, date | np.datetime64 | str):
            moment = as_date(given)
            of_day = moment.replace(tzinfo=None) - datetime.combine(moment.date(), time())
            on_time = later(moment, _earliness(of_day.total_seconds(), step))
            assert on_time is not None
            return self._seconds_at(on_time, expected)
        now = expected if given is None else float(units.seconds(given))
        if not np.isfinite(now):
            raise ValueError(f"time must be a finite number of seconds, or a date, not {given}")
        if self.stamped and given is not None:
            now += _earliness(now, step)
        if not self.dated and self.latest is not None and now < self.latest - _SLACK:
            self.origin = None  # the clock was set back, as one for the time of day is at midnight
        return now

    def _seconds_at(self, moment: datetime, expected: float) -> float:
        if self.origin is None or not self.dated:
            self.origin, self.dated = later(moment, -expected), True
        assert self.origin is not None
        if (moment.tzinfo is None) != (self.origin.tzinfo is None):
            raise ValueError("give time with a time zone at every step, or at none")
        if moment.tzinfo and not self.local:
            self.origin = self.origin.astimezone(moment.tzinfo)
        elif (
            moment.tzinfo
            and moment.astimezone(self.origin.tzinfo).utcoffset() != moment.utcoffset()
        ):
            raise ValueError(
                f"time has left the zone {self.origin.tzinfo}, in which the schedules are read; "
                f"from the first step on, {_GIVE_ZONE}"
            )
        return round(between(self.origin, moment), 6)

    def placed(
        self, forecast: Mapping[str, Any], now: float, step: float, lead: float | None
    ) -> Schedule:
        """A forecast as a schedule on the controller's clock.

        Args:
            now: The time of the next step.
            lead: How long after ``now`` the forecast may begin. None means that the step has not
                begun, so ``now`` is only what is expected.
        """
        fields = dict(forecast)
        form = fields.pop("form")
        of_series = form in (Form.ELAPSED, Form.STAMPED)
        self.stamped |= form not in (Form.AHEAD, Form.STATED)
        if form == Form.AHEAD:
            fields["times"] = [now + ahead for ahead in fields["times"]]
        if of_series and len(fields["times"]) == 1:  # two halves, so that it ends after one step
            first = fields["times"][0]
            fields |= {"times": [first, first + step / 2], "values": 2 * fields["values"]}
        given = schedule = Schedule.model_validate(fields)
        if given.start and not self.dated:
            self._find_origin(given, form, now, certain=lead is not None)
        if form in (Form.STAMPED, Form.LISTED) and (zone := zone_name(self.origin)):
            schedule = _localised(given, zone)
        if given.start or self.dated:
            schedule = self.lined_up(schedule)
        if lead is None or schedule.period:
            return schedule
        if form == Form.ELAPSED and schedule.times[0] == 0 and abs(now) > _SLACK:
            raise ValueError(
                "its index begins at 0, which may mean time 0 or the next step; "
                "pass a Schedule for the first, or an array for the second"
            )
        if (of_series or schedule.times != given.times) and schedule.times[0] > now + lead + _SLACK:
            raise ValueError(f"it begins {schedule.times[0] - now:g} s after the step")
        if (of_series or (self.dated and given.start)) and end_of(schedule) <= now:
            raise ValueError(f"it ends {now - end_of(schedule):g} s before the step")
        return schedule

    def lined_up(self, schedule: Schedule) -> Schedule:
        """A dated or daily schedule with its time 0 at the origin."""
        if self.origin is None or not (schedule.start or schedule.period == DAY):
            return schedule
        has_offset = schedule.start and schedule.start.tzinfo
        if self.origin.tzinfo is None:
            # Between dates without a zone, the seconds are those of the wall clock.
            if self.dated if schedule.timezone else has_offset:
                raise ValueError(
                    f"its dates have a time zone, but the controller's have none; {_GIVE_ZONE}"
                )
        elif self.dated and not (has_offset or schedule.timezone):
            self._adopt(schedule, self.origin)
        if schedule.start and not between(self.origin, schedule.start) and not self.dated:
            return schedule
        return schedule.starting(self.origin)

    def _adopt(self, schedule: Schedule, origin: datetime) -> None:
        """Take a schedule without a time zone to be in that of the steps, if that is safe."""
        zone = zone_name(origin)
        if not zone and origin.tzname() != "UTC":
            raise ValueError(
                f"it has no time zone, and the steps' {origin.tzname()} does not tell when the "
                f"clocks change; give it a timezone, or {_GIVE_ZONE}"
            )
        start = None if schedule.period else schedule.start
        if zone and start and clock_lead(start, zone, np.array(schedule.times)).any():
            raise ValueError(f'the clocks change within its dates; give it a timezone, as "{zone}"')
        self.local = True

    def _find_origin(self, schedule: Schedule, form: str, now: float, certain: bool) -> None:
        """While the steps have no dates, a schedule may tell the date of time 0."""
        start = schedule.start
        assert start is not None
        if self.origin is not None:
            # A start that is more than the date of the first value says where the run begins.
            chosen = schedule.times[0] != 0 or schedule.period or schedule.timezone
            if form == Form.STATED and chosen and not self.fixed:
                self.origin = start
        elif form == Form.STATED:
            self.origin = start
        elif abs(now) < _SLACK or (form != Form.STAMPED and start.time() == time()):
            if certain:
                warnings.warn(f"{start} is taken for time 0; {_GIVE_DATES}", stacklevel=2)
            self.origin = start
        elif certain or self.latest is not None:
            raise ValueError(f"it has dates, but the date of the step is unknown; {_GIVE_DATES}")
        self.fixed = True

    def get_state(self) -> dict[str, Any]:
        origin = self.origin and self.origin.isoformat()
        return vars(self) | {"origin": origin, "zone": zone_name(self.origin)}

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Self:
        fields = dict(state)
        origin, zone = fields.pop("origin", None), fields.pop("zone", None)
        return cls(
            origin and (in_zone(as_date(origin), zone) if zone else as_date(origin)), **fields
        )


def _earliness(seconds: float, step: float) -> float:
    """The seconds until the roundest time that is very near, or 0 if there is none.

    A time is never moved back, or it could miss a time stamp that is not round.
    """
    waits = (-remainder(seconds, whole) for whole in (step, 60, 1))
    return max(next((wait for wait in waits if abs(wait) <= _JITTER * step), 0.0), 0.0)


def _localised(schedule: Schedule, zone: str) -> Schedule:
    """With stamps that have no time zone taken to be in this one. A skipped hour is left out."""
    start = schedule.start
    if start is None or start.tzinfo or schedule.timezone or schedule.period:
        return schedule
    first, rows = in_zone(start, zone), list[tuple[float, float]]()
    for seconds, value in zip(schedule.times, schedule.values, strict=True):
        stamp = in_zone(start + timedelta(seconds=seconds), zone)
        elapsed = round(between(first, stamp), 6)
        while rows and rows[-1][0] >= elapsed:  # those were stamped in the skipped hour
            rows.pop()
        rows.append((elapsed, value))
    times, values = zip(*rows, strict=True)
    return Schedule(times=times, values=values, start=first)
