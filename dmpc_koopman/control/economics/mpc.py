"""The economic MPC: a study's problem, kept up to date from step to step."""

import warnings
from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from itertools import compress, product
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array, Indices, suggestion
from dmpc_koopman.control.economics.accounts import Accounts, split_off_so_far
from dmpc_koopman.control.economics.move_limits import move_limits, reachable, reconciled
from dmpc_koopman.control.economics.objective import row_name, set_economics, signal_values
from dmpc_koopman.control.economics.outlook import last_limits, warn_of_unforeseen_peaks
from dmpc_koopman.control.economics.period_rows import PeriodRows
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.control.economics.relinearising import RelinearisingMPC
from dmpc_koopman.control.economics.safeguards import back_off_key, safeguarded
from dmpc_koopman.control.estimation.estimator import Estimator
from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.models.model import require_inputs
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.signals import Input
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import by_signal
from dmpc_koopman.problem.terms.limits import ENDS
from dmpc_koopman.problem.terms.price import SELLING, Price
from dmpc_koopman.qp.adapter.mpc import Further
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.routes.quadratic import QPRoute
from dmpc_koopman.qp.solution import Attempt, Status

MAX_STATES_IN_HORIZON = 200_000  # do-mpc needs minutes and gigabytes to set up more


class EconomicMPC(RelinearisingMPC):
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
        accounts (Accounts): The peaks and totals so far.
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
        warn_of_unforeseen_peaks(study)
        self._study, self._steps_unguarded = study, 0
        self._chances = {n: s.probability for n, s in study.outputs.items() if s.probability}
        self._moves, self._sizes = move_limits(study, model.inputs), signal_sizes(model, study)
        terms = safeguarded(study, model)
        self.preview = Preview(study, terms, model.inputs, model.typical_inputs)
        self.accounts, self._is_booked = Accounts(study), False
        self._periods = PeriodRows(study, self.preview, self._sizes)
        super().__init__(
            model,
            solver,
            np.array([self._sizes[name] for name in model.inputs]),
            len(self.preview.columns) + self._periods.columns,
            n_horizon=control.horizon,
            solver_options=dict(control.solver_options) if solver == control.solver else {},
            time_limit=control.time_limit,
            history=control.history,
            store_lagr_multiplier=False,
        )
        outputs = dict(zip(model.outputs, ca.vertsplit(self._y_next), strict=True))
        parameters = ca.vertsplit(self.model.tvp["economics"])
        symbols = dict(zip(self.preview.columns, parameters, strict=False))
        set_economics(self, study, outputs, terms, symbols, self._damping_cost())
        given = by_signal(symbols)
        self._rows = [(t.signal, limit.key) for t in terms for limit in t.limits(given[t.signal])]
        self._values = signal_values(self.model, study, outputs)
        self._shared_slacks, self._own_bounds = self._periods.slacks, self._input_bounds()

    def update(self, signal: str, /, **changes: Any) -> None:
        """Change a signal's quantities from the next step on, without a new set-up.

        The keys are those of the study file: ``price``, ``sell_price``, ``min``, ``max``,
        ``setpoint``, ``soft_min``, ``soft_max``, ``pinned`` and ``forecast``. A value is a number,
        a text with a unit, a ``Schedule``, or an array with one value for each step from the next
        one on, whose last value then holds. Soft limits with several tiers take a list with one
        value for each tier. A tier's cost, if the study gives it a schedule, is changed as in
        ``soft_min={"cost": values}``.

        ``peak`` takes a dict with ``cost`` and ``min``, and ``total`` one with ``min`` and ``max``.
        Both take ``so_far``, which replaces what has been counted in the next step's period.

        A pandas Series is read at its own time stamps. Dates need the date of the step, which
        ``Controller.step`` takes as ``time``. If a forecast turns out not to cover the next step,
        that step raises a ``ValueError``, and the update is dropped.

        Only a price and an input's limits can be given where the study has none.
        """
        changes, told = split_off_so_far(self._study, self.preview.period_terms, signal, changes)
        self.preview.update(signal, changes, self._now)
        for term, amount in told:
            self.accounts.tell(term, amount)

    def measure(self, disturbances: Mapping[str, float]) -> None:
        """Take the present readings of the measured disturbances, by name.

        A reading that is not finite is replaced by the forecast, or else by the previous reading.
        """
        for name, value in disturbances.items():
            if name not in (known := self._study.disturbances):
                raise ValueError(f"{name!r} is no disturbance; {suggestion(name, known)}")
            self.preview.read(name, float(value), self._now)

    def back_off(self, estimator: Estimator) -> None:
        """Tighten the limits that have a ``probability``. Call this before each step."""
        self._steps_unguarded = 0
        for (name, probability), sign in product(self._chances.items(), (-1, 1)):
            if estimator.errors and (name, back_off_key(sign)) in self.preview.columns:
                margins = estimator.errors.margins(name, sign, probability)
                self.preview.shift(name, back_off_key(sign), -sign * margins)

    def book(self, x: Array, y: Array | None = None) -> None:
        """Count the step that has ended towards the peaks and totals, as ``make_step`` else does.

        Args:
            x: The state now, whose outputs stand in for missing readings.
            y: The outputs as they were read.
        """
        if not self.preview.period_terms:
            return
        model, now = self._predictor, self._now
        estimated = model.simulate(x.ravel(), flat(self.u0)[None, None])[1][0, 0]
        outputs = estimated if y is None else np.where(np.isfinite(y), y, estimated)
        ended = dict(zip([*model.inputs, *model.outputs], [*flat(self.u0), *outputs], strict=True))
        loads = {
            name: float(self.preview.limits(name, np.array([now]))[0][0])
            for name in self._study.disturbances
        }
        self.accounts.begin_step(self.preview.period_terms, self.preview.origin, now, ended, loads)
        self._is_booked = True

    def get_state(self) -> dict[str, Any]:
        """The clock, the updates, the readings, the accounts and the damping, as JSON values."""
        preview, damping = self.preview, self._search.damping
        state = {**preview.get_state(), "readings": preview.readings, "damping": damping}
        past = {name: list(map(list, readings)) for name, readings in preview.past.items()}
        state |= {"accounts": self.accounts.get_state()} if self.preview.period_terms else {}
        return deepcopy({"time": self._now, **state, "past": past})

    def set_state(self, state: Mapping[str, Any], plan: Array) -> None:
        """Resume from ``get_state`` and from a plan, whose horizon may differ."""
        self.preview.set_state(state)
        self.t0 = np.array([float(state["time"])])
        self.measure(state["readings"])
        for name in self.preview.past.keys() & state.get("past", {}).keys():
            self.preview.past[name] = deque(map(tuple, state["past"][name]))
        if "accounts" in state:
            self.accounts.set_state(state["accounts"])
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
        self.t0, self._is_booked = self.t0 + self.settings.t_step, False

    def shadow_prices(self) -> dict[tuple[str, str], float]:
        """What a step of the latest plan would save if a limit were moved out by one unit.

        The keys are a signal and one of its limits, such as ("T1", "soft_min 0").
        """
        assert self.plan is not None
        bounds, rows = self._multipliers()
        now, prices = self._now - self.settings.t_step, {}
        times = now + self.settings.t_step * np.arange(len(self.plan))
        for limit in (limit for limit in self._rows if limit[1] != SELLING):
            prices[limit] = float(rows[self._rows_of(row_name(*limit))].mean())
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
        names = [row_name(*limit) for limit in self._rows]
        limits = {name: float(rows[self._rows_of(name)].max()) for name in names}
        return variables[self._layout.plan[0]] * self._input_scale[0], limits

    def _economics(self, now: float) -> Array:
        table = self.preview.table(now)
        if self.preview.period_terms:
            self._follow_own_bounds()
            return np.hstack([table, self._periods.table(self.accounts, now)])
        return table

    def _optimise(self, x0: Any, deadline: float) -> tuple[Array, Attempt, Status]:
        if self.preview.period_terms and not self._is_booked and flat(x0).size == self.model.n_x:
            self.book(flat(x0))
        self._is_booked = False
        return super()._optimise(x0, deadline)

    def _start(self) -> None:
        super()._start()
        if self.preview.limits_vary:  # so that the first step finds the solver ready
            self._set_input_limits()
            self._follow_bounds()

    def _further(self, shared: Any) -> list[Further]:
        """The moves after the first, where they are limited, and then the peaks and totals."""
        further = []
        if (limited := np.isfinite(self._moves[1:])).any():
            u, largest = ca.horzcat(*self.opt_x_unscaled["_u", :, 0]), self._moves[1:][limited]
            moves = ca.vec(ca.diff(u, 1, 1))[np.flatnonzero(limited).tolist()]
            further.append(Further(moves, -largest, largest))
        if self.preview.period_terms:
            further += self._periods.stated(self, self._values, shared)
        return further

    @property
    def _period_rows(self) -> Indices:
        first = self._own_rows + np.isfinite(self._moves[1:]).sum()
        return first + np.arange(len(self._periods.sizes))

    def _yielding_rows(self) -> tuple[Indices, Indices]:
        """A load or a pin can put any of the study's limits out of reach. Totals give way first."""
        own = [self._rows_of(row_name(*limit)) for limit in self._rows if limit[1] in ENDS]
        return np.array(own, dtype=np.intp).ravel(), self._period_rows[self._periods.is_hard]

    def _follow_own_bounds(self) -> None:
        """Tell the preview of the ``bounds`` that a user has changed."""
        bounds = self._input_bounds()
        changed = bounds != self._own_bounds
        ends = np.where(changed, bounds, [[-np.inf], [np.inf]]).T
        self.preview.bounds = dict(
            compress(zip(self._predictor.inputs, ends, strict=True), changed.any(axis=0))
        )

    def _input_limits(self) -> tuple[Array, Array]:
        self._follow_own_bounds()
        lower, upper = self.preview.input_limits(self._now)
        if self.preview.period_terms:
            for name, ends in last_limits(self._study, self.preview, self._now).items():
                column = self._predictor.inputs.index(name)
                lower[-1, column], upper[-1, column] = ends
        return lower, upper

    def _set_input_limits(self) -> None:
        lower, upper = self._input_limits()
        if np.isfinite(self._moves).any():
            lower, upper, moves = reconciled(lower, upper, self._moves, flat(self.u0))
            largest = moves[1:][np.isfinite(self._moves[1:])]
            self._set_further_limits(-largest, largest)
        self._set_plan_limits(lower, upper)

    @property
    def _now(self) -> float:
        return float(self.t0[0])

    def _first_guess(self) -> Array:
        return np.clip(self._shifted_plan(flat(self.u0)), *self._input_limits())

    def _reachable(self, plan: Array) -> Array:
        lower, upper = self._limits.inputs
        return reachable(plan, lower, upper, self._moves)

    def _payments(self, plans: Array, outputs: Array, economics: Array) -> Array:
        model, signals = self._predictor, np.concatenate([plans, outputs[:, 1:]], axis=2)
        named = zip([*model.inputs, *model.outputs], signals.transpose(2, 0, 1), strict=True)
        values = self._study.with_derived(dict(named))
        given = by_signal(dict(zip(self.preview.columns, economics[:-1].T, strict=False)))
        paid = (term for term in self.preview.terms if isinstance(term, Price))
        return np.hstack([term.cost(values[term.signal], given[term.signal]) for term in paid])

    def _limit_sizes(self) -> Array:
        """The study's limits count by their signals' sizes, and a user's own by the QP's units."""
        assert isinstance(self._route, QPRoute)
        variables, rows = np.split(self._route.scaling.units.copy(), [self.n_opt_x])
        variables[self._layout.plan] = np.inf
        rows[self._layout.own_rows :][: np.isfinite(self._moves[1:]).sum()] = np.inf
        for signal, key in self._rows:
            rows[self._rows_of(row_name(signal, key))] = self._sizes[signal]
        rows[self._period_rows] = self._periods.sizes * self.settings.n_horizon  # they are sums
        return np.concatenate([variables, rows])


def signal_sizes(model: PredictionModel, study: Problem) -> dict[str, float]:
    """An input's is its range, or else its usual size. Disturbances cannot move: theirs is inf."""
    sizes = dict(zip(model.outputs, model.output_sizes.tolist(), strict=True))
    for name, typical in zip(model.inputs, model.typical_inputs.tolist(), strict=True):
        spec = study.inputs.get(name)
        span = spec.widest[1] - spec.widest[0] if spec else np.inf
        sizes[name] = span if 0 < span < np.inf or not spec else abs(typical) or 1.0
    return study.with_derived_sizes(sizes)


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
