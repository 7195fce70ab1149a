"""Hard limits, and soft ones in tiers."""

from collections.abc import Iterator
from itertools import pairwise, product
from math import inf
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import ValidationInfo, field_validator, model_validator

from dmpc_koopman.problem.schedule import Schedule, Varying, at, ever_above, every_value, over_steps
from dmpc_koopman.problem.terms.base import Given, Level, Limit, Steps, Term, Words
from dmpc_koopman.problem.toml_table import Table

ENDS = {"min": -1, "max": 1}
SIDES = {"soft_min": -1, "soft_max": 1}


class Tier(Table):
    """Beyond ``limit`` each unit costs ``cost``, up to the next tier's limit."""

    limit: Varying
    cost: Varying
    name: str = "Soft constraint"

    @field_validator("cost")
    @classmethod
    def _not_negative(cls, cost: Level) -> Level:
        if (least := min(every_value(cost))) < 0:
            raise ValueError(f"should be greater than or equal to 0, not {least:g}")
        return cost


class LimitKeys(Table):
    is_bounded: ClassVar[bool] = False  # whether min and max are the bounds of a variable

    min: Varying = -inf
    max: Varying = inf
    soft_min: tuple[Tier, ...] = ()
    soft_max: tuple[Tier, ...] = ()

    def tiers(self, sign: int) -> tuple[Tier, ...]:
        """The soft limits below (−1) or above (+1), from the first one crossed to the last."""
        return self.soft_max if sign > 0 else self.soft_min

    def first_limit(self, sign: int) -> Level | None:
        """The first one that is crossed downwards (−1) or upwards (+1)."""
        if tiers := self.tiers(sign):
            return tiers[0].limit
        hard = self.max if sign > 0 else self.min
        return None if hard in (-inf, inf) else hard

    @property
    def widest(self) -> tuple[float, float]:
        """The hard limits where a schedule leaves the most room."""
        return min(every_value(self.min)), max(every_value(self.max))

    @field_validator(*SIDES)
    @classmethod
    def _outwards(cls, tiers: tuple[Tier, ...], info: ValidationInfo) -> tuple[Tier, ...]:
        sign = SIDES[str(info.field_name)]
        return tuple(sorted(tiers, key=lambda tier: sign * at(tier.limit, np.zeros(1))[0]))

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        lows = [("min", self.min), *(("soft_min", tier.limit) for tier in self.soft_min[:1])]
        highs = [("max", self.max), *(("soft_max", tier.limit) for tier in self.soft_max[:1])]
        for (low, lower), (high, upper) in product(lows, highs):
            if crossed := ever_above(lower, upper):
                raise ValueError(f"{low} {crossed[0]:g} is above {high} {crossed[1]:g}; swap them")
        for side, sign in SIDES.items():
            for near, far in pairwise(self.tiers(sign)):
                if ever_above(*(near.limit, far.limit)[::sign]):
                    raise ValueError(f"two tiers of {side} cross in time; keep them in one order")
                if costs := ever_above(near.cost, far.cost):
                    raise ValueError(
                        f"{side} is not convex: the cost falls from {costs[0]:g} to {costs[1]:g} "
                        f"further out; raise the outer cost to at least {costs[0]:g}"
                    )
        return self


class HardLimits(Term):
    """Those of an input are its bounds, which are never passed and need no rows."""

    spec: LimitKeys

    @property
    def applies(self) -> bool:
        return self.spec.is_bounded or bool(self._stated())

    def quantities(self) -> dict[str, Level]:
        return {} if self.spec.is_bounded else self._stated()

    def changeable(self) -> dict[str, Any]:
        return {"min": self.spec.min, "max": self.spec.max}

    def limits(self, given: Given) -> Iterator[Limit]:
        return (Limit(key, ENDS[key], given[key]) for key in self.quantities())

    def describe(self, words: Words) -> Iterator[str]:
        sense = {"min": "at least", "max": "at most"}
        if ends := [f"{sense[key]} {words.level(key, end)}" for key, end in self._stated().items()]:
            yield f"Hard limit: {' and '.join(ends)}"

    def _stated(self) -> dict[str, Level]:
        return {key: end for key, end in self.changeable().items() if end not in (-inf, inf)}


class SoftLimits(Term):
    """Each tier is a limit whose price is what the tier adds to the cost of the one before it."""

    spec: LimitKeys

    @property
    def applies(self) -> bool:
        return bool(self.spec.soft_min or self.spec.soft_max)

    def quantities(self) -> dict[str, Level]:
        quantities: dict[str, Level] = {}
        for key, _, tier in self._priced():
            scheduled = {f"{key} cost": tier.cost} if isinstance(tier.cost, Schedule) else {}
            quantities |= {key: tier.limit, **scheduled}
        return quantities

    def changeable(self) -> dict[str, Any]:
        """A cost that is a number is fixed at the set-up, and stands as None."""
        keywords: dict[str, Any] = {}
        for side, sign in SIDES.items():
            tiers = self.spec.tiers(sign)
            costs = [tier.cost if isinstance(tier.cost, Schedule) else None for tier in tiers]
            keywords |= {side: [tier.limit for tier in tiers]} if tiers else {}
            keywords |= {f"{side}.cost": costs} if any(costs) else {}
        return keywords

    def limits(self, given: Given) -> Iterator[Limit]:
        reached = dict.fromkeys(SIDES.values(), 0.0)
        for key, sign, tier in self._priced():
            cost = given.get(f"{key} cost", tier.cost)
            yield Limit(key, sign, given[key], cost - reached[sign])
            reached[sign] = cost

    def describe(self, words: Words) -> Iterator[str]:
        for side, sign in SIDES.items():
            for i, tier in enumerate(self.spec.tiers(sign)):
                limit = words.level(f"{side}[{i}].limit", tier.limit)
                cost = words.cost(f"{side}[{i}].cost", tier.cost)
                yield f"{tier.name} {'above' if sign > 0 else 'below'} {limit}: {cost}"

    def charges(self, steps: Steps) -> Iterator[tuple[str, float]]:
        """Each tier charges the part of a violation that lies between its limit and the next."""
        times = steps.starts + steps.lead
        for sign in SIDES.values():
            tiers = self.spec.tiers(sign)
            beyond = [np.maximum(sign * (steps.values - at(t.limit, times)), 0) for t in tiers]
            for tier, own, further in zip(tiers, beyond, [*beyond[1:], 0], strict=False):
                costs = over_steps(tier.cost, steps.starts, steps.calendar.step) * (own - further)
                yield f"{tier.name} ({self.signal})", float(costs.sum(where=steps.obeys))

    def _priced(self) -> Iterator[tuple[str, int, Tier]]:
        """With their keys and signs, the tiers that may add to the cost of the one before."""
        for side, sign in SIDES.items():
            reached: Level = 0.0
            for i, tier in enumerate(self.spec.tiers(sign)):
                if isinstance(tier.cost, Schedule) or tier.cost != reached:
                    yield f"{side} {i}", sign, tier
                reached = tier.cost
