"""From do-mpc's parameters and bounds to a solution, through a QP solver."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array
from dmpc_koopman.qp.condensing import Condensed
from dmpc_koopman.qp.extraction import ParametricQP, is_convex
from dmpc_koopman.qp.layout import Layout
from dmpc_koopman.qp.reduction import Reduction, signature
from dmpc_koopman.qp.relaxation import COST_IGNORED, least_violation, widened, worst_violation
from dmpc_koopman.qp.settings import QPSettings
from dmpc_koopman.qp.solution import Attempt, Solution
from dmpc_koopman.qp.solvers import backend
from dmpc_koopman.qp.solvers.base import Bounds, Result, SolverUnavailable, Structure
from dmpc_koopman.qp.solvers.daqp import CYCLING

# Eliminating the states squares their amplification in the Hessian's condition number.
_MOST_AMPLIFICATION = 2e3
# Dense work grows with the cube of the horizon, and sparse work in proportion to it.
_MOST_DENSE_VARIABLES = 1200
# Solvers' tolerances are absolute, so a cost of any other size is weighted into this range.
_COST_SIZES = (1.0, 1e2)
_MOST_RESIDUAL = 1e-3  # of a hard limit, relative to its size, in an answer that is accepted


class QPRoute:
    """Keeps the reduced QP and its solver in step with the parameters and bounds.

    Attributes:
        form: "condensed" or "sparse".
        solver: The name of the solver at work.
    """

    _stand_in: "QPRoute | None"

    def __init__(
        self, qp: ParametricQP, layout: Layout, settings: QPSettings, p: Array, bounds: Bounds
    ) -> None:
        self._qp, self._layout, self._settings, self._p = qp, layout, settings, p
        self._signature = b""
        self.set_bounds(bounds)

    def __reduce__(self) -> tuple:
        """Solvers cannot be copied, so a copy builds its own."""
        return type(self), (self._qp, self._layout, self._settings, self._p, self._bounds)

    @property
    def matrices_vary(self) -> bool:
        return len(self._qp.in_matrices) > 0

    def set_bounds(self, bounds: Bounds) -> None:
        self._bounds, self._stand_in = bounds, None
        if (current := signature(bounds, self._layout)) != self._signature:
            self._build()
            self._signature = current
        self._limits = self._condensed.reduction.limits(bounds)

    def solve(self, p: Array) -> Attempt:
        if complaint := self._update_matrices(p):
            return Attempt(None, complaint)
        if (vectors := self._vectors(p)) is None:
            return Attempt(None, "the state, a parameter or a term is not finite")
        f, bounds = vectors
        attempt = self._attempt(self._solve(f, bounds), p)
        return self._second_opinion(p) if attempt.message == CYCLING else attempt

    def solve_relaxed(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        if self._update_matrices(p) or (vectors := self._vectors(p)) is None:
            return None
        f, bounds = vectors
        v = least_violation(self._condensed.M, bounds, self._elastic, self._structure)
        if v is None:
            return None
        wider, excess = widened(bounds, self._values(v), self._elastic)
        if not excess.any():
            return None
        result, violation = self._solve(f, wider), worst_violation(excess, self._limits)
        if violation and not result.success:
            result = Result(v, np.zeros(len(bounds.lower)), True, COST_IGNORED)
        return self._attempt(result, p)._replace(violation=violation)

    def _second_opinion(self, p: Array) -> Attempt:
        """An interior-point solver is not troubled by a degenerate vertex."""
        if self._stand_in is None:
            settings = replace(self._settings, solver="piqp", solver_options={})
            self._stand_in = QPRoute(self._qp, self._layout, settings, self._p, self._bounds)
        return self._stand_in.solve(p)

    def _build(self) -> None:
        """Choose the form, and make a solver for it."""
        settings, layout = self._settings, self._layout
        chosen = backend(settings.solver)
        too_large = (~layout.states & ~layout.slacks).sum() > _MOST_DENSE_VARIABLES
        stays_sparse = settings.form == "auto" and (chosen.prefers_sparse or too_large)
        condensed = None if settings.form == "sparse" or stays_sparse else self._condense()
        name = settings.solver if condensed else chosen.sparse_stand_in or settings.solver
        c = condensed or Condensed(self._reduce(False), *self._matrices())
        size = self._qp.cost_size(self._p, layout.slacks)
        weight, r = float(np.clip(size, *_COST_SIZES)) / size, c.reduction
        structure = Structure(
            H=self._pattern(c.H),
            M=self._pattern(c.M),
            prices=weight * r.prices,
            equalities=(self._bounds.lower == self._bounds.upper)[r.kept],
            integers=layout.integers[r.free],
            time_limit=settings.time_limit,
            options=settings.solver_options if name == settings.solver else {},
        )
        self._solver = backend(name).build(structure)  # if it refuses, the old one stays whole
        self._solver.set_matrices(weight * c.H, c.M)
        self.form, self.solver = "condensed" if condensed else "sparse", name
        self._condensed, self._structure, self._weight = c, structure, weight
        self._hard = np.isinf(r.prices)
        self._elastic = layout.elastic(self._qp.A, self._bounds)[r.kept] & self._hard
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
        return sparse.csc_array((matrix != 0) | self.matrices_vary, dtype=float)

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
            self._solver.set_matrices(self._weight * updated.H, updated.M)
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
        return self._weight * f, Bounds(self._limits.lower - offset, self._limits.upper - offset)

    def _values(self, v: Array) -> Array:
        return np.concatenate([v, self._condensed.M @ v])

    def _solve(self, f: Array, bounds: Bounds) -> Result:
        """The solver's answer, checked: some report success on a point that breaks a limit."""
        result = self._solver.solve(f, bounds)
        if not result.success:
            return result
        if not np.isfinite(result.x).all():
            return Result.failure("the solver's answer is not finite")
        values = self._values(result.x)
        excess = np.maximum(bounds.lower - values, values - bounds.upper)
        broken = (excess > _MOST_RESIDUAL * (1 + np.abs(values))) & self._hard
        return Result.failure("the solver's answer breaks a limit") if broken.any() else result

    def _attempt(self, result: Result, p: Array) -> Attempt:
        if not result.success:
            return Attempt(None, result.message)
        qp, c, bounds, plan = self._qp, self._condensed, self._bounds, self._layout.plan
        weight = self._weight
        solution = Solution(
            c.reduction.spread(result.x, bounds)[plan],
            lambda: c.variables(result.x, qp.vectors(p)[1], bounds),
            lambda x: c.multipliers(result.multipliers / weight, x, qp.vectors(p)[0]),
        )
        return Attempt(solution, result.message, result.iterations)
