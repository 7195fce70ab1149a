"""One scaled QP, reduced for one solver and kept ready to solve."""

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.condensing import Condensed
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import ParametricQP, is_convex
from dmpc_koopman.qp.forms.reduction import Reduction, signature
from dmpc_koopman.qp.forms.scaling import Scaling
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
from dmpc_koopman.qp.solvers.base import Bounds, Result, SolverUnavailable, Structure, dense

# Eliminating the states squares their amplification in the Hessian's condition number.
_MOST_AMPLIFICATION = 2e3
# Dense work grows with the cube of the horizon, and sparse work in proportion to it.
_MOST_DENSE_VARIABLES = 1200
_MOST_DEGENERATE_VARIABLES = 60  # without curvature, each takes DAQP several iterations


class PreparedQP:
    """Keeps the reduced QP and its solver in step with the parameters and bounds.

    What it takes and returns is in the problem's own units, and all within is scaled.

    Attributes:
        form: "condensed" or "sparse".
        solver: The name of the solver at work.
    """

    def __init__(
        self,
        qp: ParametricQP,
        layout: Layout,
        settings: QPSettings,
        p: Array,
        bounds: Bounds,
        scaling: Scaling,
    ) -> None:
        self._qp, self._layout, self._settings, self._p = qp.scaled(*scaling), layout, settings, p
        self.scaling, self._signature = scaling, b""
        self.set_bounds(bounds)

    def set_bounds(self, bounds: Bounds) -> None:
        self._bounds = bounds = self.scaling.of(bounds)
        if (current := signature(bounds, self._layout)) != self._signature:
            self._build()
            self._signature = current
        self._limits = self._condensed.reduction.limits(bounds)

    def solve(self, p: Array) -> Attempt:
        if complaint := self._update_matrices(p):
            return Attempt(None, complaint)
        if (vectors := self._vectors(p)) is None:
            return Attempt(None, "the state, a parameter or a term is not finite")
        return self._attempt(self._solve(*vectors), p)

    def solve_relaxed(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        if self._update_matrices(p) or (vectors := self._vectors(p)) is None:
            return None
        f, bounds = vectors
        units = self.scaling.units[self._condensed.reduction.kept]
        v = least_violation(self._condensed.M, bounds, self._elastic, units, self._structure)
        if v is None:
            return None
        wider, excess = widened(bounds, self._values(v), self._elastic)
        if not excess.any():
            return None
        result, violation = self._solve(f, wider), worst_violation(excess, self._limits, units)
        if violation and not result.success:
            result = Result(v, np.zeros(len(bounds.lower)), True, COST_IGNORED)
        return self._attempt(result, p)._replace(violation=violation)

    def _build(self) -> None:
        """Choose the form, and make a solver for it."""
        settings, layout = self._settings, self._layout
        chosen = backend(settings.solver)
        too_large = is_too_large_for_dense(layout)
        stays_sparse = settings.form == "auto" and (chosen.prefers_sparse or too_large)
        condensed = None if settings.form == "sparse" or stays_sparse else self._condense()
        if condensed and settings.form == "auto" and chosen.sparse_stand_in and _is_flat(condensed):
            condensed = None
        name = settings.solver if condensed else chosen.sparse_stand_in or settings.solver
        c = condensed or Condensed(self._reduce(False), *self._matrices())
        r = c.reduction
        structure = Structure(
            H=self._pattern(c.H),
            M=self._pattern(c.M),
            prices=r.prices,
            equalities=(self._bounds.lower == self._bounds.upper)[r.kept],
            integers=layout.integers[r.free],
            time_limit=settings.time_limit,
            options=settings.solver_options if name == settings.solver else {},
        )
        self._solver = backend(name).build(structure)  # if it refuses, the old one stays whole
        self._solver.set_matrices(c.H, c.M)
        self.form, self.solver = "condensed" if condensed else "sparse", name
        self._condensed, self._structure = c, structure
        self._elastic = layout.elastic(self._qp.A, self._bounds)[r.kept] & np.isinf(r.prices)
        self._limits = r.limits(self._bounds)

    def _reduce(self, eliminate: bool) -> Reduction:
        fold = eliminate and backend(self._settings.solver).soft
        q = self._qp.vectors(self._p)[0]
        return Reduction(self._qp, self._layout, self._bounds, q, eliminate, fold)

    def _matrices(self) -> tuple[sparse.csc_array, sparse.csc_array]:
        return self._qp.matrices(self._p)

    def _condense(self, reduction: Reduction | None = None) -> Condensed | None:
        """The condensed QP, unless the states cannot be eliminated soundly."""
        try:
            condensed = Condensed(reduction or self._reduce(True), *self._matrices())
        except (RuntimeError, ValueError):  # the dynamics are singular, or not square
            return None
        forced = self._settings.form == "condensed"
        return condensed if forced or condensed.amplification() < _MOST_AMPLIFICATION else None

    def _pattern(self, matrix: Array | sparse.csc_array) -> sparse.csc_array:
        if sparse.issparse(matrix):
            return matrix
        return sparse.csc_array((matrix != 0) | (len(self._qp.in_matrices) > 0), dtype=float)

    def _update_matrices(self, p: Array) -> str | None:
        """Follow the parameters that the matrices depend on. Returns what is wrong with them."""
        watched = self._qp.in_matrices
        if not len(watched) or np.array_equal(p[watched], self._p[watched]):
            return None
        H, A = self._qp.matrices(p)
        if not (np.isfinite(H.data).all() and np.isfinite(A.data).all()):
            return "a matrix of the problem is not finite"
        if self._qp.cost_varies and not is_convex(H):
            return "the cost is not convex for these parameters"
        before, self._p, reduction = self._p, p, self._condensed.reduction
        updated = Condensed(reduction, H, A) if self.form == "sparse" else self._condense(reduction)
        if updated:
            self._condensed = updated
            self._solver.set_matrices(updated.H, updated.M)
            return None
        try:
            self._build()
        except SolverUnavailable as error:  # the sparse form may be too large for a licence
            self._p = before
            return str(error)
        return None

    def _vectors(self, p: Array) -> tuple[Array, Bounds] | None:
        q, b = self._qp.vectors(p)
        if not np.isfinite(q.sum() + b.sum()):
            return None
        f, offset = self._condensed.vectors(q, b)
        return f, Bounds(self._limits.lower - offset, self._limits.upper - offset)

    def _values(self, v: Array) -> Array:
        return np.concatenate([v, self._condensed.M @ v])

    def _solve(self, f: Array, bounds: Bounds) -> Result:
        """The solver's answer, checked: some report success on a point that is no optimum."""
        result, c = self._solver.solve(f, bounds), self._condensed
        complaint = result.success and fault(c.H, c.M, f, bounds, self._structure, result)
        return Result.failure(complaint) if complaint else result

    def _attempt(self, result: Result, p: Array) -> Attempt:
        if not result.success:
            return Attempt(None, result.message)
        qp, c, bounds, plan = self._qp, self._condensed, self._bounds, self._layout.plan
        units, cost = self.scaling
        own = units[: c.reduction.size]
        solution = Solution(
            (c.reduction.spread(result.x, bounds) * own)[plan],
            lambda: c.variables(result.x, qp.vectors(p)[1], bounds) * own,
            lambda x: c.multipliers(result.multipliers, x / own, qp.vectors(p)[0]) * cost / units,
        )
        return Attempt(solution, result.message, result.iterations)


def is_too_large_for_dense(layout: Layout) -> bool:
    return bool((~layout.states & ~layout.slacks).sum() > _MOST_DENSE_VARIABLES)


def _is_flat(condensed: Condensed) -> bool:
    """Whether this is a large problem that is linear in some direction, and has few states.

    An interior-point solver then needs less time than an active-set one.
    """
    free, states = len(condensed.reduction.free), len(condensed.reduction.eliminated)
    if free <= _MOST_DEGENERATE_VARIABLES or states > 3 * free:
        return False
    H = dense(condensed.H)
    try:
        return bool(np.linalg.cholesky(H).diagonal().min() ** 2 < 1e-12 * H.diagonal().max())
    except np.linalg.LinAlgError:
        return True
