"""The economic MPC: a study's problem, kept up to date from step to step."""

import warnings
from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.economics.extrapolation import back_off_key, guarded
from dmpc_koopman.control.economics.line_search import LineSearch
from dmpc_koopman.control.economics.linearisation import Relinearised, linear_outputs, runs_away
from dmpc_koopman.control.economics.merit import Judge, Merit
from dmpc_koopman.control.economics.move_limits import move_limits, reachable, reconciled
from dmpc_koopman.control.economics.objective import state_economics
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.control.estimation.estimator import Estimator
from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.models.model import require_inputs
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.signals import Input
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.qp.adapter.model import equations
from dmpc_koopman.qp.adapter.mpc import Further
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.mpc import QPMPC
from dmpc_koopman.qp.routes.policy import solve_safely
from dmpc_koopman.qp.routes.quadratic import QPRoute
from dmpc_koopman.qp.solution import Attempt, Solution, Status

MAX_STATES_IN_HORIZON = 200_000  # do-mpc needs minutes and gigabytes to set up more

_MOST_SX_OPERATIONS = 20_000  # in one stage; a larger network is left in matrix form for IPOPT
ITERATIONS, FIRST_ITERATIONS = 8, 30
_UNCONVERGED = Status("unconverged", "the plan is the best found, but was still improving")


