"""One step of the economic problem, as the C code needs it."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca

from dmpc_koopman.control.economics.objective import row_name
from dmpc_koopman.problem.terms import by_signal, quantities_of
from dmpc_koopman.problem.terms.base import Term

_ROUNDING = 1e-9  # of two prices, by which their means over a step may differ though they are equal


class Row(NamedTuple):
    """``sign · (signal − limit) ≤ 0``, where signals count inputs, outputs and derived ones."""

    name: str
    signal: int
    sign: float
    price: float  # infinite for a hard limit, and 0 if the quantities decide it


class Stage:
    """The cost and the limits of one step, in terms of its inputs and the outputs after it.

    Args:
        outputs: The model's, and then the derived signals.

    Attributes:
        quantities: Those that may change, by signal and key.
        curvatures: The cost's second derivative by each signal. It has no mixed ones.
        prices_vary: Whether the price of any limit depends on the quantities.
    """

    def __init__(self, terms: Sequence[Term], inputs: list[str], outputs: list[str]) -> None:
        self.quantities, names = quantities_of(terms), [*inputs, *outputs]
        self._u, self._y = ca.SX.sym("u", len(inputs)), ca.SX.sym("y", len(outputs))
        self._q = ca.SX.sym("quantities", len(self.quantities))
        self._signals = ca.vertcat(self._u, self._y)
        given = by_signal(dict(zip(self.quantities, ca.vertsplit(self._q), strict=True)))
        self._cost = self._turnover = ca.SX(0)
        self._excesses, self.limits, prices = [], [], []
        for term in terms:
            place, own = names.index(term.signal), given[term.signal]
            cost = term.cost(self._signals[place], own)
            self._cost = self._cost + cost
            self._turnover = self._turnover + ca.fabs(cost)
            for limit in term.limits(own):
                name = row_name(term.signal, limit.key)
                self._excesses.append(limit.excess(self._signals[place]))
                prices.append(price := ca.SX(limit.price))
                fixed = float(price) if price.is_constant() else 0.0
                self.limits.append(Row(name, place, float(limit.sign), fixed))
        self._prices, self.prices_vary = prices, not all(price.is_constant() for price in prices)
        self.move_costs = [sum(t.move_cost for t in terms if t.signal == name) for name in inputs]
        self.curvatures = ca.evalf(ca.hessian(self._cost, self._signals)[0]).full().diagonal()

    def functions(self) -> list[ca.Function]:
        return [self._stage(), self._limit_prices()] if self.prices_vary else [self._stage()]

    def _limit_prices(self) -> ca.Function:
        """The cost is convex if none is negative. A NAN spreads to those that depend on it."""
        prices = []
        for price in self._prices:
            parts = ca.dot(ca.fabs(ca.gradient(price, self._q)), ca.fabs(self._q))
            prices.append(price * (ca.fabs(price) > _ROUNDING * parts))
        return ca.Function("prices", [self._q], [ca.vertcat(*prices)], ["quantities"], ["prices"])

    def _stage(self) -> ca.Function:
        gradient, excesses = ca.gradient(self._cost, self._signals), ca.vertcat(*self._excesses, 0)
        return ca.Function(
            "stage",
            [self._u, self._y, self._q],
            [self._cost, self._turnover, gradient, excesses],
            ["u", "y", "quantities"],
            ["cost", "turnover", "gradient", "excess"],
        )
