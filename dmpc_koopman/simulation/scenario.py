"""What happens to the plant during a closed-loop run: the ``[scenario]`` table."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from dmpc_koopman._common import Array
from dmpc_koopman.control.problem import Table

MAX_STEPS = 1_000_000


class Period(Table):
    """The steps from ``start`` up to, but not including, ``stop``."""

    start: int = Field(ge=0)
    stop: int = MAX_STEPS

    @property
    def steps(self) -> slice:
        return slice(self.start, self.stop)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop <= self.start:
            raise ValueError(f"stop {self.stop} must come after start {self.start}")
        return self


class Fault(Period):
    """An input that sticks, whatever the controller asks for."""

    input: str
    stuck_at: float


class Scenario(Table):
    controllers: tuple[str, ...] = Field(min_length=1)  # the first is the baseline
    plants: tuple[str, ...] = Field(min_length=1)
    steps: int = Field(ge=1, le=MAX_STEPS)
    initial_outputs: dict[str, float] = Field(default_factory=dict)
    initial_inputs: dict[str, float] = Field(default_factory=dict)
    faults: tuple[Fault, ...] = ()
    seed: int = Field(0, ge=0)

    def stuck(self, inputs: Sequence[str]) -> Array:
        """The value at which each input sticks at each step, and NaN where it obeys."""
        values = np.full((self.steps, len(inputs)), np.nan)
        for fault in self.faults:
            values[fault.steps, inputs.index(fault.input)] = fault.stuck_at
        return values