class EconomicMPC(QPMPC):
    """A ``QPMPC`` with a study's costs and limits. Change its settings, then call ``setup()``.

    A nonlinear model is linearised along the previous plan at each step, and again for as long
    as its own cost disagrees with the QP's. The solver "ipopt" takes the model as it is, which
    gives the full nonlinear MPC.

    Measured disturbances are inputs that the MPC cannot move, so ``make_step`` returns them too.
    Schedules are read at the time ``t0``.

    Args:
        model: An ``OffsetFreeModel``.
        study: The limits, prices and tuning.
        solver: A solver to use instead of the study's.

    Attributes:
        preview (Preview): The prices, limits and forecasts over the horizon.
    """

    def __init__(self, model: PredictionModel, study: Problem, solver: str | None = None) -> None:
        require_inputs(model.inputs, "a controller")
        control = study.control
        solver = solver or control.solver
        if model.n_x * control.horizon > MAX_STATES_IN_HORIZON:
            raise ValueError(
                f"control.horizon: {control.horizon} steps of {model.n_x} states pass the limit "
                f"of {MAX_STATES_IN_HORIZON:,} in all; shorten it, or use a smaller model"
            )
        _warn_of_short_horizon(model, study)
        study, self._steps_unguarded = guarded(study, model), 0
        self._chances = {n: s.probability for n, s in study.outputs.items() if s.probability}
        self._linear = None if model.is_linear or solver == "ipopt" else Relinearised(model)
        self._entries = np.zeros((control.horizon + 1, self._linear.size if self._linear else 0))
        self.preview = Preview(study, model.inputs, model.typical_inputs)
        self._predictor, self._judge = model, Judge(model, study, self.preview)
        self._search = LineSearch(input_sizes(model, study))
        self._damping = np.zeros((control.horizon + 1, 1 + model.n_u if self._linear else 0))
        self._disturbances = list(study.disturbances)
        self._moves = move_limits(study, model.inputs)
        stages, y_next = self._stage_model(model)
        super().__init__(
            stages,
            solver,
            solver_options=dict(control.solver_options) if solver == control.solver else {},
            time_limit=control.time_limit,
            history=control.history,
            store_lagr_multiplier=False,
        )
        outputs = dict(zip(model.outputs, ca.vertsplit(y_next), strict=True))
        symbols = zip(self.preview.columns, ca.vertsplit(stages.tvp["economics"]), strict=True)
        state_economics(self, study, outputs, dict(symbols), self._damping_cost(stages))
        # set_tvp_fun() insists on a CasADi structure, which takes longer to fill than to solve.
        self.tvp_fun, self.flags["set_tvp_fun"] = self._stage_parameters, True

    def update(self, signal: str, /, **changes: Any) -> None:
        """Change a signal's quantities from the next step on, without a new set-up.

        The keys are those of the study file: ``price``, ``min``, ``max``, ``setpoint``,
        ``soft_min``, ``soft_max``, ``pinned`` and ``forecast``. A value is a number, a text with
        a unit, a ``Schedule``, or an array with one value for each step from the next one on,
        whose last value then holds. Soft limits with several tiers take a list with one value
        for each tier.

        A pandas Series is read at its own time stamps. Dates need the date of the step, which
        ``Controller.step`` takes as ``time``. If a forecast turns out not to cover the next step,
        that step raises a ``ValueError``, and the update is dropped.

        A setpoint, a soft limit or an output's hard limit can be moved only if the study has it.
        """
        self.preview.update(signal, changes, self._now)

    def measure(self, disturbances: Mapping[str, float]) -> None:
        """Take the present readings of the measured disturbances, by name.

        A reading that is not finite is replaced by the forecast, or else by the previous reading.
        """
        for name, value in disturbances.items():
            if name not in self._disturbances:
                raise ValueError(
                    f"{name!r} is no disturbance; {suggestion(name, self._disturbances)}"
                )
            self.preview.read(name, float(value), self._now)

    def back_off(self, estimator: Estimator) -> None:
        """Tighten the limits that have a ``probability``. Call this before each step."""
        self._steps_unguarded = 0
        for (name, probability), sign in product(self._chances.items(), (-1, 1)):
            if estimator.errors and (name, back_off_key(sign)) in self.preview.columns:
                margins = estimator.errors.margins(name, sign, probability)
                self.preview.shift(name, back_off_key(sign), -sign * margins)

    def get_state(self) -> dict[str, Any]:
        """The clock, the updates, the readings and the damping, as JSON values."""
        preview, damping = self.preview, self._search.damping
        state = {**preview.get_state(), "readings": preview.readings, "damping": damping}
        past = {name: list(map(list, readings)) for name, readings in preview.past.items()}
        return deepcopy({"time": self._now, **state, "past": past})

    def set_state(self, state: Mapping[str, Any], plan: Array) -> None:
        """Resume from ``get_state`` and from a plan, whose horizon may differ."""
        self.preview.set_state(state)
        self.t0 = np.array([float(state["time"])])
        self.measure(state["readings"])
        for name in self.preview.past.keys() & state.get("past", {}).keys():
            self.preview.past[name] = deque(map(tuple, state["past"][name]))
        self._search.damping = float(state.get("damping", 0.0))
        self.plan = plan[np.minimum(np.arange(self.settings.n_horizon), len(plan) - 1)]
        self.u0 = plan[0]

    def make_step(self, x0: Any) -> Array:
        self._require_setup()
        self.preview.begin_step(None, self._now)
        self._steps_unguarded += 1
        if self._chances and self._predictor.dead_steps is not None and self._steps_unguarded == 2:
            warnings.warn(
                "a probability takes effect only if mpc.back_off(estimator) comes before each step",
                stacklevel=2,
            )
        if self.preview.limits_vary:
            self._set_input_limits()
        return super().make_step(x0)

    def skip_step(self) -> None:
        """Move the clock and the plan on by a step, without solving."""
        self.preview.begin_step(None, self._now)
        lower, upper = self.preview.input_limits(self._now)
        self.plan = np.clip(self._shifted_plan(flat(self.u0)), lower, upper)
        self.u0 = np.where(lower[0] == upper[0], lower[0], flat(self.u0))
        self.t0 = self.t0 + self.settings.t_step

    def shadow_prices(self) -> dict[tuple[str, str], float]:
        """What a step of the latest plan would save if a limit were moved out by one unit.

        The keys are a signal and one of its limits, such as ("T1", "soft_min 0").
        """
        assert self.plan is not None
        bounds, rows = self._multipliers()
        now, prices = self._now - self.settings.t_step, {}
        times = now + self.settings.t_step * np.arange(len(self.plan))
        for name, key in self.preview.columns:
            if f"{name} {key}" in self._nl_cons.keys():  # noqa: SIM118
                prices[name, key] = float(rows[self._rows_of(f"{name} {key}")].mean())
        for name, planned, values in zip(
            self._predictor.inputs, self.plan.T, bounds.T, strict=True
        ):
            spec = self.preview.specs[name]
            free = isinstance(spec, Input) and spec.pinned is None
            for key, sign in (("min", -1), ("max", 1)) if free else ():
                reached = np.isclose(planned, at(getattr(spec, key), times))  # not by a rate limit
                prices[name, key] = float(np.mean(np.maximum(sign * values, 0) * reached))
        return prices

    def units(self) -> tuple[Array, dict[str, float]]:
        """The units in which the QP is solved: of each input, and of each limit by its name."""
        assert isinstance(self._route, QPRoute)
        variables, rows = np.split(self._route.scaling.units, [self.n_opt_x])
        limits = {name: float(rows[self._rows_of(name)].max()) for name in self._nl_cons.keys()[1:]}
        return variables[self._layout.plan[0]] * self._input_scale[0], limits

    def _stage_model(self, model: PredictionModel) -> tuple[Any, Any]:
        """The model that do-mpc gets, and the next outputs in its terms."""
        large = not self._linear and equations(model).outputs.n_instructions() > _MOST_SX_OPERATIONS
        stages = do_mpc.model.Model("discrete", "MX" if large else "SX")
        model.declare_states(stages)
        for name in model.inputs:
            stages.set_variable("_u", name)
        stages.set_variable("_tvp", "economics", len(self.preview.columns))
        if self._linear:
            stages.set_variable("_tvp", "linearisation", self._linear.size)
            stages.set_variable("_tvp", "damping", 1 + model.n_u)

        def maps() -> list[Any]:
            x = ca.vertcat(*(stages.x[name] for name in model.states))
            u = ca.vertcat(*(stages.u[name] for name in model.inputs))
            if self._linear:
                return self._linear.maps(stages.tvp["linearisation"], x, u)
            x_next = model.transition(x, u)
            return [x_next, model.observation(x), model.observation(x_next)]

        model.define(stages, *maps()[:2])
        return stages, maps()[2]  # setup() has replaced the symbols

    def _damping_cost(self, stages: Any) -> Any:
        """Its parameters are the weight, then the plan that the model was linearised along."""
        if not self._linear:
            return 0
        weight, plan = ca.vertsplit(stages.tvp["damping"], [0, 1, 1 + stages.n_u])
        return weight * ca.sumsqr((stages.u.cat - plan) / ca.DM(self._search.sizes))

    def _stage_parameters(self, now: Any) -> Array:
        return np.hstack(
            [self.preview.table(float(np.ravel(now)[0])), self._entries, self._damping]
        )

    def _start(self) -> None:
        super()._start()
        if self.preview.limits_vary:  # so that the first step finds the solver ready
            self._set_input_limits()
            self._follow_bounds()

    def _further(self, shared: Any) -> list[Further]:
        """The moves after the first, where they are limited."""
        limited = np.isfinite(self._moves[1:])
        if not limited.any():
            return []
        u, largest = self.opt_x_unscaled["_u", :, 0], self._moves[1:][limited]
        moves = ca.vec(ca.diff(ca.horzcat(*u), 1, 1))
        return [Further(moves[np.flatnonzero(limited).tolist()], -largest, largest)]

    def _set_input_limits(self) -> None:
        lower, upper = self.preview.input_limits(self._now)
        if np.isfinite(self._moves).any():
            lower, upper, moves = reconciled(lower, upper, self._moves, flat(self.u0))
            largest = moves[1:][np.isfinite(self._moves[1:])]
            self._set_further_limits(-largest, largest)
        self._set_plan_limits(lower, upper)

    @property
    def _now(self) -> float:
        return float(self.t0[0])

    def _optimise(self, x0: Any, deadline: float) -> tuple[Array, Attempt, Status]:
        """For a nonlinear model: QPs and line searches, until the plan has converged."""
        if not self._linear or flat(x0).size != self.model.n_x:  # QPMPC explains a wrong size
            return super()._optimise(x0, deadline)
        self._follow_bounds()
        x0, u_prev, now = flat(x0), flat(self.u0), self._now
        lower, upper = self._limits.inputs
        plan = np.clip(self._shifted_plan(u_prev), *self.preview.input_limits(now))

        def predicted(plans: Array) -> Array:
            return self._predictor.simulate(x0, plans)[1][:, 1:]

        def judge(plans: Array) -> Merit:
            return self._judge(plans, predicted(plans), u_prev, now)

        found = None
        self._search.next_sample()
        for _ in range(FIRST_ITERATIONS if self.plan is None else ITERATIONS):
            with np.errstate(all="ignore"):  # QPMPC deals with what is not finite
                along = self._predictor.linearise(x0, plan)
                self._entries = self._linear.entries(along, plan)
            self._damping[:-1, 0], self._damping[:-1, 1:] = self._search.damping, plan
            p = self._parameters(x0)
            attempt, status = solve_safely(self._route, p, deadline)
            if attempt.solution is None:
                break
            target = attempt.solution.plan * self._input_scale
            promised = linear_outputs(along, target - plan)
            with np.errstate(all="ignore"):
                outputs = np.array([along.y[1:], promised, predicted(target[None])[0]])
                merits = self._judge(np.array([plan, target, target]), outputs, u_prev, now)
                plan, converged = self._search.step(plan, target, merits, judge)
            if plan is not target:  # the shifted plan need not keep to rate limits and blocks
                plan = reachable(plan, lower, upper, self._moves)
                attempt = attempt._replace(solution=self._moved(attempt.solution, x0, plan))
            if runs_away(along, self._predictor.output_sizes):
                self._search.damping = 0.0  # the step showed rounding, and not curvature
            elif converged:
                return p, attempt, status
            found = p, attempt, _UNCONVERGED if status.ok else status
        return found or (p, attempt, status)

    def _moved(self, solution: Solution, x0: Array, plan: Array) -> Solution:
        """The QP's solution with another plan, and the model's own states under it."""

        def variables() -> Array:
            x = solution.x * self._scale
            x[self._layout.states] = self._predictor.simulate(x0, plan[None])[0].ravel()
            x[self._layout.plan] = plan
            return x / self._scale

        return Solution(plan / self._input_scale, variables, lambda _: solution.multipliers)


def input_sizes(model: PredictionModel, study: Problem) -> Array:
    """Each input's range, or else its usual size. Disturbances cannot move, and do not count."""
    sizes = []
    for name, typical in zip(model.inputs, model.typical_inputs, strict=True):
        spec = study.inputs.get(name)
        span = spec.widest[1] - spec.widest[0] if spec else np.inf
        sizes.append(span if 0 < span < np.inf or not spec else abs(typical) or 1)
    return np.array(sizes)


def _warn_of_short_horizon(model: PredictionModel, study: Problem) -> None:
    if model.dead_steps is None:
        return
    controlled = [name in study.outputs for name in model.outputs]
    for name, steps in zip(model.inputs, model.dead_steps[controlled].min(axis=0), strict=True):
        if name in study.inputs and study.control.horizon <= steps < np.inf:
            warnings.warn(
                f"control.horizon: its {study.control.horizon} steps end before the dead time of "
                f"{name} does ({steps:.0f} steps), so the controller sees no effect of that input; "
                f"raise the horizon well above {steps:.0f}, or use a longer sample_time",
                stacklevel=4,
            )
