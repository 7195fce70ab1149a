"""What happens to the plant during a closed-loop run: the ``[scenario]`` table."""

from collections.abc import Sequence
from datetime import datetime
from math import nan
from typing import Any, Self

import numpy as np
from pydantic import Field, NonNegativeFloat, field_validator, model_validator

from dmpc_koopman._arrays import is_date
from dmpc_koopman._common import Array, Mask
from dmpc_koopman.problem.clock import as_date
from dmpc_koopman.problem.schedule import Varying
from dmpc_koopman.problem.toml_table import File, Table
from dmpc_koopman.problem.units import seconds

MAX_STEPS = 1_000_000
LOGGED = "logged"  # in a replay, the name of the operation that was logged
PERFECT = "perfect"  # the name of the controller that knows the plant's equations


class Period(Table):
    """The steps from ``start`` up to, but not including, ``stop``."""

    start: int = Field(ge=0)
    stop: int = MAX_STEPS + 1

    @property
    def steps(self) -> slice:
        return slice(self.start, self.stop)

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.stop <= self.start:
            raise ValueError(f"stop {self.stop} must come after start {self.start}")
        return self


class Fault(Period):
    """An input that sticks. If that is ``known``, the controller plans around it."""

    input: str
    stuck_at: float
    known: bool = False


class Dropout(Period):
    """A sensor that gives no reading, or a wrong one."""

    output: str
    reads: float = Field(nan, allow_inf_nan=True)


class Upset(Period):
    """An unmeasured step, added to an output or to what the plant gets for an input."""

    signal: str
    size: float


class Scenario(Table):
    controllers: tuple[str, ...] = Field(min_length=1)  # the first is the baseline
    plants: tuple[str, ...] = Field(min_length=1)
    steps: int = Field(ge=1, le=MAX_STEPS)
    replay: File | None = None  # a log
    start: float | datetime | None = Field(
        None, union_mode="left_to_right"
    )  # a date, or seconds into the replayed log
    initial_outputs: dict[str, float] = Field(default_factory=dict)
    initial_inputs: dict[str, float] = Field(default_factory=dict)
    disturbances: dict[str, Varying] = Field(default_factory=dict)  # what they really do
    noise: dict[str, NonNegativeFloat] = Field(default_factory=dict)  # standard deviations
    faults: tuple[Fault, ...] = ()
    dropouts: tuple[Dropout, ...] = ()
    upsets: tuple[Upset, ...] = ()
    seed: int = Field(0, ge=0)  # of the noise
    perfect: bool = True  # add the perfect-model controller where the plant has equations
    plausible: int = Field(12, ge=3, le=100)  # the most models that stand in for the plant
    repeats: int = Field(1, ge=1, le=1000)
    fault_shift: int = Field(0, ge=0)  # the most steps by which a repeat moves each fault

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        for key in ("controllers", "plants"):
            if len(set(names := getattr(self, key))) < len(names):
                raise ValueError(f"{key} lists a name twice; for more runs, set repeats")
        if isinstance(self.start, float) and not self.replay:
            raise ValueError("start must be a date, unless it counts into a log to replay")
        given = ("disturbances", "initial_outputs", "initial_inputs", "faults", "upsets")
        for key in (key for key in given if self.replay and getattr(self, key)):
            raise ValueError(f"a replay takes what happens from its log; remove {key}")
        return self

    @field_validator("start", mode="before")
    @classmethod
    def _date_or_seconds(cls, start: Any) -> Any:
        return as_date(start) if is_date(start) else seconds(start)

    def too_late(self) -> list[str]:
        """The faults, dropouts and upsets that would start after the run."""
        return [
            f"{key}[{i}]"
            for key in ("faults", "dropouts", "upsets")
            for i, period in enumerate(getattr(self, key))
            if period.start >= self.steps
        ]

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

    def added(self, signals: Sequence[str]) -> Array:
        """The sum of the upsets on each signal, at each step and after the last."""
        values = np.zeros((self.steps + 1, len(signals)))
        for upset in self.upsets:
            if upset.signal in signals:
                values[upset.steps, signals.index(upset.signal)] += upset.size
        return values

    def dropped(self, outputs: Sequence[str]) -> tuple[Mask, Array]:
        """At each step, which sensors have dropped out, and what they then read."""
        dropped = np.zeros((self.steps, len(outputs)), dtype=bool)
        reads = np.full(dropped.shape, np.nan)
        for dropout in self.dropouts:
            place = dropout.steps, outputs.index(dropout.output)
            dropped[place], reads[place] = True, dropout.reads
        return dropped, reads
