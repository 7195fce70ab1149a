"""A plant to control: a do-mpc model inside do-mpc's simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import casadi as ca
import numpy as np
from scipy.optimize import least_squares

from dmpc_koopman._arrays import as_vector
from dmpc_koopman._common import Array, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.export.dompc import to_do_mpc
from dmpc_koopman.models.model import Model
from dmpc_koopman.qp.adapter.model import by_state, entry_names, equations, shapes
from dmpc_koopman.qp.routes.nonlinear import QUIET


@dataclass(frozen=True)
class Plant:
    """Its inputs are the model's ``_u`` and ``_tvp``, and its outputs the measurements.

    An entry of a vector goes by a name such as ``x[0]``.
    """

    model: Any
    initial_state: Callable[[Array], Array]  # for given outputs
    typical_outputs: Array
    noise: Array  # the sensors' standard deviations
    parameters: Array = field(default_factory=lambda: np.empty(0))  # the values of ``_p``
    background: Array | None = None  # what unmeasured disturbances add to the outputs at each step

    @classmethod
    def learned(cls, model: Model) -> Self:
        """An identified model as the plant. Its sensors are free of noise."""
        mean = model.output_scaler.mean
        return cls(to_do_mpc(model), model.encode, mean, np.zeros(len(mean)))

    @classmethod
    def own(
        cls, model: Any, parameters: Mapping[str, float], state: Sequence[float] | None
    ) -> Self:
        """A user's do-mpc model, which starts as near to ``state`` as its outputs allow."""
        if not (isinstance(model, do_mpc.model.Model) and model.flags["setup"]):
            raise ValueError(f"a plant must be a do-mpc model that is set up, not {model!r}")
        needed = entry_names(model.p)
        for name in set(needed) ^ set(parameters):
            hint = "give its value" if name in needed else suggestion(name, needed)
            raise ValueError(f"the plant's parameter {name!r} is missing or unknown; {hint}")
        p = np.array([parameters[name] for name in needed], dtype=float)
        usual = (
            np.zeros(model.n_x)
            if state is None
            else as_vector(state, entry_names(model.x), "state")
        )

        outputs = partial(_idle_outputs, model, p)
        if not np.isfinite(outputs(usual)).all():
            raise ValueError(f"its outputs are not finite at {usual}; give a usual state as state")

        def initial_state(y0: Array) -> Array:
            y0 = as_vector(y0, entry_names(model.y), "y0")
            return least_squares(lambda x: np.append(outputs(x) - y0, 1e-5 * (x - usual)), usual).x

        return cls(model, initial_state, outputs(usual), np.zeros(model.n_y), p)

    @property
    def inputs(self) -> list[str]:
        return entry_names(self.model.u) + entry_names(self.model.tvp)

    @property
    def outputs(self) -> list[str]:
        return entry_names(self.model.y)

    def arranged(self, inputs: Sequence[str], outputs: Sequence[str]) -> Self:
        """The same plant with just these ``_u`` and measurements, in order, and no parameters."""
        if set(inputs) != set(self.inputs) or not set(outputs) <= set(self.outputs):
            raise ValueError(
                f"the plant has the inputs {', '.join(self.inputs)} and the outputs "
                f"{', '.join(self.outputs)}, but the study has {', '.join([*inputs, *outputs])}"
            )
        in_order = (entry_names(self.model.u), self.outputs) == (list(inputs), list(outputs))
        if in_order and not self.model.n_p:
            return self
        shown = [self.outputs.index(name) for name in outputs]

        def initial_state(y0: Array) -> Array:
            every = np.array(self.typical_outputs)
            every[shown] = as_vector(y0, outputs, "y0")
            return self.initial_state(every)

        return replace(
            self,
            model=self._rewired(inputs, dict(zip(outputs, shown, strict=True))),
            initial_state=initial_state,
            typical_outputs=self.typical_outputs[shown],
            noise=self.noise[shown],
            background=None if self.background is None else self.background[:, shown],
            parameters=np.empty(0),
        )

    def _rewired(self, inputs: Sequence[str], outputs: Mapping[str, int]) -> Any:
        source = self.model
        model = do_mpc.model.Model(source.model_type, source.symvar_type)
        x, z = (
            ca.veccat(*(model.set_variable(kind, *named) for named in shapes(struct).items()))
            for kind, struct in (("_x", source.x), ("_z", source.z))
        )
        given = {name: model.set_variable("_u", name) for name in inputs}
        u, tvp = (
            ca.vertcat(*map(given.get, entry_names(struct))) for struct in (source.u, source.tvp)
        )
        own, point = equations(source), (x, u, z, tvp, self.parameters, 0)
        rhs, y = by_state(source, own.rhs(*point)), own.outputs(*point)
        for name in shapes(source.x):
            model.set_rhs(name, rhs[name])
        if source.n_z:
            model.set_alg("balance", own.algebraic(*point))
        for name, position in outputs.items():
            model.set_meas(name, y[position])
        model.setup()
        return model


class Simulation:
    """A running plant, which takes and gives signals in the order of the given names.

    Outputs that are NaN in ``y0`` start at their typical values.
    """

    def __init__(
        self, plant: Plant, inputs: Sequence[str], outputs: Sequence[str], t_step: float, y0: Array
    ) -> None:
        plant = plant.arranged(inputs, outputs)
        self.noise = plant.noise
        simulator = self._simulator = _simulator(plant.model, t_step)
        simulator.x0 = plant.initial_state(np.where(np.isnan(y0), plant.typical_outputs, y0))
        simulator.z0 = _algebraic_states(plant.model, plant.parameters, self.state)
        simulator.set_initial_guess()
        self.y = _idle_outputs(plant.model, plant.parameters, self.state)  # without noise

    @property
    def state(self) -> Array:
        return self._simulator.x0.cat.full().ravel()

    def advance(self, u: Array) -> None:
        simulator = self._simulator
        time, state = simulator.t0[0], self.state
        simulator.data.init_storage()  # it would copy its whole history at every step
        try:
            self.y = simulator.make_step(u[:, None]).ravel()
        except RuntimeError:
            self.y = np.full_like(self.y, np.nan)
        if not np.isfinite(self.y).all():
            raise ValueError(
                f"the plant's equations have no solution at {time:g} s, from the state {state} "
                f"with the inputs {u}"
            )


def _simulator(model: Any, t_step: float) -> Any:
    """do-mpc's defaults refuse algebraic states in continuous time, and print in discrete time."""
    simulator = do_mpc.simulator.Simulator(model)
    simulator.settings.t_step = t_step
    if model.n_z and model.model_type == "continuous":
        simulator.settings.integration_tool = "idas"
    simulator.setup()
    if model.n_z and model.model_type == "discrete":
        equations = simulator.discrete_dae_solver.oracle()
        options = {**QUIET, "error_on_fail": True}
        simulator.discrete_dae_solver = ca.nlpsol("algebraic", "ipopt", equations, options)
    return simulator


def _idle_outputs(model: Any, p: Array, x: Array) -> Array:
    """The outputs before any input has been applied."""
    z = _algebraic_states(model, p, x)
    return equations(model).outputs(x, 0, z, 0, p, 0).full().ravel()


def _algebraic_states(model: Any, p: Array, x: Array) -> Array:
    if not model.n_z:
        return np.empty(0)
    balance, guess = equations(model).algebraic, np.ones(model.n_z)
    return least_squares(lambda z: balance(x, 0, z, 0, p, 0).full().ravel(), guess).x
