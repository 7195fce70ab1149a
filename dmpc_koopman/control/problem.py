"""What a controller is asked to do: limits, prices and tuning, in the logs' own units.

These classes are the ``[inputs]``, ``[outputs]``, ``[control]`` and ``[estimator]`` tables of a
study file. Costs are in one currency per control step.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from math import inf
from typing import Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from dmpc_koopman._common import suggestion
from dmpc_koopman.qp.solvers import check_solver

MAX_HORIZON = 2000


class Table(BaseModel):
    """A table of a study file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggestion(key, cls.model_fields)}")
        return values


class Tier(Table):
    """Beyond ``limit`` each unit costs ``cost``, up to the next tier's limit."""

    limit: float
    cost: float = Field(ge=0)
    name: str = "Soft constraint"


@dataclass(frozen=True)
class Hinge:
    """The cost ``slope · max(0, sign · (value − limit))``. Tiers are sums of these."""

    sign: int
    limit: float
    slope: float


class Signal(Table):
    """An input or output with its hard and soft limits."""

    label: str = ""
    unit: str = ""
    min: float = Field(-inf, allow_inf_nan=True)
    max: float = Field(inf, allow_inf_nan=True)
    soft_min: tuple[Tier, ...] = ()
    soft_max: tuple[Tier, ...] = ()
    price: float = 0.0

    def tiers(self, sign: int) -> list[Tier]:
        """The soft limits below (−1) or above (+1), from the first one crossed to the last."""
        return sorted(self.soft_max if sign > 0 else self.soft_min, key=lambda t: sign * t.limit)

    def hinges(self) -> Iterator[Hinge]:
        for sign in (-1, 1):
            reached = 0.0
            for tier in self.tiers(sign):
                yield Hinge(sign, tier.limit, tier.cost - reached)
                reached = tier.cost

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if not self.min <= self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}; swap them")
        for sign, key in ((-1, "soft_min"), (1, "soft_max")):
            for near, far in pairwise(self.tiers(sign)):
                if far.cost < near.cost:
                    raise ValueError(
                        f"{key} is not convex: the cost falls from {near.cost:g} to {far.cost:g} "
                        f"beyond {far.limit:g}; raise that cost to at least {near.cost:g}"
                    )
        if self.soft_min and self.soft_max:
            low, high = self.tiers(-1)[0].limit, self.tiers(1)[0].limit
            if low > high:
                raise ValueError(f"soft_min {low:g} is above soft_max {high:g}; swap them")
        return self


class Input(Signal):
    """A manipulated input. A move Δu costs ``move_cost · Δu²``."""

    move_cost: float = Field(0.0, ge=0)


class Output(Signal):
    """A measured output. A reading outside ``valid`` is a sensor fault."""

    valid: tuple[float, float] = (-inf, inf)

    @field_validator("valid")
    @classmethod
    def _ordered(cls, valid: tuple[float, float]) -> tuple[float, float]:
        if valid[0] >= valid[1]:
            raise ValueError("must be [lowest, highest]")
        return valid


class ControlSettings(Table):
    sample_time: float = Field(gt=0)
    horizon: int = Field(ge=1, le=MAX_HORIZON)
    solver: str = "daqp"
    solver_options: dict[str, Any] = Field(default_factory=dict)
    time_limit: float | None = Field(None, gt=0)  # seconds for one solve
    history: int | None = Field(None, ge=1)  # steps that do-mpc's data keeps

    @field_validator("solver")
    @classmethod
    def _known(cls, name: str) -> str:
        return check_solver(name)


class EstimatorSettings(Table):
    """The variances are those of standardised signals."""

    kind: Literal["kalman", "ekf", "mhe"] = "kalman"
    disturbance: Literal["output", "state"] = "output"
    horizon: int = Field(10, ge=1, le=200)  # of "mhe"
    process_noise: float = Field(0.1, gt=0)
    measurement_noise: float = Field(0.5, gt=0)
    initial_covariance: float = Field(1.0, gt=0)


class Problem(Table):
    """All that a controller needs besides its model."""

    inputs: dict[str, Input] = Field(min_length=1)
    outputs: dict[str, Output] = Field(min_length=1)
    control: ControlSettings
    estimator: EstimatorSettings = EstimatorSettings()

    @property
    def signals(self) -> dict[str, Signal]:
        return {**self.inputs, **self.outputs}
