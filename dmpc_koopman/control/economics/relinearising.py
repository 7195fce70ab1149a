"""An MPC that solves a nonlinear model's problem as a sequence of QPs."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.economics.line_search import LineSearch
from dmpc_koopman.control.economics.linearisation import Relinearised, linear_prediction, runs_away
from dmpc_koopman.control.economics.merit import Judge, Merit
from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.qp.adapter.evaluation import Evaluator
from dmpc_koopman.qp.adapter.model import equations
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.mpc import QPMPC
from dmpc_koopman.qp.routes.policy import solve_safely
from dmpc_koopman.qp.solution import Attempt, Solution, Status

ITERATIONS, FIRST_ITERATIONS = 8, 30
OVERRUN = 1e-6  # of a limit on the inputs, relative to its size, that is put down to rounding

_MOST_SX_OPERATIONS = 20_000  # in one stage; a larger network is left in matrix form for IPOPT
_UNCONVERGED = Status("unconverged", "the plan is the best found, but was still improving")


class RelinearisingMPC(QPMPC):
    """Gives do-mpc a linear model as it is, and any other linearised along the latest plan.

    Args:
        sizes: Of the inputs, against which a step of the plan is measured.
        columns: How many parameters each stage has in the ``_tvp`` "economics".
        options: For ``QPMPC``.
    """

    def __init__(
        self, model: PredictionModel, solver: str, sizes: Array, columns: int, **options: Any
    ) -> None:
        self._predictor, self._search = model, LineSearch(sizes)
        self._linear = None if model.is_linear or solver == "ipopt" else Relinearised(model)
        stages, self._y_next = self._stage_model(model, columns)
        super().__init__(stages, solver, **options)
        self._along = np.zeros((self.settings.n_horizon + 1, stages.n_tvp - columns))
        # set_tvp_fun() insists on a CasADi structure, which takes longer to fill than to solve.
        self.tvp_fun, self.flags["set_tvp_fun"] = self._stage_parameters, True

    # What a subclass provides

    def _economics(self, now: float) -> Array:
        """The parameters of each stage."""
        raise NotImplementedError

    def _first_guess(self) -> Array:
        raise NotImplementedError

    def _reachable(self, plan: Array) -> Array:
        """The plan, cut down to what the inputs can do."""
        raise NotImplementedError

    def _payments(self, plans: Array, outputs: Array, economics: Array) -> Array:
        """For each plan, what is paid or earned for each signal at each step."""
        raise NotImplementedError

    def _limit_sizes(self) -> Array:
        """Of the limits on each variable and row, or inf where ``_reachable`` sees to them."""
        raise NotImplementedError

    # The model that do-mpc gets

    def _stage_model(self, model: PredictionModel, columns: int) -> tuple[Any, Any]:
        """That model, and the next outputs in its terms."""
        large = not self._linear and equations(model).outputs.n_instructions() > _MOST_SX_OPERATIONS
        stages = do_mpc.model.Model("discrete", "MX" if large else "SX")
        model.declare_states(stages)
        for name in model.inputs:
            stages.set_variable("_u", name)
        stages.set_variable("_tvp", "economics", columns)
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

    def _damping_cost(self) -> Any:
        """Its parameters are the weight, then the plan that the model was linearised along."""
        if not self._linear:
            return 0
        weight, plan = ca.vertsplit(self.model.tvp["damping"], [0, 1, 1 + self.model.n_u])
        return weight * ca.sumsqr((self.model.u.cat - plan) / ca.DM(self._search.sizes))

    def _stage_parameters(self, now: Any) -> Array:
        return np.hstack([self._economics(float(np.ravel(now)[0])), self._along])

    # A step

    def _optimise(self, x0: Any, deadline: float) -> tuple[Array, Attempt, Status]:
        """For a nonlinear model: QPs and line searches, until the plan has converged."""
        if not self._linear or flat(x0).size != self.model.n_x:  # QPMPC explains a wrong size
            return super()._optimise(x0, deadline)
        self._follow_bounds()
        x0, plan, found = flat(x0), self._first_guess(), None
        economics, size = self._economics(float(self.t0[0])), self._linear.size

        def judge(plans: Array) -> Merit:
            return self._merits(plans, *self._predictor.simulate(x0, plans), economics)

        self._search.next_sample()
        for _ in range(FIRST_ITERATIONS if self.plan is None else ITERATIONS):
            with np.errstate(all="ignore"):  # QPMPC deals with what is not finite
                along = self._predictor.linearise(x0, plan)
                self._along[:, :size] = self._linear.entries(along, plan)
            self._along[:-1, size], self._along[:-1, size + 1 :] = self._search.damping, plan
            p = np.concatenate([x0, np.hstack([economics, self._along]).ravel(), flat(self.u0)])
            attempt, status = solve_safely(self._route, p, deadline)
            if attempt.solution is None:
                break
            target = attempt.solution.plan * self._input_scale
            with np.errstate(all="ignore"):
                real = (part[0] for part in self._predictor.simulate(x0, target[None]))
                runs = (along.x, along.y), linear_prediction(along, target - plan), real
                states, outputs = map(np.array, zip(*runs, strict=True))
                merits = self._merits(np.array([plan, target, target]), states, outputs, economics)
                plan, converged = self._search.step(plan, target, merits, judge)
                if plan is not target:  # the shifted plan need not keep to the inputs' limits
                    plan, allowed = self._reachable(plan), merits.overrun[2] + OVERRUN
                    if self._judge.limits_inputs and judge(plan[None]).overrun[0] > allowed:
                        plan, converged = target, False
            if plan is not target:
                attempt = attempt._replace(solution=self._moved(attempt.solution, x0, plan))
            if runs_away(along, self._predictor.output_sizes):
                self._search.damping = 0.0  # the step showed rounding, and not curvature
            elif converged:
                return p, attempt, status
            found = p, attempt, _UNCONVERGED if status.ok else status
        return found or (p, attempt, status)

    def _merits(self, plans: Array, states: Array, outputs: Array, economics: Array) -> Merit:
        """do-mpc's model is made to give these states and outputs, by maps that have no slopes."""
        assert self._linear
        count, offsets = len(plans), self._linear.offsets(states, outputs)
        stages = np.concatenate([np.broadcast_to(economics, (count, *economics.shape)), offsets], 2)
        before = np.broadcast_to(flat(self.u0), (count, self.model.n_u))
        parameters = np.hstack([states[:, 0], stages.reshape(count, -1), before])
        return self._judge(states, plans, parameters, self._payments(plans, outputs, economics))

    @cached_property
    def _judge(self) -> Judge:
        assert self._linear
        model, damping = self.model, np.zeros(1 + self.model.n_u)
        stage = np.r_[np.ones(model.tvp["economics"].numel()), self._linear.is_offset, damping]
        used = np.r_[np.ones(model.n_x), np.tile(stage, len(self._along)), np.ones(model.n_u)]
        return Judge(Evaluator(self, used > 0), self._limit_sizes())

    def _moved(self, solution: Solution, x0: Array, plan: Array) -> Solution:
        """The QP's solution with another plan, and the model's own states under it."""

        def variables() -> Array:
            x = solution.x * self._scale
            x[self._layout.states] = self._predictor.simulate(x0, plan[None])[0].ravel()
            x[self._layout.plan] = plan
            return x / self._scale

        return Solution(plan / self._input_scale, variables, lambda _: solution.multipliers)
