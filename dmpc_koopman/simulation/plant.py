"""A plant to control: a do-mpc model inside do-mpc's simulator."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.export.dompc import to_do_mpc
from dmpc_koopman.models.model import Model


@dataclass(frozen=True)
class Plant:
    model: Any  # a do-mpc model whose inputs and measurements are scalars
    initial_state: Callable[[Array], Array]  # for given outputs
    typical_outputs: Array
    noise: Array  # the sensors' standard deviations

    @classmethod
    def learned(cls, model: Model) -> Self:
        """An identified model as the plant. Its sensors are free of noise."""
        mean = model.output_scaler.mean
        return cls(to_do_mpc(model), model.encode, mean, np.zeros(len(mean)))

    @property
    def inputs(self) -> list[str]:
        return _names(self.model.u)

    @property
    def outputs(self) -> list[str]:
        return _names(self.model.y)


class Simulation:
    """A running plant, which takes and gives signals in the order of the given names."""

    def __init__(
        self, plant: Plant, inputs: Sequence[str], outputs: Sequence[str], t_step: float, y0: Array
    ) -> None:
        if set(inputs) != set(plant.inputs) or not set(outputs) <= set(plant.outputs):
            raise ValueError(
                f"the plant has the inputs {', '.join(plant.inputs)} and the outputs "
                f"{', '.join(plant.outputs)}, but the study has {', '.join([*inputs, *outputs])}"
            )
        self._inputs = [inputs.index(name) for name in plant.inputs]
        self._outputs = [plant.outputs.index(name) for name in outputs]
        self.noise = plant.noise[self._outputs]
        start = np.array(plant.typical_outputs)
        start[self._outputs] = np.where(np.isnan(y0), start[self._outputs], y0)

        self._simulator = do_mpc.simulator.Simulator(plant.model)
        self._simulator.settings.t_step = t_step
        self._simulator.setup()
        self._simulator.x0 = plant.initial_state(start)
        self._simulator.set_initial_guess()
        first = plant.model._meas_fun(self.state, 0, 0, 0, 0, 0)
        self.y: Array = first.full().ravel()[self._outputs]  # without noise

    @property
    def state(self) -> Array:
        return self._simulator.x0.cat.full().ravel()

    def advance(self, u: Array) -> None:
        self._simulator.data.init_storage()  # it would copy its whole history at every step
        self.y = self._simulator.make_step(u[self._inputs, None]).ravel()[self._outputs]


def _names(struct: Any) -> list[str]:
    return [name for name in struct.keys() if name != "default"]  # noqa: SIM118  (not a dict)
