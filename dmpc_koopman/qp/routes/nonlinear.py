"""From do-mpc's parameters and bounds to a solution, through do-mpc's own NLP solver."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.scaling import Scaling
from dmpc_koopman.qp.routes.local import LocalQP
from dmpc_koopman.qp.routes.relaxation import COST_IGNORED, widened, worst_violation
from dmpc_koopman.qp.solution import Attempt, Check, Solution
from dmpc_koopman.qp.solvers.base import Bounds, Result
from dmpc_koopman.qp.sparsity import pattern_of

QUIET = {"ipopt.print_level": 0, "ipopt.sb": "yes", "print_time": False}


class NLPRoute:
    """Calls IPOPT as do-mpc does, behind the same interface as ``QPRoute``.

    If its answer fails the optimality check, IPOPT tries again in units near 1.
    """

    form, solver, matrices_vary = "sparse", "ipopt", False

    def __init__(
        self,
        solver: ca.Function,
        nlp: dict,
        options: dict[str, Any],
        layout: Layout,
        guess: Callable[[], Array],
        bounds: Bounds,
        checks: Sequence[Check] = (),
    ) -> None:
        self.checks = checks
        self._solver, self._nlp, self._options = solver, nlp, options
        self._layout, self._guess, self._bounds = layout, guess, bounds
        self._size = len(layout.states)
        self._local = None if layout.integers.any() else LocalQP(solver, nlp, layout)
        self._units: Scaling | None = None  # for the check
        self._multipliers = np.zeros(len(bounds.lower))
        self._start = np.zeros(self._size)

    def set_bounds(self, bounds: Bounds) -> None:
        self._bounds = bounds

    def solve(self, p: Array) -> Attempt:
        if np.isfinite(guess := self._guess()).all():  # it is not after a fallback
            self._start = guess
        return self._solve(p, self._bounds, self._start)

    def solve_again(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: in units near 1."""
        if self._local is None or not np.isfinite(p).all():
            return None
        if (units := self._local.units(self._start, p, self._bounds)) is None:
            return None
        return self._solve(p, self._bounds, self._start, units)

    def solve_relaxed(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        if not np.isfinite(p).all():
            return None
        ranks = self._layout.ranked(self._layout.elastic(self._jacobian_pattern, self._bounds))
        if (found := widened(self._bounds, ranks, partial(self._least_violating, p))) is None:
            return None
        wider, values, excess = found
        if excess.max() < 1e-7:
            return None
        x = values[: self._size]
        attempt, violation = self._solve(p, wider, x), worst_violation(excess, self._bounds)
        if violation and attempt.solution is None:
            attempt = Attempt(self._solution(x, np.zeros(len(values))), COST_IGNORED)
        return attempt._replace(violation=violation)

    def _least_violating(self, p: Array, bounds: Bounds, elastic: Mask) -> Array | None:
        """The variables and the constraints' values."""
        give = np.where(elastic, np.inf, 0)
        answer = self._least_violation(
            x0=np.concatenate([self._start, np.zeros(2 * len(give))]),
            p=p,
            lbx=np.repeat([-np.inf, 0], [self._size, 2 * len(give)]),
            ubx=np.concatenate([np.full(self._size, np.inf), give, give]),
            lbg=bounds.lower,
            ubg=bounds.upper,
        )
        if not self._least_violation.stats()["success"]:
            return None
        _, raised, lowered = np.split(answer["x"].full().ravel(), [self._size, -len(give)])
        return answer["g"].full().ravel() - raised + lowered

    def _solve(
        self, p: Array, bounds: Bounds, guess: Array, units: Scaling | None = None
    ) -> Attempt:
        result = self._call(p, bounds, guess, units)
        if not result.success:
            return Attempt(None, result.message)
        optimal = self._is_optimal(result, p, bounds)
        if not optimal and self._units:
            again = self._call(p, bounds, result.x, self._units)
            if optimal := again.success and self._is_optimal(again, p, bounds):
                result = again
        self._multipliers = result.multipliers
        solution = self._solution(result.x, result.multipliers)
        return Attempt(solution, result.message, result.iterations, converged=optimal)

    def _is_optimal(self, result: Result, p: Array, bounds: Bounds) -> bool:
        """With integer inputs there are no conditions to check."""
        if self._local is None:
            return True
        if self._units and self._local.is_optimal(result, p, bounds, self._units):
            return True
        self._units = self._local.units(result.x, p, bounds)
        return self._units is not None and self._local.is_optimal(result, p, bounds, self._units)

    def _call(self, p: Array, bounds: Bounds, guess: Array, scaling: Scaling | None) -> Result:
        n, solver = self._size, self._solver
        if scaling is None:
            scaling = Scaling(np.ones(len(bounds.lower)), 1.0)
        else:
            solver = self._scaled_solver
            p = np.concatenate([p, scaling.units, [scaling.cost]])
        (units, cost), (lower, upper) = scaling, scaling.of(bounds)
        limits = {"lbx": lower[:n], "ubx": upper[:n], "lbg": lower[n:], "ubg": upper[n:]}
        warm, self._multipliers = self._multipliers * units / cost, np.zeros(len(units))
        answer = solver(x0=guess / units[:n], p=p, **limits, lam_x0=warm[:n], lam_g0=warm[n:])
        stats = solver.stats()
        if not stats["success"]:
            return Result.failure(stats["return_status"])
        self._multipliers = (
            ca.vertcat(answer["lam_x"], answer["lam_g"]).full().ravel() * cost / units
        )
        x, iterations = answer["x"].full().ravel() * units[:n], stats.get("iter_count", 0)
        return Result(x, self._multipliers, True, stats["return_status"], iterations)

    def _solution(self, x: Array, multipliers: Array) -> Solution:
        return Solution(x[self._layout.plan], lambda: x, lambda _: multipliers)

    @cached_property
    def _jacobian_pattern(self) -> Any:
        return pattern_of(ca.jacobian_sparsity(self._nlp["g"], self._nlp["x"]))

    @cached_property
    def _scaled_solver(self) -> ca.Function:
        """The units of the variables, the constraints and the cost follow the parameters."""
        x, p, f, g = (self._nlp[key] for key in "xpfg")
        sizes = x.numel(), p.numel(), x.numel(), g.numel(), 1
        v, given, own, rows, cost = (type(x).sym("v", size) for size in sizes)
        f, g = ca.Function("problem", [x, p], [f, g])(v * own, given)
        scaled = {"x": v, "p": ca.vertcat(given, own, rows, cost), "f": f / cost, "g": g / rows}
        return ca.nlpsol("scaled", "ipopt", scaled, self._options)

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
