"""The controller that knows the plant's equations and its true state: the yardstick for models."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import StepStatus
from dmpc_koopman.control.economics.mpc import EconomicMPC
from dmpc_koopman.control.prediction import Linearisation, PredictionModel
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.qp.adapter.model import equations
from dmpc_koopman.simulation.plant import Plant

_MOST_SUBSTEPS = 50


class ExactModel(PredictionModel):
    """A plant's own equations. Continuous ones take Runge–Kutta steps.

    The state ends in the present upsets of the inputs and outputs, which are taken to stay.
    """

    def __init__(self, plant: Plant, problem: Problem) -> None:
        inputs, outputs = problem.model_inputs, list(problem.outputs)
        plant = plant.arranged(inputs, outputs)
        source = plant.model
        x, u = ca.SX.sym("x", source.n_x), ca.SX.sym("u", len(inputs))
        f = ca.Function("f", [x, u], [equations(source).rhs(x, u, 0, 0, 0, 0)])
        if source.model_type == "continuous":
            f = _discretised(f, plant.initial_state(plant.typical_outputs), problem)
        du, dy = ca.SX.sym("du", len(inputs)), ca.SX.sym("dy", len(outputs))
        y = equations(source).outputs(x, 0, 0, 0, 0, 0) + dy
        x, x_next = ca.vertcat(x, du, dy), ca.vertcat(f(x, u + du), du, dy)
        self._f = ca.Function("f", [x, u], [ca.densify(x_next)])
        self._h = ca.Function("h", [x], [ca.densify(y)])
        self._batches: dict[int, list[Buffered]] = {}
        self.output_sizes = np.where(plant.typical_outputs, 0.1 * np.abs(plant.typical_outputs), 1)
        self.typical_inputs = np.zeros(len(inputs))
        super().__init__({"x": x.numel()}, inputs, outputs)

        horizon = problem.control.horizon
        slopes = [ca.densify(ca.jacobian(*pair)).T for pair in ((x_next, x), (x_next, u), (y, x))]
        stage = ca.Function("stage", [x, u], [ca.densify(x_next), *slopes[:2]])
        self._stages = Buffered(stage.mapaccum(horizon))
        self._states = Buffered(ca.Function("x", [x, u], [ca.densify(x_next)]).mapaccum(horizon))
        self._outputs = Buffered(ca.Function("y", [x], [ca.densify(y), slopes[2]]).map(horizon + 1))

    def transition(self, x: Any, u: Any) -> Any:
        return self._f(x, u)

    def observation(self, x: Any) -> Any:
        return self._h(x)

    def advance(self, x: Array, u: Array) -> Array:
        """For a batch, with one state in each row."""
        return self._batch(len(x))[0](x.ravel(), u.ravel())[0].reshape(x.shape)

    def measure(self, x: Array) -> Array:
        return self._batch(len(x))[1](x.ravel())[0].reshape(len(x), -1)

    def _batch(self, size: int) -> list[Buffered]:
        if size not in self._batches:
            self._batches[size] = [Buffered(f.map(size)) for f in (self._f, self._h)]
        return self._batches[size]

    def simulate(self, x0: Array, plans: Array) -> tuple[Array, Array]:
        x = np.array([np.append(x0, self._states(x0, u.ravel())[0]) for u in plans])
        y = np.array([self._outputs(run)[0] for run in x])
        shape = len(plans), plans.shape[1] + 1, -1
        return x.reshape(shape), y.reshape(shape)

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
        self._disturbances = list(problem.disturbances)
        self.status: StepStatus | None = None

    def step(self, x: Array, u_prev: Array, disturbances: Array) -> Array:
        self.mpc.measure(dict(zip(self._disturbances, disturbances, strict=True)))
        self.mpc.x0, self.mpc.u0 = x, np.append(u_prev, disturbances)
        if self.status is None:
            self.mpc.set_initial_guess()
        u = self.mpc.make_step(x).ravel()
        assert self.mpc.status is not None
        self.status = StepStatus(**vars(self.mpc.status))
        return u[: len(u_prev)]


def has_exact_model(plant: Plant) -> bool:
    """Whether the equations are explicit, with outputs that depend on the state alone."""
    model = plant.model
    direct = (equations(model).outputs.jac_sparsity(0, argument) for argument in (1, 3))
    return model.n_z == 0 and not any(sparsity.nnz() for sparsity in direct)


def _discretised(f: ca.Function, typical: Array, problem: Problem) -> ca.Function:
    """Classical Runge–Kutta, in steps no longer than the fastest time constant."""
    x, u = f.sx_in()
    jacobian = ca.Function("jacobian", [x, u], [ca.jacobian(f(x, u), x)])
    ends = [[at(end, np.zeros(1))[0] for end in (s.min, s.max)] for s in problem.inputs.values()]
    limits = np.nan_to_num(ends + [[0, 0]] * len(problem.disturbances), posinf=1, neginf=0)
    slopes = np.array([jacobian(typical, u).full() for u in limits.T])
    fastest = np.abs(np.linalg.eigvals(slopes)).max() if np.isfinite(slopes).all() else np.inf
    count = int(np.clip(np.ceil(fastest * problem.control.sample_time), 1, _MOST_SUBSTEPS))
    h, state = problem.control.sample_time / count, x
    for _ in range(count):
        k1 = f(state, u)
        k2 = f(state + h / 2 * k1, u)
        k3 = f(state + h / 2 * k2, u)
        state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(state + h * k3, u))
    return ca.Function("step", [x, u], [state])
