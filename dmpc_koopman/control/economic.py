"""The economic MPC, stated once through do-mpc's own interface."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.control.problem import Problem, Signal
from dmpc_koopman.control.relinearising import Relinearised
from dmpc_koopman.qp.mpc import QPMPC
from dmpc_koopman.qp.views import flat

_MOST_SX_OPERATIONS = 20_000  # in one stage; a larger network is left in matrix form for IPOPT
_FIRST_ITERATIONS = 4


def state_economics(mpc: Any, problem: Problem, outputs: dict[str, Any]) -> None:
    """Give any do-mpc MPC the problem's cost and limits.

    Step k pays for u(k), for its move, and for ``outputs``, the expressions of y(k + 1): no input
    can change y(0). Each tier of a soft limit has a slack, priced at the cost that it adds.
    """
    mpc.settings.t_step = problem.control.sample_time
    mpc.settings.n_horizon = problem.control.horizon
    cost = ca.DM(0)
    for name, spec in problem.inputs.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = spec.min, spec.max
        cost += _price_and_soften(mpc, name, spec, mpc.model.u[name])
    for name, output in problem.outputs.items():
        for side, sign, limit in (("min", -1, output.min), ("max", 1, output.max)):
            if np.isfinite(limit):
                mpc.set_nl_cons(f"{name} {side}", sign * (outputs[name] - limit), ub=0)
        cost += _price_and_soften(mpc, name, output, outputs[name])
    mpc.set_objective(lterm=cost, mterm=ca.DM(0))
    mpc.set_rterm(**{name: spec.move_cost for name, spec in problem.inputs.items()})


def _price_and_soften(mpc: Any, name: str, spec: Signal, value: Any) -> Any:
    for i, hinge in enumerate(spec.hinges()):
        if hinge.slope > 0:
            excess = hinge.sign * (value - hinge.limit)
            mpc.set_nl_cons(
                f"{name} soft {i}", excess, 0, soft_constraint=True, penalty_term_cons=hinge.slope
            )
    return spec.price * value


class EconomicMPC(QPMPC):
    """A ``QPMPC`` that holds a study's economics. Change its settings, then call ``setup()``.

    A model that is not linear is linearised along the previous plan at each step. With the solver
    "ipopt" it is used as it is, which gives the full nonlinear MPC.
    """

    def __init__(self, model: PredictionModel, study: Problem, solver: str | None = None) -> None:
        control = study.control
        solver = solver or control.solver
        self._linear = None if model.is_linear or solver == "ipopt" else Relinearised(model)
        stages, y_next = self._stage_model(model)
        super().__init__(
            stages,
            solver,
            solver_options=dict(control.solver_options) if solver == control.solver else {},
            time_limit=control.time_limit,
            history=control.history,
            store_lagr_multiplier=False,
        )
        state_economics(self, study, dict(zip(model.outputs, ca.vertsplit(y_next), strict=True)))
        if self._linear:
            self._entries = np.zeros((control.horizon + 1, self._linear.size))
            self.tvp_fun, self.flags["set_tvp_fun"] = lambda _: self._entries, True

    def _stage_model(self, model: PredictionModel) -> tuple[Any, Any]:
        """The model that do-mpc gets, and the next outputs in its terms."""
        large = not self._linear and model._meas_fun.n_instructions() > _MOST_SX_OPERATIONS
        stages = do_mpc.model.Model("discrete", "MX" if large else "SX")
        model.declare_states(stages)
        for name in model.inputs:
            stages.set_variable("_u", name)
        if self._linear:
            stages.set_variable("_tvp", "linearisation", self._linear.size)

        def maps() -> list[Any]:
            x = ca.vertcat(*(stages.x[name] for name in model.states))
            u = ca.vertcat(*(stages.u[name] for name in model.inputs))
            if self._linear:
                return self._linear.maps(stages.tvp["linearisation"], x, u)
            x_next = model.transition(x, u)
            return [x_next, model.observation(x), model.observation(x_next)]

        model.define(stages, *maps()[:2])
        return stages, maps()[2]  # setup() has replaced the symbols

    def make_step(self, x0: Any) -> Array:
        if self._linear:
            self._require_setup()
            if self.plan is None:
                self._find_first_plan(x0)
            else:
                self._linearise(x0, np.vstack([self.plan[1:], self.plan[-1]]))
        return super().make_step(x0)

    def _find_first_plan(self, x0: Any) -> None:
        """With no plan to go by, iterate from the previous input, held."""
        self._linearise(x0, np.tile(flat(self._u0), (self.settings.n_horizon, 1)))
        for _ in range(_FIRST_ITERATIONS):
            self._solve(self._parameters(x0))
            assert self.plan is not None
            self._linearise(x0, self.plan)

    def _linearise(self, x0: Any, plan: Array) -> None:
        if self._linear and flat(x0).size == self.model.n_x:  # QPMPC explains a wrong size
            with np.errstate(all="ignore"):  # and deals with what is not finite
                self._entries = self._linear.entries(flat(x0), plan)
