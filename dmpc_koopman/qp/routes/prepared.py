"""One scaled QP, reduced for one solver and kept ready to solve."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.forms.condensing import Condensed
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import QP, ParametricQP, is_convex
from dmpc_koopman.qp.forms.reduction import signature
from dmpc_koopman.qp.forms.scaling import Converter, Scaling
from dmpc_koopman.qp.routes.choice import MOST_AMPLIFICATION, choose
from dmpc_koopman.qp.routes.optimality import fault
from dmpc_koopman.qp.routes.relaxation import (
    COST_IGNORED,
    least_violation,
    widened,
    worst_violation,
)
from dmpc_koopman.qp.settings import QPSettings
from dmpc_koopman.qp.solution import Attempt, Solution
from dmpc_koopman.qp.solvers import backend
from dmpc_koopman.qp.solvers.base import Bounds, Result, SolverUnavailable, Structure
from dmpc_koopman.qp.solvers.daqp_screened import ScreenedDAQP


class PreparedQP:
    """Keeps the reduced QP and its solver in step with the coefficients and bounds.

    What it takes and returns is in the problem's own units, and all within is scaled.

    Attributes:
        form: "condensed" or "sparse".
        solver: The name of the solver at work.
    """

    _condensed: Condensed
    _structure: Structure

    def __init__(
        self,
        problem: ParametricQP,
        layout: Layout,
        settings: QPSettings,
        qp: QP,
        bounds: Bounds,
        scaling: Scaling,
    ) -> None:
        self._problem, self._layout, self._settings, self._qp = problem, layout, settings, qp
        self.scaling, self._scaled, self._signature = scaling, Converter(qp, scaling), b""
        self.set_bounds(bounds)

    @property
    def wants_start(self) -> bool:
        """Whether another solver should go first, because a cold start would be slow."""
        return isinstance(self._solver, ScreenedDAQP) and self._solver.wants_start

    def set_bounds(self, bounds: Bounds) -> None:
        self._bounds = bounds = self.scaling.of(bounds)
        if (current := signature(bounds, self._layout)) != self._signature:
            self._build(self._qp)
            self._signature = current
        self._limits = self._condensed.reduction.limits(bounds)

    def start_from(self, solution: Solution) -> None:
        """Take the active set of another solver's solution as the next warm start."""
        if isinstance(self._solver, ScreenedDAQP):
            (units, cost), r = self.scaling, self._condensed.reduction
            x = solution.x
            values = np.concatenate([x, self._qp.A @ x + self._qp.b])
            values[r.size + r.softened] += x[r.folded]
            self._solver.start_from(
                (values / units)[r.kept],
                (solution.multipliers * units / cost)[r.kept],
                self._limits,
            )

    def solve(self, qp: QP) -> Attempt:
        if complaint := self.follow(qp):
            return Attempt(None, complaint)
        f, bounds = self._vectors()
        if not (result := self._solve(f, bounds)).success:
            return self._attempt(result)
        force = max(np.abs(f).max(), np.abs(result.multipliers).max())
        return self._attempt(result)._replace(force=float(force))

    def solve_relaxed(self, qp: QP) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        if self.follow(qp):
            return None
        f, bounds = self._vectors()
        units = self.scaling.units[self._condensed.reduction.kept]
        M = self._condensed.M

        def least(limits: Bounds, elastic: Mask) -> Array | None:
            v = least_violation(M, limits, elastic, units, self._structure)
            return None if v is None else np.concatenate([v, M @ v])

        if (found := widened(bounds, self._elastic, least)) is None:
            return None
        wider, values, excess = found
        if not excess.any():
            return None
        result, violation = self._solve(f, wider), worst_violation(excess, self._limits, units)
        if violation and not result.success:
            result = Result(values[: len(f)], np.zeros(len(bounds.lower)), True, COST_IGNORED)
        return self._attempt(result)._replace(violation=violation)

    def follow(self, qp: QP) -> str | None:
        """Take new coefficients, unless something is wrong with them, which is returned."""
        if qp.A is not self._qp.A and (complaint := self._follow_matrices(qp)):
            return complaint
        finite = np.isfinite(qp.q.sum() + qp.b.sum())
        self._qp = qp if finite else self._qp._replace(H=qp.H, A=qp.A)
        return None if finite else "the state, a parameter or a term is not finite"

    def _follow_matrices(self, qp: QP) -> str | None:
        if not np.isfinite(qp.H.data.sum() + qp.A.data.sum()):
            return "a matrix of the problem is not finite"
        if self._problem.cost_varies and not is_convex(qp.H):
            return "the cost is not convex for these parameters"
        try:
            if (updated := self._recondensed(qp)) is None:
                self._build(qp._replace(q=self._qp.q))
            elif self.form == "sparse" and not self._has_pattern_of(updated):
                self._hand_over(updated, self.solver, self._structure)
            else:
                self._condensed = updated
                self._solver.set_matrices(updated.H, updated.M)
        except SolverUnavailable as error:  # the sparse form may be too large for a licence
            return str(error)
        return None

    def _recondensed(self, qp: QP) -> Condensed | None:
        """None if the present form does not suit the new matrices."""
        try:
            with np.errstate(all="ignore"):
                updated = self._condensed.with_matrices(*self._scaled.matrices(qp))
                forced = self._settings.form == "condensed"
                return updated if forced or updated.amplification() < MOST_AMPLIFICATION else None
        except RuntimeError:  # the dynamics are singular
            return None

    def _has_pattern_of(self, condensed: Condensed) -> bool:
        return all(
            np.array_equal(new.indptr, old.indptr) and np.array_equal(new.indices, old.indices)
            for new, old in ((condensed.H, self._structure.H), (condensed.M, self._structure.M))
        )

    def _build(self, qp: QP) -> None:
        """Choose the form, and make a solver for it."""
        problem, settings = self._problem, self._settings
        layout, bounds = self._layout, self._bounds
        matrices, q = self._scaled.matrices(qp), self._scaled.vectors(qp)[0]
        condensed, form, name = choose(problem, layout, settings, bounds, matrices, q)
        r = condensed.reduction
        structure = Structure(
            H=condensed.H,
            M=condensed.M,
            prices=r.prices,
            equalities=(bounds.lower == bounds.upper)[r.kept],
            integers=layout.integers[r.free],
            slacks=layout.slacks[r.free],
            varies=problem.matrices_vary,
            staged=form == "sparse" and layout.is_chain,
            time_limit=settings.time_limit,
            options=settings.solver_options if name == settings.solver else {},
        )
        self._hand_over(condensed, name, structure)
        self.form, self.solver, self._limits = form, name, r.limits(bounds)
        ranks = layout.ranked(layout.elastic(problem.A, bounds))
        self._elastic = [rank[r.kept] & np.isinf(r.prices) for rank in ranks]

    def _hand_over(self, condensed: Condensed, solver: str, structure: Structure) -> None:
        structure = replace(structure, H=self._pattern(condensed.H), M=self._pattern(condensed.M))
        self._solver = backend(solver).build(structure)  # if it refuses, the old one stays whole
        self._solver.set_matrices(condensed.H, condensed.M)
        self._condensed, self._structure = condensed, structure

    def _pattern(self, matrix: Any) -> sparse.csc_array:
        if sparse.issparse(matrix):
            return matrix
        return sparse.csc_array((matrix != 0) | self._problem.matrices_vary, dtype=float)

    def _vectors(self) -> tuple[Array, Bounds]:
        f, offset = self._condensed.vectors(*self._scaled.vectors(self._qp), self._bounds)
        return f, Bounds(self._limits.lower - offset, self._limits.upper - offset)

    def _solve(self, f: Array, bounds: Bounds) -> Result:
        """The solver's answer, checked: some report success on a point that is no optimum."""
        result, c, structure = self._solver.solve(f, bounds), self._condensed, self._structure
        if not result.success:
            return result
        continuous = not structure.integers.any()
        complaint = fault(c.H, c.M, f, bounds, structure.prices, result, continuous)
        return Result.failure(complaint) if complaint else result

    def _attempt(self, result: Result) -> Attempt:
        if not result.success:
            return Attempt(None, result.message)
        c, bounds, plan = self._condensed, self._bounds, self._layout.plan
        (units, cost), (q, b) = self.scaling, self._scaled.vectors(self._qp)
        own = units[: c.reduction.size]
        solution = Solution(
            (c.reduction.spread(result.x, bounds) * own)[plan],
            lambda: c.variables(result.x, b, bounds) * own,
            lambda x: c.multipliers(result.multipliers, x / own, q) * cost / units,
        )
        return Attempt(solution, result.message, result.iterations)
