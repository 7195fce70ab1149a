"""From do-mpc's parameters and bounds to a solution, through do-mpc's own NLP solver."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import pattern_of
from dmpc_koopman.qp.routes.relaxation import COST_IGNORED, widened, worst_violation
from dmpc_koopman.qp.solution import Attempt, Solution
from dmpc_koopman.qp.solvers.base import Bounds

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


class NLPRoute:
    """Calls IPOPT as do-mpc does, behind the same interface as ``QPRoute``."""

    form, solver, matrices_vary = "sparse", "ipopt", False

    def __init__(
        self,
        solver: ca.Function,
        nlp: dict,
        layout: Layout,
        guess: Callable[[], Array],
        bounds: Bounds,
    ) -> None:
        self._solver, self._nlp, self._layout, self._guess = solver, nlp, layout, guess
        self._size = len(layout.states)
        self._bounds = bounds
        self._warm: dict[str, Any] = {}
        self._start = np.zeros(self._size)

    def set_bounds(self, bounds: Bounds) -> None:
        self._bounds = bounds

    def solve(self, p: Array) -> Attempt:
        guess = self._guess()  # unknown in places after a fallback
        self._start = np.where(np.isfinite(guess), guess, self._start)
        return self._solve(p, self._bounds, self._start)

    def solve_again(self, p: Array) -> None:
        """No other solver takes a nonlinear problem."""

    def solve_relaxed(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        if not np.isfinite(p).all():
            return None
        elastic = self._layout.elastic(self._jacobian_pattern, self._bounds)
        give = np.where(elastic, np.inf, 0)
        answer = self._least_violation(
            x0=np.concatenate([self._start, np.zeros(2 * len(give))]),
            p=p,
            lbx=np.repeat([-np.inf, 0], [self._size, 2 * len(give)]),
            ubx=np.concatenate([np.full(self._size, np.inf), give, give]),
            lbg=self._bounds.lower,
            ubg=self._bounds.upper,
        )
        if not self._least_violation.stats()["success"]:
            return None
        x, raised, lowered = np.split(answer["x"].full().ravel(), [self._size, -len(give)])
        values = answer["g"].full().ravel() - raised + lowered
        wider, excess = widened(self._bounds, values, elastic)
        if excess.max() < 1e-7:
            return None
        attempt, violation = self._solve(p, wider, x), worst_violation(excess, self._bounds)
        if violation and attempt.solution is None:
            attempt = Attempt(self._solution(x, np.zeros(len(give))), COST_IGNORED)
        return attempt._replace(violation=violation)

    def _solve(self, p: Array, bounds: Bounds, guess: Array) -> Attempt:
        n, (lower, upper) = self._size, bounds
        limits = {"lbx": lower[:n], "ubx": upper[:n], "lbg": lower[n:], "ubg": upper[n:]}
        answer = self._solver(x0=guess, p=p, **limits, **self._warm)
        stats, self._warm = self._solver.stats(), {}
        if not stats["success"]:
            return Attempt(None, stats["return_status"])
        self._warm = {"lam_x0": answer["lam_x"], "lam_g0": answer["lam_g"]}
        multipliers = ca.vertcat(*self._warm.values()).full().ravel()
        solution = self._solution(answer["x"].full().ravel(), multipliers)
        return Attempt(solution, stats["return_status"], stats.get("iter_count", 0))

    def _solution(self, x: Array, multipliers: Array) -> Solution:
        return Solution(x[self._layout.plan], lambda: x, lambda _: multipliers)

    @cached_property
    def _jacobian_pattern(self) -> Any:
        return pattern_of(ca.jacobian_sparsity(self._nlp["g"], self._nlp["x"]))

    @cached_property
    def _least_violation(self) -> ca.Function:
        x, limited = self._nlp["x"], ca.vertcat(self._nlp["x"], self._nlp["g"])
        raised, lowered = (type(x).sym(name, limited.numel()) for name in ("raised", "lowered"))
        problem = {
            "x": ca.vertcat(x, raised, lowered),
            "p": self._nlp["p"],
            "f": ca.sum1(raised + lowered),
            "g": limited + raised - lowered,
        }
        return ca.nlpsol("least_violation", "ipopt", problem, QUIET)
