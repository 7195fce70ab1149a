"""From do-mpc's parameters and bounds to a checked solution, through QP solvers."""

from dataclasses import replace

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import ParametricQP, is_convex
from dmpc_koopman.qp.forms.scaling import Scaling, cost_size, scaling
from dmpc_koopman.qp.routes.prepared import PreparedQP, is_too_large_for_dense
from dmpc_koopman.qp.routes.relaxation import COST_IGNORED
from dmpc_koopman.qp.settings import QPSettings
from dmpc_koopman.qp.solution import Attempt
from dmpc_koopman.qp.solvers.base import Bounds, SolverUnavailable

_COST_DRIFT = 30.0  # the factor by which the cost may grow or shrink before it is scaled anew
# Tolerances that PIQP reaches on hard problems too, and that still pass the optimality check.
_SURE_PIQP = {"piqp": {"eps_abs": 1e-8, "eps_duality_gap_abs": 1e-8, "eps_duality_gap_rel": 1e-9}}


class QPRoute:
    """Keeps the QP well scaled for the parameters' real values, and a second solver at hand."""

    def __init__(
        self, qp: ParametricQP, layout: Layout, settings: QPSettings, p: Array, bounds: Bounds
    ) -> None:
        self._qp, self._layout, self._settings = qp, layout, settings
        self._p, self._bounds = p, bounds
        unscaled = Scaling(np.ones(len(bounds.lower)), 1.0)
        self._first = self._prepared(settings, self._scaling(p) or unscaled)
        self._second: PreparedQP | None = None
        self._cost_size: float | None = None  # unknown until a step brings the real parameters

    def __reduce__(self) -> tuple:
        """Solvers cannot be copied, so a copy builds its own."""
        return type(self), (self._qp, self._layout, self._settings, self._p, self._bounds)

    @property
    def form(self) -> str:
        return self._first.form

    @property
    def solver(self) -> str:
        return self._first.solver

    @property
    def matrices_vary(self) -> bool:
        return len(self._qp.in_matrices) > 0

    def set_bounds(self, bounds: Bounds) -> None:
        self._first.set_bounds(bounds)
        self._bounds, self._second = bounds, None

    def solve(self, p: Array) -> Attempt:
        """Scale anew if the cost has changed its size, or if the present units fail."""
        if self._cost_size is None or self._cost_has_drifted(p):
            self._rescale(p)
        attempt = self._first.solve(p)
        return self._first.solve(p) if not attempt.solution and self._rescale(p) else attempt

    def solve_again(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: with a solver of another kind, if there is one."""
        second = self._stand_by()
        return second.solve(p) if second else None

    def solve_relaxed(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        attempt = self._first.solve_relaxed(p)
        if attempt and (attempt.solution is None or attempt.message == COST_IGNORED):
            second = self._stand_by()
            again = second and second.solve_relaxed(p)
            return again if again and again.solution else attempt
        return attempt

    def _stand_by(self) -> PreparedQP | None:
        """An interior-point solver for an active-set one, and the reverse. None has integers."""
        if self._second is None and not self._layout.integers.any():
            solver, form = ("piqp", "auto") if self.solver != "piqp" else ("daqp", "condensed")
            if solver == "daqp" and is_too_large_for_dense(self._layout):
                solver, form = "highs", "sparse"
            options = _SURE_PIQP if solver == "piqp" else {}
            settings = replace(self._settings, solver=solver, solver_options=options, form=form)
            self._second = self._prepared(settings, self._first.scaling)
        return self._second

    def _prepared(self, settings: QPSettings, units: Scaling) -> PreparedQP:
        return PreparedQP(self._qp, self._layout, settings, self._p, self._bounds, units)

    def _scaling(self, p: Array) -> Scaling | None:
        (H, A), (q, b) = self._qp.matrices(p), self._qp.vectors(p)
        finite = all(np.isfinite(values).all() for values in (H.data, A.data, q, b))
        return scaling(H, A, q, b, self._bounds, self._layout) if finite else None

    def _rescale(self, p: Array) -> bool:
        """Returns whether the units changed."""
        if (units := self._scaling(p)) is None or not is_convex(H := self._qp.matrices(p)[0]):
            return False
        changed = not units.is_near(self._first.scaling)
        if changed:
            before, self._p = self._p, p
            try:
                self._first, self._second = self._prepared(self._settings, units), None
            except SolverUnavailable:  # another form may be too large for a licence
                self._p, changed = before, False
        self._curvatures = H.diagonal()
        self._cost_size = self._size_of_cost(p)
        return changed

    def _size_of_cost(self, p: Array) -> float:
        if self._qp.cost_varies:
            self._curvatures = self._qp.matrices(p)[0].diagonal()
        units, cost = self._first.scaling
        own, q = units[: len(self._curvatures)], self._qp.vectors(p)[0]
        return cost_size(self._curvatures * own**2 / cost, q * own / cost, self._layout)

    def _cost_has_drifted(self, p: Array) -> bool:
        if not (self._qp.cost_varies or self._qp.q_varies.any()):
            return False
        assert self._cost_size is not None
        ratio = self._size_of_cost(p) / self._cost_size
        return ratio > _COST_DRIFT or ratio < 1 / _COST_DRIFT
