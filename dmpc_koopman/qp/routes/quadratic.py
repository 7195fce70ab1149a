"""From do-mpc's parameters and bounds to a checked solution, through QP solvers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import QP, ParametricQP, is_convex
from dmpc_koopman.qp.forms.scaling import Scaling, cost_unit, fitted_to_maxima, scaling
from dmpc_koopman.qp.routes.choice import is_too_large_for_dense
from dmpc_koopman.qp.routes.prepared import PreparedQP
from dmpc_koopman.qp.routes.relaxation import COST_IGNORED
from dmpc_koopman.qp.routes.stale_scaling import Fading
from dmpc_koopman.qp.settings import QPSettings
from dmpc_koopman.qp.solution import Attempt, Check
from dmpc_koopman.qp.solvers.base import Bounds, SolverUnavailable

_COST_DRIFT = 30.0  # the factor by which the cost may grow or shrink before it is scaled anew
_SHRUNK = 1e3
_LONGEST_PAUSE = 50  # steps


class QPRoute:
    """Keeps the QP well scaled for the parameters' real values, and a second solver at hand."""

    _qp: QP  # the coefficients that the units were chosen for
    _second: PreparedQP | None

    def __init__(
        self,
        problem: ParametricQP,
        layout: Layout,
        settings: QPSettings,
        qp: QP,
        bounds: Bounds,
        checks: Sequence[Check] = (),
    ) -> None:
        self.checks = checks
        self._problem, self._layout = problem, layout
        self._settings, self._bounds = settings, bounds
        self._given_up = self._pause = 0
        self._fading = Fading(layout.dynamics(bounds))
        unscaled = Scaling(np.ones(len(bounds.lower)), 1.0)
        self._prepare(qp, scaling(qp, bounds, layout) if qp.is_finite() else unscaled)
        self._cost_unit: float | None = None  # unknown until a step brings the real parameters

    def __reduce__(self) -> tuple:
        """Solvers cannot be copied, so a copy builds its own."""
        stated = self._problem, self._layout, self._settings
        return type(self), (*stated, self._qp, self._bounds, self.checks)

    @property
    def form(self) -> str:
        return self._first.form

    @property
    def solver(self) -> str:
        return self._first.solver

    @property
    def scaling(self) -> Scaling:
        return self._first.scaling

    @property
    def matrices_vary(self) -> bool:
        return self._problem.matrices_vary

    def set_bounds(self, bounds: Bounds) -> None:
        self._first.set_bounds(bounds)
        self._bounds = bounds
        if self._second:
            self._second.set_bounds(bounds)

    def solve(self, p: Array) -> Attempt:
        """Scale anew if the cost or the state has changed its size, or if the units fail."""
        qp = self._problem(p)
        if self._cost_unit is None or self._cost_has_drifted(qp) or self._maxima_have_drifted(qp):
            self._rescale(qp)
        attempt = self._solve(qp)
        is_sound = attempt.solution and not self._fading.has_faded(qp, self.scaling, attempt.force)
        if not is_sound and self._rescale(qp):
            attempt = self._solve(qp)
        if not attempt.solution and "infeasible" not in attempt.message and self._widen(qp):
            attempt = self._solve(qp)
        self._fading.note(qp, self.scaling, attempt.force)
        return attempt

    def solve_again(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: with a solver of another kind, if there is one.

        A degenerate LP can defeat both, and then goes to the simplex method.
        """
        qp, second = self._problem(p), self._stand_by()
        attempt = second.solve(qp) if second else None
        is_settled = not attempt or attempt.solution or "infeasible" in attempt.message
        if is_settled or qp.H.data.any() or not qp.is_finite():
            return attempt
        settings = replace(self._settings, solver="highs", solver_options={}, form="sparse")
        simplex = self._prepared(settings, qp, self._first.scaling).solve(qp)
        return simplex if simplex.solution else attempt

    def solve_relaxed(self, p: Array) -> Attempt | None:
        """After ``solve`` has failed: the optimum among the plans that violate the least."""
        qp = self._problem(p)
        if self._first.wants_start and (second := self._stand_by()):
            attempt = second.solve_relaxed(qp)
            if attempt is None or _is_whole(attempt):
                return attempt
        attempt = self._first.solve_relaxed(qp)
        if attempt and not _is_whole(attempt) and (second := self._stand_by()):
            again = second.solve_relaxed(qp)
            return again if again and again.solution else attempt
        return attempt

    def _solve(self, qp: QP) -> Attempt:
        """A large active set is found sooner by an interior-point solve than limit by limit.

        If it moves far at step after step, the interior-point solver is left to it for longer.
        """
        first = self._first
        if not first.wants_start:
            attempt = first.solve(qp)
            if attempt.solution or not first.wants_start:
                self._given_up = 0
                return attempt
            self._given_up += 1
            self._pause = min(2**self._given_up - 2, _LONGEST_PAUSE)
        if second := self._stand_by():
            attempt = second.solve(qp)
            self._pause -= 1
            if attempt.solution and self._pause < 0 and not first.follow(qp):
                first.start_from(attempt.solution)
            if attempt.solution or "infeasible" in attempt.message:
                return attempt
        return first.solve(qp)

    def _stand_by(self) -> PreparedQP | None:
        """An interior-point solver for an active-set one, and the reverse. None has integers."""
        if self._second is None and not self._layout.integers.any():
            solver, form = ("piqp", "auto") if self.solver != "piqp" else ("daqp", "condensed")
            too_large = is_too_large_for_dense(self._problem, self._layout, self._bounds)
            if solver == "daqp" and too_large:
                solver, form = "highs", "sparse"
            settings = replace(self._settings, solver=solver, solver_options={}, form=form)
            self._second = self._prepared(settings, self._qp, self._first.scaling)
        return self._second

    def _prepare(self, qp: QP, units: Scaling) -> None:
        self._first = self._prepared(self._settings, qp, units)
        self._second, self._qp = None, qp
        if self._first.wants_start:
            self._stand_by()

    def _prepared(self, settings: QPSettings, qp: QP, units: Scaling) -> PreparedQP:
        return PreparedQP(self._problem, self._layout, settings, qp, self._bounds, units)

    def _rescale(self, qp: QP) -> bool:
        """Returns whether the units changed."""
        if not (qp.is_finite() and is_convex(qp.H)):
            return False
        units = scaling(self._fading.review(qp), self._bounds, self._layout)
        # A state's unit follows its present value, which may be small by chance.
        of_states = np.append(self._layout.states, self._layout.dynamics(self._bounds))
        changed = not units.is_near(self._first.scaling, loosely=of_states)
        if changed:
            try:
                self._prepare(qp, units)
            except SolverUnavailable:  # another form may be too large for a licence
                changed = False
        self._cost_unit = cost_unit(qp, self._first.scaling.units, self._layout)
        return changed

    def _widen(self, qp: QP) -> bool:
        """Scale without the present state, if its being near zero has shrunk the inputs' units."""
        if not (qp.is_finite() and is_convex(qp.H)):
            return False
        b, plan = qp.b.copy(), self._layout.plan
        b[: len(self._layout.initial)] = 0
        units = scaling(qp._replace(b=b), self._bounds, self._layout)
        if not (units.units[plan] > _SHRUNK * self._first.scaling.units[plan]).any():
            return False
        self._prepare(qp, units)
        self._cost_unit = units.cost
        return True

    def _cost_has_drifted(self, qp: QP) -> bool:
        if not (self._problem.cost_varies or self._problem.q_varies.any()):
            return False
        assert self._cost_unit is not None
        ratio = cost_unit(qp, self._first.scaling.units, self._layout) / self._cost_unit
        return not 1 / _COST_DRIFT < ratio < _COST_DRIFT

    def _maxima_have_drifted(self, qp: QP) -> bool:
        """A price inside a maximum changes the size of its rows, and not the cost's vector."""
        if not (len(self._layout.maxima) and self.matrices_vary and qp.is_finite()):
            return False
        ratios = fitted_to_maxima(self.scaling.units, qp, self._layout) / self.scaling.units
        return not 1 / _COST_DRIFT < ratios.min() <= ratios.max() < _COST_DRIFT


def _is_whole(attempt: Attempt) -> bool:
    return attempt.solution is not None and attempt.message != COST_IGNORED
