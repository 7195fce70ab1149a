"""A controller's seconds and the dates that they stand for, by which forecasts are lined up."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from typing import Any, Self

import numpy as np

from dmpc_koopman.control import units
from dmpc_koopman.control.clock import as_date, between, in_zone, zone_name
from dmpc_koopman.control.forecast import Form
from dmpc_koopman.control.schedule import Schedule, end_of
from dmpc_koopman.data.log import later

Time = float | datetime | timedelta | np.datetime64 | np.timedelta64

_SLACK = 1e-6  # seconds
_GIVE_DATES = "pass each step's date as time, or an array with one value a step from the next on"


@dataclass
class Timeline:
    """Knows the date of time 0 from the study, from the steps or from the first dated forecast.

    Attributes:
        origin: The date of time 0, if it is known.
        fixed: Whether a step or an update has relied on ``origin``.
        dated: Whether the steps have been given dates, and not only seconds.
        latest: The time of the latest step.
    """

    origin: datetime | None = None
    fixed: bool = False
    dated: bool = False
    latest: float | None = None

    def seconds(self, given: Time | None, expected: float) -> float:
        """The time of the step that begins. The first date is taken to be ``expected``."""
        if isinstance(given, date | np.datetime64 | str):
            moment = as_date(given)
            if self.origin is None or not self.dated:
                self.origin, self.dated = later(moment, -expected), True
            assert self.origin is not None
            if (moment.tzinfo is None) != (self.origin.tzinfo is None):
                raise ValueError("give time with a time zone at every step, or at none")
            return round(between(self.origin, moment), 6)
        now = expected if given is None else float(units.seconds(given))
        if not np.isfinite(now):
            raise ValueError(f"time must be a finite number of seconds, or a date, not {given}")
        if not self.dated and self.latest is not None and now < self.latest - _SLACK:
            self.origin = None  # the clock was set back, as one for the time of day is at midnight
        return now

    def placed(self, forecast: Mapping[str, Any], now: float, lead: float | None) -> Schedule:
        """A forecast as a schedule on the controller's clock.

        Args:
            now: The time of the next step.
            lead: How long after ``now`` the forecast may begin. None means that the step has not
                begun, so ``now`` is only what is expected.
        """
        fields = dict(forecast)
        form = fields.pop("form")
        if form == Form.AHEAD:
            fields["times"] = [now + ahead for ahead in fields["times"]]
        given = schedule = Schedule.model_validate(fields)
        if given.start and not self.dated:
            self._find_origin(given, form, now, certain=lead is not None)
        if given.start or self.dated:
            schedule = self.lined_up(given)
        if lead is None or schedule.period:
            return schedule
        if form == Form.ELAPSED and schedule.times[0] == 0 and abs(now) > _SLACK:
            raise ValueError(
                "its index begins at 0, which may mean time 0 or the next step; "
                "pass a Schedule for the first, or an array for the second"
            )
        of_series = form in (Form.ELAPSED, Form.STAMPED)
        if (of_series or schedule.times != given.times) and schedule.times[0] > now + lead + _SLACK:
            raise ValueError(f"it begins {schedule.times[0] - now:g} s after the step")
        if of_series and end_of(schedule) <= now:
            raise ValueError(f"it ends {now - end_of(schedule):g} s before the step")
        return schedule

    def lined_up(self, schedule: Schedule) -> Schedule:
        """A dated or daily schedule with its time 0 at the origin."""
        if self.origin is None:
            return schedule
        local_zone_known = self.origin.tzinfo or schedule.timezone
        if schedule.start and schedule.start.tzinfo and not local_zone_known:
            raise ValueError(
                "its dates have a time zone, but the controller's have none; "
                "pass each step's date with its zone as time"
            )
        if schedule.start and not between(self.origin, schedule.start):
            return schedule
        return schedule.starting(self.origin)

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
        elif abs(now) < _SLACK or (form == Form.DATED and start.time() == time()):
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
