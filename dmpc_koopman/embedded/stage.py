"""One step of the economic problem, as ``state_economics`` states it for do-mpc too."""

from collections.abc import Mapping
from math import inf
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.economics.extrapolation import Guarded
from dmpc_koopman.control.economics.objective import state_economics
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.specification import Problem


class Limit(NamedTuple):
    """``sign · (signal − limit) ≤ 0``, where signals count the inputs and then the outputs."""

    name: str
    signal: int
    sign: float
    price: float  # infinite for a hard limit


class Statement:
    """The cost and the limits of one step, in terms of its inputs and the outputs after it.

    Attributes:
        columns: The (signal, key) of each quantity that may change.
        curvatures: The cost's second derivative by each signal. It has no mixed ones.
    """

    def __init__(self, problem: Problem, inputs: list[str], outputs: list[str]) -> None:
        self.columns = [
            (name, key)
            for name, spec in problem.signals.items()
            for key in spec.quantities()
            if not key.startswith("logged")
        ]
        self._u, self._y = ca.SX.sym("u", len(inputs)), ca.SX.sym("y", len(outputs))
        self._q = ca.SX.sym("quantities", len(self.columns))
        self._signals = ca.vertcat(self._u, self._y)
        values = dict(zip([*inputs, *outputs], ca.vertsplit(self._signals), strict=True))
        symbols = dict(zip(self.columns, ca.vertsplit(self._q), strict=True))
        stated = _Listener(values)
        state_economics(stated, problem, values, symbols | _logged_edges(problem, symbols))

        self._cost, self._excesses = stated.cost, ca.vertcat(ca.SX(0, 1), *stated.excesses)
        self._paid = ca.vertcat(*(symbols[n, "price"] * values[n] for n in problem.signals))
        self.move_costs = [float(stated.rterm_factor[name]) for name in inputs]
        self.curvatures = _constant(ca.hessian(self._cost, self._signals)[0]).diagonal()
        slopes = _constant(ca.jacobian(self._excesses, self._signals))
        self.limits = [
            Limit(name, int(np.flatnonzero(row).item()), float(row.sum()), price)
            for (name, price), row in zip(stated.prices.items(), slopes, strict=True)
        ]

    def function(self) -> ca.Function:
        turnover = self._cost + ca.sum1(ca.fabs(self._paid) - self._paid)
        gradient, excesses = ca.gradient(self._cost, self._signals), ca.vertcat(self._excesses, 0)
        return ca.Function(
            "stage",
            [self._u, self._y, self._q],
            [self._cost, turnover, gradient, excesses],
            ["u", "y", "quantities"],
            ["cost", "turnover", "gradient", "excess"],
        )


class _Listener:
    """Stands in for do-mpc's MPC, and keeps what it is told."""

    def __init__(self, inputs: Mapping[str, Any]) -> None:
        self.settings, self.model = SimpleNamespace(), SimpleNamespace(u=inputs)
        self.bounds: dict[Any, float] = {}
        self.rterm_factor: dict[str, float] = {}
        self.excesses: list[Any] = []
        self.prices: dict[str, float] = {}

    def set_nl_cons(
        self,
        name: str,
        expression: Any,
        ub: float,
        soft_constraint: bool = False,
        penalty_term_cons: float = inf,
    ) -> None:
        self.excesses.append(expression - ub)
        self.prices[name] = penalty_term_cons if soft_constraint else inf

    def set_objective(self, lterm: Any, mterm: Any) -> None:
        assert mterm.is_zero()
        self.cost = lterm

    def set_rterm(self) -> None:
        pass


def _logged_edges(
    problem: Problem, symbols: Mapping[tuple[str, str], Any]
) -> dict[tuple[str, str], Any]:
    """As ``Guarded`` has them: they make way for the setpoint and the soft limit beyond them."""
    edges = {}
    for name, spec in problem.signals.items():
        for sign, side in ((-1, "soft_max"), (1, "soft_min")):
            if isinstance(spec, Guarded) and spec.logged:
                wanted = [symbols[name, "setpoint"]] if spec.setpoint is not None else []
                for tier in spec.tiers(-sign)[:1]:
                    wanted.append(symbols.get((name, f"{side} 0"), float(at(tier.limit, 0))))
                furthest = ca.mmax(sign * ca.vertcat(spec.logged[sign > 0], *wanted))
                edges[name, f"logged {sign}"] = sign * (furthest + spec.margin)
    return edges


def _constant(expression: Any) -> Array:
    return ca.evalf(expression).full()
