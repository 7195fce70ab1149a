"""A plant to control: a do-mpc model inside do-mpc's simulator."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from scipy.optimize import least_squares

from dmpc_koopman._common import Array, as_vector, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.export.dompc import to_do_mpc
from dmpc_koopman.models.model import Model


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
        needed = _names(model.p)
        for name in set(needed) ^ set(parameters):
            hint = "give its value" if name in needed else suggestion(name, needed)
            raise ValueError(f"the plant's parameter {name!r} is missing or unknown; {hint}")
        p = np.array([parameters[name] for name in needed], dtype=float)
        usual = np.zeros(model.n_x) if state is None else as_vector(state, _names(model.x), "state")

        def outputs(x: Array) -> Array:
            return model._meas_fun(x, 0, 0, 0, p, 0).full().ravel()

        def initial_state(y0: Array) -> Array:
            return least_squares(lambda x: np.append(outputs(x) - y0, 1e-5 * (x - usual)), usual).x

        return cls(model, initial_state, outputs(usual), np.zeros(model.n_y), p)

    @property
    def inputs(self) -> list[str]:
        return _names(self.model.u) + _names(self.model.tvp)

    @property
    def outputs(self) -> list[str]:
        return _names(self.model.y)

    def positions(
        self, inputs: Sequence[str], outputs: Sequence[str]
    ) -> tuple[list[int], list[int]]:
        """Where the plant's inputs are among these, and where these outputs are among its own."""
        if set(inputs) != set(self.inputs) or not set(outputs) <= set(self.outputs):
            raise ValueError(
                f"the plant has the inputs {', '.join(self.inputs)} and the outputs "
                f"{', '.join(self.outputs)}, but the study has {', '.join([*inputs, *outputs])}"
            )
        return [*map(list(inputs).index, self.inputs)], [*map(self.outputs.index, outputs)]


class Simulation:
    """A running plant, which takes and gives signals in the order of the given names.

    Outputs that are NaN in ``y0`` start at their typical values.
    """

    def __init__(
        self, plant: Plant, inputs: Sequence[str], outputs: Sequence[str], t_step: float, y0: Array
    ) -> None:
        self._inputs, self._outputs = plant.positions(inputs, outputs)
        self.noise = plant.noise[self._outputs]
        start = np.array(plant.typical_outputs)
        start[self._outputs] = np.where(np.isnan(y0), start[self._outputs], y0)

        simulator = self._simulator = do_mpc.simulator.Simulator(plant.model)
        simulator.settings.t_step = t_step
        self._tvp, p = simulator.get_tvp_template(), plant.model._p(plant.parameters)
        simulator.set_tvp_fun(lambda _: self._tvp)
        simulator.set_p_fun(lambda _: p)
        simulator.setup()
        simulator.x0 = plant.initial_state(start)
        simulator.set_initial_guess()
        first = plant.model._meas_fun(self.state, 0, 0, 0, p, 0)
        self.y: Array = first.full().ravel()[self._outputs]  # without noise

    @property
    def state(self) -> Array:
        return self._simulator.x0.cat.full().ravel()

    def advance(self, u: Array) -> None:
        simulator = self._simulator
        moved, given = np.split(u[self._inputs], [simulator.model.n_u])
        if len(given):
            self._tvp = simulator.model._tvp(given)
        simulator.data.init_storage()  # it would copy its whole history at every step
        try:
            self.y = simulator.make_step(moved[:, None]).ravel()[self._outputs]
        except RuntimeError as error:
            raise ValueError(
                f"the plant's equations could not be integrated at {simulator.t0[0]:g} s, from "
                f"the state {self.state} with the inputs {u}"
            ) from error


def _names(struct: Any) -> list[str]:
    sizes = {name: struct[name].numel() for name in struct.keys()}  # noqa: SIM118  (not a dict)
    return [name if n == 1 else f"{name}[{i}]" for name, n in sizes.items() for i in range(n)]
