"""A least or a greatest sum over the steps of each period, such as a daily quota."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.problem.periods import Calendar, Periods, slots
from dmpc_koopman.problem.terms.base import Breach, Steps, Words
from dmpc_koopman.problem.terms.movement import ramping_down
from dmpc_koopman.problem.terms.period_term import (
    Horizon,
    Outlook,
    Pattern,
    PeriodTerm,
    Rows,
    Tally,
    reach,
)
from dmpc_koopman.problem.toml_table import Table

_TIERS = 8  # of the later prices that the plan tells apart
_CHORDS = 12  # for what a ramp can still do; exact if it has no more steps


class TotalTable(Periods):
    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _has_limit(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}; swap them")
        return self


class TotalKeys(Table):
    total: TotalTable | None = None


class LeastTotal(PeriodTerm):
    """``sense · Σ value ≥ sense · limit``, with a row for each period in the horizon.

    The last of them may go on after the horizon. The plan then leaves no more than can still be
    done, and pays the later prices for what it leaves. Otherwise it would put everything off.
    """

    table = "total"
    key: ClassVar[str] = "min"
    name: ClassVar[str] = "least total"
    sense: ClassVar[int] = 1

    @property
    def limit(self) -> float:
        return getattr(self.spec.total, self.key, None)  # type: ignore[return-value]

    @property
    def applies(self) -> bool:
        return self.limit is not None

    def changeable(self) -> dict[str, Any]:
        return {f"total.{self.key}": self.limit} if self.applies else {}

    def describe(self, words: Words) -> Iterator[str]:
        limit = words.total(f"total.{self.key}", self.limit)
        yield f"{self.name.capitalize()}: {limit} in each {self.periods.text()}"

    def breach(self, steps: Steps) -> Breach:
        """A period that is not over can still reach its least total, but not undo an excess."""
        starts = np.append(steps.starts, steps.starts[-1] + steps.calendar.step)
        period = slots(self.periods.index(steps.calendar, starts))
        missed = self.sense * (self.limit - np.bincount(period[:-1], steps.values))
        amount = float(np.max(missed[: period[-1]] if self.sense > 0 else missed, initial=0))
        return Breach(self.signal, self.name, amount, int(np.bincount(period[:-1]).max()))

    def basis(self, step: float) -> str:
        return f"{super().basis(step)} {step}"

    def booked(self, tally: Tally, value: float, calendar: Calendar, start: float) -> Tally:
        return tally._replace(amount=tally.amount + value)

    def pattern(self, horizon: int, step: float) -> Pattern:
        periods = reach(lengths := self.periods.steps(step), horizon)
        chords = _CHORDS if getattr(self.spec, "rate_limit", True) else 0  # or its parts may
        last = np.tile(np.arange(horizon) >= horizon - lengths[1], (chords + _TIERS, 1))
        eased = np.eye(len(periods) + len(last), _TIERS, -len(periods) - chords, dtype=bool)
        return Pattern(np.vstack([periods, last]), eased)

    def fill(self, rows: Rows, tally: Tally, horizon: Horizon) -> None:
        calendar, starts = horizon.calendar, horizon.starts
        period = slots(self.periods.index(calendar, starts))
        last, needs = period[-1], np.full(period[-1] + 1, self.sense * self.limit)
        needs[0] -= self.sense * tally.amount
        later = self.periods.neighbours(calendar, starts[-1], 1)
        ending = np.flatnonzero(period < last + (len(later) == 0))
        rows.weights[period[ending], ending] = -self.sense
        rows.levels[period[ending]] = -needs[period[ending]]
        if not len(later):
            return
        seen = period == last
        if outlook := horizon.outlook(np.append(starts, later)):
            rest = _in_this_sense(outlook, self.sense, first=int(seen.argmax()))
            self._leave_what_can_be_done(rows, last, seen, needs[last], rest)
            self._price_what_is_left(rows, seen, needs[last], rest)
        elif last == 0:  # nothing tells what an output can still do, so it keeps an even pace
            rows.weights[0] = -self.sense
            rows.levels[0] = -needs[0] * len(starts) / (len(starts) + len(later))

    def _leave_what_can_be_done(
        self, rows: Rows, row: int, seen: Mask, need: float, rest: Outlook
    ) -> None:
        """Under a rate limit that depends on the last value, with a row for each chord."""
        count, low, high = int(seen.sum()), rest.edges[0], rest.edges[-1]
        if rest.rate_limit < high.max() - low.min() < np.inf:
            slopes, offsets = _chords(low[count - 1], high[count - 1 :], rest.rate_limit)
            own = len(rows.levels) - _TIERS - 1 - np.arange(len(slopes))
            rows.weights[own], rows.levels[own] = -self.sense * seen, offsets - need
            rows.weights[own, -1] -= self.sense * slopes
        elif np.isfinite(possible := high[count:].sum()):
            rows.weights[row, seen], rows.levels[row] = -self.sense, possible - need

    def _price_what_is_left(self, rows: Rows, seen: Mask, need: float, rest: Outlook) -> None:
        """The later steps are taken cheapest first, so each later price is a tier of a soft limit.

        If there are too many, those count that lie around the period's break-even price.
        """
        if not np.isfinite(low := rest.edges[0]).all():
            return
        count, room, price = (
            int(seen.sum()),
            np.diff(rest.edges, axis=0),
            np.maximum(rest.prices, 0),
        )
        order = np.argsort(price, axis=None)
        enough = np.searchsorted(np.cumsum(room.flat[order]), need - low.sum())
        break_even = price.flat[order[min(int(enough), len(order) - 1)]]

        prices, tier = np.unique(price[:, count:].ravel(), return_inverse=True)
        widths = np.bincount(tier, room[:, count:].ravel())
        begins = np.append(0, np.cumsum(widths)[:-1])
        usable = np.flatnonzero((widths > 0) & np.isfinite(begins))
        middle = np.searchsorted(prices[usable], break_even)
        chosen = usable[max(min(middle - _TIERS // 2, len(usable) - _TIERS), 0) :][:_TIERS]
        begins[chosen[:1]] = 0

        slacks = np.arange(len(chosen))
        own = len(rows.levels) - _TIERS + slacks
        rows.weights[own], rows.eased[own, slacks] = -self.sense * seen, 1
        rows.levels[own] = begins[chosen] + low[count:].sum() - need
        rows.prices[slacks] = np.diff(prices[chosen], prepend=0)


class GreatestTotal(LeastTotal):
    key, name, sense = "max", "greatest total", -1


def _in_this_sense(outlook: Outlook, sense: int, first: int) -> Outlook:
    """That of ``sense · value``, from this step on."""
    edges, prices = (sense * part[::sense, first:] for part in (outlook.edges, outlook.prices))
    return Outlook(edges, prices, outlook.rate_limit)


def _chords(lowest: float, high: Array, rate: float) -> tuple[Array, Array]:
    """Lines whose minimum is the most that later steps add up to, given the plan's last value.

    Args:
        high: The upper limits from the plan's last step on.
    """
    highest = ramping_down(ramping_down(high, rate)[::-1], rate)[::-1]
    starts = highest - rate * np.arange(len(highest))  # from which a ramp meets each of them
    corners = np.unique(np.round(np.append(starts[starts > lowest], lowest) / rate, 9)) * rate
    corners = corners[np.unique(np.linspace(0, len(corners) - 1, _CHORDS + 1).round().astype(int))]
    behind = starts[1:][starts[1:] > lowest]
    sums = highest[1:].sum() - np.maximum(behind - corners[:, None], 0).sum(axis=1)
    slopes = np.diff(sums) / np.diff(corners) if len(corners) > 1 else np.zeros(1)
    return slopes, sums[: len(slopes)] - slopes * corners[: len(slopes)]
