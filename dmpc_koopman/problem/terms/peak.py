"""A demand charge: ``cost`` for each unit of the highest average in a billing period."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from dmpc_koopman._common import Array, Indices, Mask, whole_ratio
from dmpc_koopman.problem.clock import DAY
from dmpc_koopman.problem.periods import Calendar, Periods, slots
from dmpc_koopman.problem.terms.base import Steps, Words
from dmpc_koopman.problem.terms.period_term import Horizon, Pattern, PeriodTerm, Rows, Tally, reach
from dmpc_koopman.problem.toml_table import Table
from dmpc_koopman.problem.units import Seconds


class PeakTable(Periods):
    cost: float = Field(ge=0)
    min: float = Field(0.0, ge=0)  # the peak that is billed in any case
    average: Seconds | None = Field(None, gt=0)  # the meter's interval; by default a step
    window: tuple[Seconds, Seconds] | None = None  # the times of day between which it counts

    @model_validator(mode="after")
    def _whole_intervals(self) -> Self:
        ends = self.window or ()
        if ends and (not all(0 <= end <= DAY for end in ends) or ends[0] == ends[1]):
            raise ValueError('window: should be two times of day, as in ["08:00", "20:00"]')
        if ends and max(ends) <= 24:
            raise ValueError('window: these times are seconds; write hours as in "08:00"')
        spans = {"period": [DAY if self.months else self.seconds], "window": ends}
        for key, times in spans.items() if self.average else ():
            if any(time and not whole_ratio(time, self.average or 1) for time in times):
                raise ValueError(f"{key}: it should hold whole intervals of {self.average:g} s")
        return self


class PeakKeys(Table):
    peak: PeakTable | None = None


class Peak(PeriodTerm):
    """Only what a plan adds to the peak so far costs anything. Each period has a slack for that."""

    table, title, is_paid = "peak", "Demand charge", True

    def check(self, step: float) -> None:
        super().check(step)
        if (average := self.spec.peak.average or 0) > step and not whole_ratio(average, step):
            raise ValueError(
                f"peak.average: {average:g} s is no whole number of steps of {step:g} s"
            )

    def changeable(self) -> dict[str, Any]:
        peak = self.spec.peak
        return {"peak.cost": peak.cost, "peak.min": peak.min} if peak else {}

    def describe(self, words: Words) -> Iterator[str]:
        peak = self.spec.peak
        over = meter.text() if (meter := self._meter(words.step)) else "a step"
        hours = [f"{end // 3600:02.0f}:{end % 3600 // 60:02.0f}" for end in peak.window or ()]
        yield (
            f"Demand charge: {words.cost('peak.cost', peak.cost, each='')} of the highest average "
            f"over {over}{' from {} to {}'.format(*hours) if hours else ''}, in each {peak.text()}"
        )
        if peak.min:
            yield f"At least {words.level('peak.min', peak.min)} is billed"

    def charges(self, steps: Steps) -> Iterator[tuple[str, float]]:
        """Each period that the steps touch is charged in full."""
        interval, lengths, period, counts = self._intervals(steps.calendar, steps.starts)
        peaks = np.full(period[-1] + 1, self.spec.peak.min)
        np.maximum.at(peaks, period, counts * np.bincount(interval, steps.values) / lengths)
        yield f"{self.title} ({self.signal})", self.spec.peak.cost * float(peaks.sum())

    def share(self, steps: Steps) -> float:
        """That of the touched periods' steps which these are."""
        ends = (steps.starts[0], -1), (steps.starts[-1], 1)
        others = sum(len(self.periods.neighbours(steps.calendar, *end)) for end in ends)
        return len(steps.starts) / (len(steps.starts) + others)

    def basis(self, step: float) -> str:
        return f"{super().basis(step)} {self.spec.peak.window} {self.spec.peak.average}"

    def booked(self, tally: Tally, value: float, calendar: Calendar, start: float) -> Tally:
        starts = start + np.array([0, calendar.step])
        interval, lengths, _, counts = self._intervals(calendar, starts)
        added = value + self._unfinished(tally, calendar, start)
        if interval[1] == interval[0]:
            return tally._replace(interval=self._interval_at(calendar, start), unfinished=added)
        return Tally(tally.period, max(tally.amount, float(counts[0] * added / lengths[0])))

    @property
    def unit_cost(self) -> float:
        return float(self.spec.peak.cost)

    def owed(self, tally: Tally) -> float:
        return float(self.spec.peak.cost * max(tally.amount, self.spec.peak.min))

    def pattern(self, horizon: int, step: float) -> Pattern:
        meter = self._meter(step)
        intervals = reach(meter.steps(step) if meter else (1, 1), horizon)
        periods = reach(self.periods.steps(step), horizon)
        return Pattern(intervals, intervals.astype(float) @ periods.T > 0)

    def fill(self, rows: Rows, tally: Tally, horizon: Horizon) -> None:
        calendar, starts = horizon.calendar, horizon.starts
        interval, lengths, period, counts = self._intervals(calendar, starts)
        levels = np.maximum((period == 0) * tally.amount, self.spec.peak.min)
        levels[0] -= self._unfinished(tally, calendar, starts[0]) / lengths[0]
        counted = np.flatnonzero(counts)
        rows.weights[interval, np.arange(len(starts))] = (counts / lengths)[interval]
        rows.levels[counted], rows.eased[counted, period[counted]] = levels[counted], 1
        rows.prices[:] = self.spec.peak.cost

    def _intervals(self, calendar: Calendar, starts: Array) -> tuple[Indices, Array, Indices, Mask]:
        """Each step's interval. Then for each interval: its steps, its period, and if it counts.

        The first interval has its earlier steps too, and the last has only those that are given.
        """
        meter = self._meter(calendar.step)
        interval = slots(meter.index(calendar, starts)) if meter else np.arange(len(starts))
        lengths = np.bincount(interval).astype(float)
        lengths[0] += len(meter.neighbours(calendar, starts[0], -1)) if meter else 0
        firsts = starts[np.flatnonzero(np.diff(interval, prepend=-1))]
        counts = np.ones(len(firsts), dtype=bool)
        if self.spec.peak.window:
            opens, closes = self.spec.peak.window
            since = (self.periods.time_of_day(calendar, firsts) - opens) % DAY
            counts = since < ((closes - opens) % DAY or DAY)
        return interval, lengths, slots(self.periods.index(calendar, firsts)), counts

    def _meter(self, step: float) -> Periods | None:
        """Its intervals, if they are longer than a step."""
        peak = self.spec.peak
        longer = peak.average and peak.average > step
        return peak.model_copy(update={"period": peak.average}) if longer else None

    def _interval_at(self, calendar: Calendar, start: float) -> int:
        meter = self._meter(calendar.step)
        return int(meter.index(calendar, np.array([start]))[0]) if meter else 0

    def _unfinished(self, tally: Tally, calendar: Calendar, start: float) -> float:
        return tally.unfinished if tally.interval == self._interval_at(calendar, start) else 0.0
