"""Lining up a study's schedules at one date."""

import warnings
from datetime import datetime, time
from typing import Any

from pydantic import BaseModel

from dmpc_koopman.problem.clock import DAY, between
from dmpc_koopman.problem.periods import Calendar
from dmpc_koopman.problem.schedule import Schedule, end_of, schedules, with_schedules
from dmpc_koopman.problem.specification import Problem


def lined_up(table: Any, start: datetime) -> Any:
    """A study with time 0, and that of every dated or daily schedule, at ``start``."""

    def place(schedule: Schedule, path: str) -> Schedule:
        moved = schedule.starting(start)
        if schedule.start and not moved.period and not moved.times[0] <= 0 <= end_of(moved):
            raise ValueError(
                f"{path}: its dates begin at {schedule.start}, and do not include {start}"
            )
        if moved.period and moved.period % DAY == 0 and start.tzinfo and not moved.timezone:
            warnings.warn(
                f"{path} follows the clock of {start.tzname()}, without daylight saving; "
                'give it a timezone such as "Europe/Berlin"',
                stacklevel=2,
            )
        return moved

    return with_schedules(table, place).dated(start)


def warn_of_different_starts(table: BaseModel) -> None:
    """For a study without a date of its own, in which every schedule begins at the first step."""
    dated = [(path, schedule.start) for path, schedule in schedules(table) if schedule.start]
    for path, start in dated[1:]:
        if between(dated[0][1], start):
            warnings.warn(
                f"{dated[0][0]} begins at {dated[0][1]} and {path} at {start}, but both count "
                "from the first step; line them up with scenario.start",
                stacklevel=2,
            )
    for path, schedule in schedules(table):
        by_clock = schedule.timezone or (dated and dated[0][1].time() != time())
        if schedule.period == DAY and not schedule.start and by_clock:
            warnings.warn(
                f"{path} takes the first step for midnight; date the run with scenario.start",
                stacklevel=2,
            )


def warn_of_undated_periods(table: BaseModel) -> None:
    """For a run with a date, from whose midnight only a daily schedule counts."""
    for path, schedule in schedules(table):
        if (schedule.period or 0) > DAY and not schedule.start:
            warnings.warn(
                f"{path} counts its period from the first step; give it a start, such as a Monday",
                stacklevel=2,
            )


def warn_of_short_schedules(table: BaseModel, duration: float) -> None:
    """A dated schedule is a record, whose last value does not really stay."""
    for path, schedule in schedules(table):
        if schedule.start and not schedule.period and end_of(schedule) < duration:
            warnings.warn(
                f"{path} ends {end_of(schedule) / 3600:.4g} h into the run, and its last value is "
                "used from then on; shorten the run, or give it a period",
                stacklevel=2,
            )


def warn_of_partial_periods(study: Problem, steps: int) -> None:
    """Part of a period is no fair test of a total: one controller may have done more of it."""
    calendar = Calendar(study.control.sample_time, study.date)
    for name, spec in study.signals.items():
        ends = (0.0, -1), (calendar.step * (steps - 1), 1)
        if spec.total and any(len(spec.total.neighbours(calendar, *end)) for end in ends):
            warnings.warn(
                f"{study.role(name)}.{name}.total: the run covers only part of a period, so the "
                f"costs may not be comparable; run whole periods of {spec.total.text()}",
                stacklevel=2,
            )
