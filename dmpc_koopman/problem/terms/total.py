"""A least or a greatest sum over the steps of each period, such as a daily quota."""

from collections.abc import Iterator
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.problem.periods import Calendar, Periods, slots
from dmpc_koopman.problem.terms.base import Breach, Steps, Words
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
    name = "least total"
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
        last = np.tile(np.arange(horizon) >= horizon - lengths[1], (_TIERS, 1))
        eased = np.eye(len(periods) + _TIERS, _TIERS, -len(periods), dtype=bool)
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
        """The row is ``weights @ values + possible ≥ need``."""
        count, low, high = int(seen.sum()), rest.edges[0], rest.edges[-1]
        weights, possible = np.ones(count), high[count:].sum()
        if rest.rate_limit < high.max() - low.min() < np.inf:
            weights, possible = _with_ramps(low, high, count, rest.rate_limit)
        if np.isfinite(possible):
            rows.weights[row, seen], rows.levels[row] = -self.sense * weights, possible - need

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


def _with_ramps(low: Array, high: Array, count: int, rate: float) -> tuple[Array, float]:
    """Weights for the first ``count`` values, and a constant, for a sum that can surely be reached.

    After those steps the input closes a fixed share of its gap to the top at each step. That is
    linear in its last value and always allowed, and a plan that relied on it holds a step later.
    """
    in_time, top = _ramping_down(high, rate), high.max()
    decay, steps = 1 - rate / (top - low.min()), np.arange(len(high) - count + 1)
    with np.errstate(divide="ignore"):
        log_gaps = np.log(np.maximum(top - in_time[count - 1 :], 0)) - np.log(decay) * steps
    highest = top - np.exp(np.maximum.accumulate(log_gaps) + np.log(decay) * steps)
    weights = np.append(np.ones(count - 1), np.sum(decay**steps))
    possible = highest[1:].sum() - (weights[-1] - 1) * highest[0]

    # Values that will have to be cut for a stop beyond the horizon count only in part.
    low, room = low[:count], _ramping_down(high[:count], rate) - low[:count]
    kept = np.clip(np.divide(in_time[:count] - low, room, out=np.ones(count), where=room > 0), 0, 1)
    return weights * kept, float(possible + weights @ ((1 - kept) * low))


def _ramping_down(limits: Array, rate: float) -> Array:
    """The highest values from which each later limit can still be met."""
    ramp = rate * np.arange(len(limits))
    return np.minimum.accumulate((limits + ramp)[::-1])[::-1] - ramp
