"""Further terms that keep a plan from exploiting its model. They cost no real money.

They are soft limits with high prices, so they give way to the study's hard limits.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import casadi as ca
import numpy as np

from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.problem.schedule import at, every_value
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import terms_of
from dmpc_koopman.problem.terms.base import Given, Level, Limit, Term, is_money
from dmpc_koopman.problem.terms.limits import SIDES
from dmpc_koopman.problem.terms.period_term import PeriodTerm

_MARGIN, _NEAR = 0.05, 0.01  # of the logged range: added to each side, and counted as its end
# The prices for passing one by a signal's whole range, in all that a step can otherwise cost.
_RANGE_PRICE, _BACK_OFF_PRICE = 20.0, 1000.0


@dataclass(frozen=True)
class LoggedRange(Term):
    """Limits extrapolation. Each end makes way for the setpoint and a soft limit beyond it."""

    logged: tuple[float, float]
    worth: float  # of one unit

    def __post_init__(self) -> None:
        """Its price is fixed at the set-up, where the signal's can be updated."""
        if max(map(abs, every_value(self.spec.price))) > _RANGE_PRICE * self.worth / 4:
            warnings.warn(
                "this price is far above the study's, so stay_in_logged_range may no longer hold; "
                "give the study a price of the usual size",
                stacklevel=2,
            )

    def quantities(self) -> dict[str, Level]:
        wanted = {key: self.spec.stated().get(key) for key in ("setpoint", *SIDES)}
        return {f"{k} 0" if k in SIDES else k: v for k, v in wanted.items() if v is not None}

    def limits(self, given: Given) -> Iterator[Limit]:
        low, high = self.logged
        for sign, end, opposite in ((-1, low, "soft_max 0"), (1, high, "soft_min 0")):
            wanted = [sign * given[key] for key in ("setpoint", opposite) if key in given]
            edge = reduce(ca.fmax, wanted, sign * end) + _MARGIN * (high - low)
            yield Limit(f"logged {sign}", sign, sign * edge, _RANGE_PRICE * self.worth)

    def confines(self, value: float, time: float) -> bool:
        """Whether the value is at an end of the logged range, with room left to its own limits."""
        if not at(self.spec.min, time) < value < at(self.spec.max, time):
            return False
        given = {key: float(at(level, time)) for key, level in self.quantities().items()}
        tolerance = _NEAR * (self.logged[1] - self.logged[0])
        return any(abs(limit.excess(value)) <= tolerance for limit in self.limits(given))


@dataclass(frozen=True)
class BackOff(Term):
    """A copy of the first limit on each side, which is moved in to hold it with a probability."""

    worth: float  # of one unit

    def quantities(self) -> dict[str, Level]:
        limits = {back_off_key(sign): self.spec.first_limit(sign) for sign in (-1, 1)}
        return {key: limit for key, limit in limits.items() if limit is not None}

    def limits(self, given: Given) -> Iterator[Limit]:
        for sign in (-1, 1):
            if (key := back_off_key(sign)) in given:
                yield Limit(key, sign, given[key], _BACK_OFF_PRICE * self.worth)


def back_off_key(sign: int) -> str:
    return f"back-off {sign}"


def safeguarded(problem: Problem, model: PredictionModel) -> list[Term]:
    """The problem's terms, each signal's followed by the safeguards that it asks for."""
    spans = problem.with_derived_sizes({n: _span(n, problem, model) for n in problem.named})
    stake = sum(_stake(term, spans[term.signal]) for term in problem.terms) or 1
    terms = []
    for name, spec in problem.signals.items():
        terms += terms_of(name, spec)
        if problem.control.stay_in_logged_range and name in model.logged:
            terms.append(LoggedRange(name, spec, model.logged[name], stake / spans[name]))
        if getattr(spec, "probability", None):
            terms.append(BackOff(name, spec, stake / spans[name]))
    return terms


def _span(name: str, problem: Problem, model: PredictionModel) -> float:
    if name in problem.disturbances:
        return np.inf
    low, high = model.logged.get(name) or problem.signals[name].widest
    if 0 < high - low < np.inf:
        return high - low
    return 4 * float(model.output_sizes[model.outputs.index(name)]) if name in model.outputs else 1


def _stake(term: Term, span: float) -> float:
    """What it can cost to move the signal over its range. Soft limits count over its margin."""
    if isinstance(term, PeriodTerm):
        return span * term.unit_cost
    dearest = {
        key: max(map(abs, every_value(value))) if is_money(key) else 0.0
        for key, value in term.quantities().items()
    }
    slopes = sum(abs(limit.price) for limit in term.limits(dearest) if not limit.is_hard)
    return term.cost(span, dearest) + term.move_cost * span**2 + _MARGIN * slopes * span
