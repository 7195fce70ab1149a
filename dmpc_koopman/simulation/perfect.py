"""The controller that knows the plant's equations and its true state: the yardstick for models."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import StepStatus
from dmpc_koopman.control.economic import EconomicMPC
from dmpc_koopman.control.prediction import Linearisation, PredictionModel
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.simulation.plant import Plant

_MOST_SUBSTEPS = 50


class ExactModel(PredictionModel):
    """A plant's own equations. Continuous ones take Runge–Kutta steps."""

    def __init__(self, plant: Plant, problem: Problem) -> None:
        source, inputs, outputs = plant.model, list(problem.inputs), list(problem.outputs)
        x, u = ca.SX.sym("x", source.n_x), ca.SX.sym("u", len(inputs))
        rhs = source._rhs_fun(x, u[[inputs.index(name) for name in plant.inputs]], 0, 0, 0, 0)
        y = source._meas_fun(x, 0, 0, 0, 0, 0)[[plant.outputs.index(name) for name in outputs]]
        self._f, self._h = ca.Function("f", [x, u], [rhs]), ca.Function("h", [x], [y])
        if source.model_type == "continuous":
            self._f = _discretised(self._f, plant.initial_state(plant.typical_outputs), problem)
        super().__init__({"x": source.n_x}, inputs, outputs)

        x_next, horizon = self._f(x, u), problem.control.horizon
        slopes = [ca.densify(ca.jacobian(*pair)).T for pair in ((x_next, x), (x_next, u), (y, x))]
        stage = ca.Function("stage", [x, u], [ca.densify(x_next), *slopes[:2]])
        self._stages = Buffered(stage.mapaccum(horizon))
        self._outputs = Buffered(ca.Function("y", [x], [ca.densify(y), slopes[2]]).map(horizon + 1))

    def transition(self, x: Any, u: Any) -> Any:
        return self._f(x, u)

    def observation(self, x: Any) -> Any:
        return self._h(x)

    def linearise(self, x0: Array, u: Array) -> Linearisation:
        steps, n = len(u), len(x0)
        following, A, B = self._stages(x0, u.ravel())
        x = np.concatenate([x0, following])
        y, C = self._outputs(x)
        return Linearisation(
            x.reshape(-1, n),
            A.reshape(steps, n, n),
            B.reshape(steps, n, -1),
            y.reshape(steps + 1, -1),
            C.reshape(steps + 1, -1, n),
        )


class PerfectController:
    """The same economic MPC, on the plant's equations and fed the plant's state."""

    def __init__(self, plant: Plant, problem: Problem) -> None:
        self.mpc = EconomicMPC(ExactModel(plant, problem), problem)
        self.mpc.settings.history = 1
        self.mpc.setup()
        self.status: StepStatus | None = None

    def step(self, x: Array, u_prev: Array) -> Array:
        self.mpc.x0, self.mpc.u0 = x, u_prev
        if self.status is None:
            self.mpc.set_initial_guess()
        u = self.mpc.make_step(x).ravel()
        assert self.mpc.status is not None
        self.status = StepStatus(**vars(self.mpc.status))
        return u


def _discretised(f: ca.Function, typical: Array, problem: Problem) -> ca.Function:
    """Classical Runge–Kutta, in steps no longer than the fastest time constant."""
    x, u = f.sx_in()
    jacobian = ca.Function("jacobian", [x, u], [ca.jacobian(f(x, u), x)])
    limits = np.nan_to_num([[s.min, s.max] for s in problem.inputs.values()], posinf=1, neginf=0)
    fastest = max(np.abs(np.linalg.eigvals(jacobian(typical, u).full())).max() for u in limits.T)
    count = int(np.clip(np.ceil(fastest * problem.control.sample_time), 1, _MOST_SUBSTEPS))
    h, state = problem.control.sample_time / count, x
    for _ in range(count):
        k1 = f(state, u)
        k2 = f(state + h / 2 * k1, u)
        k3 = f(state + h / 2 * k2, u)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(state + h * k3, u))
    return ca.Function("step", [x, u], [state])
