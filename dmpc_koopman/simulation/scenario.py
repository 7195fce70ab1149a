"""What happens to the plant during a closed-loop run: the ``[scenario]`` table."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field, model_validator

from dmpc_koopman._common import Array
from dmpc_koopman.control.problem import Table

MAX_STEPS = 1_000_000
PERFECT = "perfect"  # the name of the controller that knows the plant's equations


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
    seed: int = Field(0, ge=0)  # of the noise
    perfect: bool = True  # add the perfect-model controller where the plant has equations
    repeats: int = Field(1, ge=1, le=1000)
    fault_shift: int = Field(0, ge=0)  # the most steps by which a repeat moves each fault

    def repeated(self, repeat: int) -> Self:
        """The scenario with other noise and fault times. Repeat 0 is the scenario as written."""
        if repeat == 0:
            return self
        random, faults = np.random.default_rng([self.seed, repeat]), []
        for fault in self.faults:
            shift = int(random.integers(-min(self.fault_shift, fault.start), self.fault_shift + 1))
            moved = {"start": fault.start + shift, "stop": fault.stop + shift}
            faults.append(fault.model_copy(update=moved))
        return self.model_copy(update={"seed": self.seed + repeat, "faults": tuple(faults)})

    def stuck(self, inputs: Sequence[str]) -> Array:
        """The value at which each input sticks at each step, and NaN where it obeys."""
        values = np.full((self.steps, len(inputs)), np.nan)
        for fault in self.faults:
            values[fault.steps, inputs.index(fault.input)] = fault.stuck_at
        return values
