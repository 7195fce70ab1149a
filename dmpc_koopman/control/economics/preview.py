"""A problem's quantities over the horizon."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.economics.updates import Updates
from dmpc_koopman.control.timeline import Time
from dmpc_koopman.problem.schedule import Schedule, at, over_steps
from dmpc_koopman.problem.signals import Disturbance, Input
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import quantities_of
from dmpc_koopman.problem.terms.base import Term, during
from dmpc_koopman.problem.terms.period_term import PeriodTerm


class Preview:
    """Stage k holds an input's quantities at step k, and an output's at step k + 1.

    Prices are those of step k, during which that output came about.

    Attributes:
        terms: With the updates.
        period_terms: Those among them that are on whole periods.
        columns: The (signal, quantity) of each column of ``table``.
        bounds: For some inputs, a lower and an upper one that narrow the study's limits.
        past: For each disturbance with a period, the times and readings of the last period.
    """

    def __init__(
        self, problem: Problem, terms: Sequence[Term], inputs: Sequence[str], typical: Array
    ) -> None:
        self._updates, self._lead, self.terms = Updates(problem), problem.lead, terms
        self.bounds: dict[str, Array] = {}
        self._shifts: dict[int, Array] = {}
        self.past: dict[str, deque[tuple[float, float]]] = {
            name: deque() for name, spec in problem.disturbances.items() if spec.period
        }
        self.columns = list(quantities_of(terms))
        self.readings: dict[str, float] = {}  # of the disturbances
        self._inputs, self._typical = inputs, dict(zip(inputs, typical, strict=True))
        self._step = problem.control.sample_time
        self._ahead = self._step * np.arange(problem.control.horizon + 1)
        self._fill()

    @property
    def specs(self) -> dict[str, Any]:
        """Each signal's table, with the updates."""
        return self._updates.specs

    @property
    def changes(self) -> dict[str, dict[str, Any]]:
        """All that ``update`` has changed, as JSON values."""
        return self._updates.changes

    @property
    def origin(self) -> datetime | None:
        """The date of time 0, if it is known."""
        return self._updates.origin

    def table(self, now: float) -> Array:
        """Every column at each stage."""
        for column, key, schedule, lead in self._schedules:
            self._table[:, column] = during(key, schedule, now + self._ahead, self._step, lead)
        table = self._table.copy() if self._shifts else self._table
        for column, shift in self._shifts.items():
            table[:, column] += shift
        return table

    def shift(self, name: str, key: str, amounts: Array) -> None:
        """Add an amount to a column at each stage. The last one holds for the rest."""
        rest = len(self._ahead) - len(amounts)
        self._shifts[self.columns.index((name, key))] = np.pad(amounts, (0, rest), mode="edge")

    def read(self, name: str, value: float, now: float) -> None:
        """Take a disturbance's reading. For NaN, that of a period ago or the forecast stands in."""
        if not np.isfinite(value):
            value = float(self._recalled(name, np.array([now]), now)[0])
        if not np.isfinite(value):
            if self.specs[name].forecast is not None:
                self.readings.pop(name, None)
            return
        self.readings[name] = value
        if (past := self.past.get(name)) is not None:
            while past and past[-1][0] >= now:  # the clock was set back
                past.pop()
            past.append((now, value))
            while past[0][0] < now - self.specs[name].period - self._step:
                past.popleft()

    @property
    def limits_vary(self) -> bool:
        """Whether the inputs' limits are, or ever were, more than the study's two numbers."""
        return self._limits_vary or any(name in self.changes for name in self._inputs)

    def input_limits(self, now: float) -> tuple[Array, Array]:
        """As (horizon, inputs). Pinned inputs and disturbances have equal limits."""
        times = now + self._ahead[:-1]
        lower, upper = zip(*(self.limits(name, times) for name in self._inputs), strict=True)
        return np.column_stack(lower), np.column_stack(upper)

    def limits(self, name: str, times: Array) -> tuple[Array, Array]:
        """Of an input or a disturbance, at steps from the present one on."""
        spec = self.specs[name]
        if isinstance(spec, Disturbance):
            expected = self.held(name) if spec.forecast is None else spec.forecast
            values = over_steps(expected, times, self._step)
            recalled = self._recalled(name, times, times[0])
            values = np.where(np.isnan(recalled), values, recalled)
            values[0] = self.readings.get(name, values[0])
            return values, values
        if spec.pinned is not None:
            return at(spec.pinned, times), at(spec.pinned, times)
        lower, upper = at(spec.min, times), at(spec.max, times)
        if name in self.bounds:
            lower, upper = np.clip(self.bounds[name][:, None], lower, upper)
        return lower, upper

    def held(self, name: str) -> float:
        """A disturbance's last reading, or else its typical value."""
        return self.readings.get(name, self._typical[name])

    def present(self, name: str, now: float) -> float:
        """A disturbance's reading, or else its forecast for now, or else NaN."""
        forecast = self.specs[name].forecast
        return self.readings.get(name, np.nan if forecast is None else float(at(forecast, now)))

    def update(self, name: str, changes: dict[str, Any], now: float) -> None:
        """Check the changes as a study file's are checked, and make all or none of them."""
        self._updates.add(name, changes, now)
        self._fill()

    def begin_step(self, time: Time | None, expected: float) -> float:
        """The time of the step in seconds, with which the latest updates are then lined up."""
        specs = self.specs
        try:
            return self._updates.settle(time, expected)
        finally:
            if self.specs is not specs:
                self._fill()

    def get_state(self) -> dict[str, Any]:
        return self._updates.get_state()

    def set_state(self, state: Mapping[str, Any]) -> None:
        self._updates.set_state(state)
        self._fill()

    def _fill(self) -> None:
        self.terms = [
            term if term.spec is (spec := self.specs[term.signal]) else replace(term, spec=spec)
            for term in self.terms
        ]
        self.period_terms = [term for term in self.terms if isinstance(term, PeriodTerm)]
        self._table, self._schedules = np.zeros((len(self._ahead), len(self.columns))), []
        for column, ((name, key), value) in enumerate(quantities_of(self.terms).items()):
            if isinstance(value, Schedule):
                self._schedules.append((column, key, value, self._lead(name)))
            else:
                self._table[:, column] = value
        self._limits_vary = not all(_has_plain_limits(self.specs[name]) for name in self._inputs)

    def _recalled(self, name: str, times: Array, now: float) -> Array:
        """The latest readings at the same point of the period, and NaN where there is none."""
        if not self.past.get(name):
            return np.full(len(times), np.nan)
        (then, values), period = np.transpose(self.past[name]), self.specs[name].period
        earlier = times - period * np.maximum(np.ceil((times - now) / period - 1e-9), 1)
        nearest = np.searchsorted((then[1:] + then[:-1]) / 2, earlier)
        return np.where(np.abs(then[nearest] - earlier) <= self._step, values[nearest], np.nan)


def _has_plain_limits(spec: Input | Disturbance) -> bool:
    if isinstance(spec, Disturbance):
        return False
    numbers = isinstance(spec.min, float) and isinstance(spec.max, float)
    return numbers and spec.pinned is None and spec.rate_limit is None
