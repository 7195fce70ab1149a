"""What the present periods have come to so far: the peaks that were drawn, and the totals."""

import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from dmpc_koopman.problem.clock import as_date
from dmpc_koopman.problem.periods import Calendar
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.period_term import PeriodTerm, Tally
from dmpc_koopman.problem.unit_parsing import Translator, naming

_KEPT = 3  # periods, so that one wrong time stamp cannot erase the present one


class Accounts:
    """A step is booked when the next begins, as only then is it known what was really applied."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._step = problem, problem.control.sample_time
        self._tallies: dict[str, list[Tally]] = {}  # the latest first
        self._told: dict[str, float] = {}  # amounts that replace the tallies' at the next step
        self._first: datetime | None = None
        self._open: float | None = None  # the start of the step that is under way
        self._loads: dict[str, float] = {}  # its disturbances
        self._is_running = False  # or else the next step may be the one that is open
        self._behind = 0  # the steps by which the clock was set back
        self._charged = 0.0
        terms = (term for term in problem.terms if isinstance(term, PeriodTerm))
        self._bases = {_key(term): term.basis(self._step) for term in terms}

    def calendar(self, origin: datetime | None) -> Calendar:
        return Calendar(self._step, origin, self._first)

    def tally(self, term: PeriodTerm, calendar: Calendar, start: float) -> Tally:
        """That of the step which begins at this time. A new period has nothing on it."""
        period = int(term.periods.index(calendar, np.array([start]))[0])
        kept = (tally for tally in self._tallies.get(_key(term), ()) if tally.period == period)
        return next(kept, Tally(period))

    def tell(self, term: PeriodTerm, amount: float) -> None:
        """Take the meter's word for what the period of the next step has come to."""
        self._told[_key(term)] = amount

    def begin_step(
        self,
        terms: Sequence[PeriodTerm],
        origin: datetime | None,
        now: float,
        ended: Mapping[str, float],
        loads: Mapping[str, float],
    ) -> None:
        """Book the steps since the last call. Of a gap beyond the horizon, only the first counts.

        If the clock stands or goes back, one step has passed all the same.

        Args:
            ended: The inputs that were applied since then, and the outputs now.
            loads: The disturbances now.
        """
        self._first = self._first or origin
        calendar, began = self.calendar(origin), now if self._open is None else self._open
        passed = round((now - began) / self._step)
        count = max(passed - self._behind, 1) if passed or self._is_running else 0
        self._behind += count - passed
        values = self._problem.with_derived({**ended, **loads, **self._loads})
        booked = 1 if count > self._problem.control.horizon else count
        for key, term in {_key(term): term for term in terms}.items():
            if isfinite(value := float(values[term.signal])):
                for k in range(booked):
                    self._book(term, value, calendar, began + k * self._step)
            if passed < 0 and _has_come_round(term, calendar, began, now):
                self._keep(term, Tally(self.tally(term, calendar, now).period))
            if key in self._told:
                amount = self._told.pop(key)
                self._keep(term, self.tally(term, calendar, now)._replace(amount=amount))
        self._open, self._loads, self._is_running = now, dict(loads), True

    def take_charges(self) -> float:
        """What the steps that were booked since the last call have added to the periods' costs."""
        charged, self._charged = self._charged, 0.0
        return charged

    def get_state(self) -> dict[str, Any]:
        """As JSON values. Only "open" is on the controller's clock."""
        return {
            "tallies": {key: list(map(list, kept)) for key, kept in self._tallies.items()},
            "bases": dict(self._bases),
            "told": dict(self._told),
            "first": self._first and self._first.isoformat(),
            "open": self._open,
            "loads": dict(self._loads),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """A tally is of no use to a study that counts otherwise."""
        tallies = {key: [Tally(*t) for t in kept] for key, kept in state["tallies"].items()}
        for key in [key for key in tallies if state["bases"][key] != self._bases.get(key)]:
            del tallies[key]
            if key in self._bases:
                text = f"the study now counts the {key} otherwise, so it starts from zero"
                warnings.warn(text, stacklevel=2)
        first = state["first"] and as_date(state["first"])
        self._told = {**state["told"], **self._told}
        self._tallies, self._first, self._open = tallies, first, state["open"]
        self._loads, self._charged, self._is_running = dict(state["loads"]), 0.0, False

    def _book(self, term: PeriodTerm, value: float, calendar: Calendar, start: float) -> None:
        before = self.tally(term, calendar, start)
        charged = term.owed(before) if before in self._tallies.get(_key(term), ()) else 0.0
        self._keep(term, after := term.booked(before, value, calendar, start))
        self._charged += term.owed(after) - charged

    def _keep(self, term: PeriodTerm, tally: Tally) -> None:
        others = [t for t in self._tallies.get(_key(term), ()) if t.period != tally.period]
        self._tallies[_key(term)] = [tally, *others][:_KEPT]


def _key(term: PeriodTerm) -> str:
    """A least and a greatest total share their tallies."""
    return f"{term.table} of {term.signal}"


def _has_come_round(term: PeriodTerm, calendar: Calendar, began: float, now: float) -> bool:
    """Whether a period's last step led to a first one, as on a clock for the time of day."""
    return not any(len(term.periods.neighbours(calendar, *end)) for end in ((began, 1), (now, -1)))


def split_off_so_far(
    problem: Problem, terms: Sequence[PeriodTerm], signal: str, keywords: Mapping[str, Any]
) -> tuple[dict[str, Any], list[tuple[PeriodTerm, float]]]:
    """An update's keywords without ``so_far``, and the amount that this gives for each term."""
    rest, told = dict(keywords), []
    translator = Translator(problem.control.sample_time, problem.currency)
    for term in (term for term in terms if term.signal == signal):
        if isinstance(table := keywords.get(term.table), Mapping) and "so_far" in table:
            key = f"{term.table}.so_far"
            with naming(signal):
                amount = translator.value(key, key, table["so_far"], term.spec.unit)
                if not (isinstance(amount, Real) and isfinite(amount)):
                    raise ValueError(f"{key}: should be a finite number, not {amount!r}")
            rest[term.table] = {k: value for k, value in table.items() if k != "so_far"}
            told.append((term, float(amount)))
    return rest, told
