"""What each signal costs and may do: the ``[inputs]``, ``[outputs]`` and ``[disturbances]`` tables.

Quantities are in the logs' own units, and costs in one currency per control step.
"""

from collections.abc import Iterator
from itertools import pairwise, product
from math import inf
from typing import NamedTuple, Self

import numpy as np
from pydantic import Field, ValidationInfo, field_validator, model_validator

from dmpc_koopman.problem.schedule import Schedule, Varying, at, ever_above, every_value
from dmpc_koopman.problem.toml_table import Range, Table
from dmpc_koopman.problem.units import Seconds, Share

SIDES = {"soft_min": -1, "soft_max": 1}


class Tier(Table):
    """Beyond ``limit`` each unit costs ``cost``, up to the next tier's limit."""

    limit: Varying
    cost: float = Field(ge=0)
    name: str = "Soft constraint"


class Hinge(NamedTuple):
    """The cost ``slope · max(0, sign · (value − limit))``. Tiers are sums of these."""

    key: str
    sign: int
    limit: float | Schedule
    slope: float


class Named(Table):
    label: str = ""
    unit: str = ""


class Signal(Named):
    """An input or output, which costs ``price · value + tracking_cost · (value − setpoint)²``."""

    min: Varying = -inf
    max: Varying = inf
    soft_min: tuple[Tier, ...] = ()
    soft_max: tuple[Tier, ...] = ()
    price: Varying = 0.0
    setpoint: Varying | None = None
    tracking_cost: float = Field(0.0, ge=0)

    def tiers(self, sign: int) -> tuple[Tier, ...]:
        """The soft limits below (−1) or above (+1), from the first one crossed to the last."""
        return self.soft_max if sign > 0 else self.soft_min

    def first_limit(self, sign: int) -> float | Schedule | None:
        """The first one that is crossed downwards (−1) or upwards (+1)."""
        if tiers := self.tiers(sign):
            return tiers[0].limit
        hard = self.max if sign > 0 else self.min
        return None if hard in (-inf, inf) else hard

    @property
    def widest(self) -> tuple[float, float]:
        """The hard limits where a schedule leaves the most room."""
        return min(every_value(self.min)), max(every_value(self.max))

    def stated(self) -> dict[str, float | Schedule]:
        """The limits and the setpoint that it has. Of soft limits, the first tier's."""
        soft = {side: tiers[0].limit for side in SIDES if (tiers := getattr(self, side))}
        every = {"min": self.min, "max": self.max, "setpoint": self.setpoint, **soft}
        return {k: v for k, v in every.items() if v is not None and v not in (-inf, inf)}

    def hinges(self) -> Iterator[Hinge]:
        for side, sign in SIDES.items():
            reached = 0.0
            for i, tier in enumerate(self.tiers(sign)):
                if tier.cost > reached:
                    yield Hinge(f"{side} {i}", sign, tier.limit, tier.cost - reached)
                reached = tier.cost

    def quantities(self) -> dict[str, float | Schedule]:
        """All that may change while the controller runs, without changing the problem's shape."""
        setpoint = {} if self.setpoint is None else {"setpoint": self.setpoint}
        return {"price": self.price, **setpoint, **{h.key: h.limit for h in self.hinges()}}

    @field_validator(*SIDES)
    @classmethod
    def _outwards(cls, tiers: tuple[Tier, ...], info: ValidationInfo) -> tuple[Tier, ...]:
        sign = SIDES[str(info.field_name)]
        return tuple(sorted(tiers, key=lambda tier: sign * at(tier.limit, np.zeros(1))[0]))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        lows = [("min", self.min), *(("soft_min", tier.limit) for tier in self.soft_min[:1])]
        highs = [("max", self.max), *(("soft_max", tier.limit) for tier in self.soft_max[:1])]
        for (low, lower), (high, upper) in product(lows, highs):
            if crossed := ever_above(lower, upper):
                raise ValueError(f"{low} {crossed[0]:g} is above {high} {crossed[1]:g}; swap them")
        for side, sign in SIDES.items():
            for near, far in pairwise(self.tiers(sign)):
                if ever_above(*(near.limit, far.limit)[::sign]):
                    raise ValueError(f"two tiers of {side} cross in time; keep them in one order")
                if far.cost < near.cost:
                    raise ValueError(
                        f"{side} is not convex: the cost falls from {near.cost:g} to {far.cost:g} "
                        f"further out; raise the outer cost to at least {near.cost:g}"
                    )
        if (self.setpoint is None) != (self.tracking_cost == 0):
            raise ValueError("setpoint and a positive tracking_cost go together; give both")
        return self


class Input(Signal):
    """A manipulated input. A move Δu costs ``move_cost · Δu²``, and |Δu| ≤ ``rate_limit``."""

    move_cost: float = Field(0.0, ge=0)
    rate_limit: float | None = Field(None, gt=0)
    pinned: float | None = None  # where it is stuck or held by hand

    @model_validator(mode="after")
    def _pinned_within_limits(self) -> Self:
        if (value := self.pinned) is not None and (
            ever_above(self.min, value) or ever_above(value, self.max)
        ):
            raise ValueError(f"pinned {value:g} is outside min and max; widen them")
        return self


class Output(Signal):
    """A measured output. A reading outside ``valid`` is a sensor fault."""

    valid: Range = (-inf, inf)
    reading_interval: Seconds | None = Field(None, gt=0)  # by default the model's
    probability: Share | None = Field(None, ge=0.5, le=0.999)  # that its first limits hold

    def quantities(self) -> dict[str, float | Schedule]:
        limits = {"min": self.min, "max": self.max}
        return super().quantities() | {k: v for k, v in limits.items() if v not in (-inf, inf)}

    @model_validator(mode="after")
    def _has_limit_to_hold(self) -> Self:
        if self.probability and self.first_limit(-1) is None and self.first_limit(1) is None:
            raise ValueError("probability is that of holding a limit; give the output one")
        return self


class Disturbance(Named):
    """An input that is logged but not manipulated. Without a forecast its last reading holds.

    With a ``period``, it is expected to do what it did that long ago, once that is known.
    """

    forecast: Varying | None = None
    period: Seconds | None = Field(None, gt=0)
