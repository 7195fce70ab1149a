"""What the economic MPC needs from the model that it predicts with."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import casadi as ca

from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc


class Linearisation(NamedTuple):
    """A trajectory of N steps and its Jacobians. Those of the outputs have N + 1 entries."""

    x: Array
    A: Array
    B: Array
    y: Array
    C: Array


class PredictionModel(do_mpc.model.Model, ABC):
    """A discrete do-mpc model ``x⁺ = transition(x, u)``, ``y = observation(x)``."""

    is_linear = False
    output_sizes: Array  # against which a small excess over a limit is judged
    typical_inputs: Array  # for a disturbance that has neither been read nor forecast
    logged: Mapping[str, tuple[float, float]] = MappingProxyType({})  # each signal's range
    dead_steps: Array | None = None  # (outputs, inputs), where they are known

    def __init__(
        self, states: dict[str, int], inputs: Sequence[str], outputs: Sequence[str]
    ) -> None:
        super().__init__("discrete", "SX")
        self.states, self.inputs, self.outputs = states, list(inputs), list(outputs)
        x = self.declare_states(self)
        u = ca.vertcat(*(self.set_variable("_u", name) for name in inputs))
        self.define(self, self.transition(x, u), self.observation(x))

    @abstractmethod
    def transition(self, x: Any, u: Any) -> Any: ...

    @abstractmethod
    def observation(self, x: Any) -> Any: ...

    @abstractmethod
    def linearise(self, x0: Array, u: Array) -> Linearisation:
        """Along the inputs ``u``, of shape (steps, inputs)."""

    @abstractmethod
    def simulate(self, x0: Array, plans: Array) -> tuple[Array, Array]:
        """The states and outputs of (plans, steps, inputs), from ``x0`` on."""

    def declare_states(self, model: Any) -> Any:
        """Give a do-mpc model the same states, and return them as one column."""
        return ca.vertcat(*(model.set_variable("_x", *state) for state in self.states.items()))

    def define(self, model: Any, x_next: Any, y: Any) -> None:
        """Give that model its equations, and set it up."""
        start = 0
        for name, size in self.states.items():
            model.set_rhs(name, x_next[start : start + size], process_noise=True)
            start += size
        for name, output in zip(self.outputs, ca.vertsplit(y), strict=True):
            model.set_expression(name, output)
            model.set_meas(name, output)
        model.setup()
