"""How an input may move: ``move_cost · Δu²``, with |Δu| ≤ ``rate_limit``, or not at all."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field

from dmpc_koopman._common import Array
from dmpc_koopman.problem.terms.base import Steps, Term, Words
from dmpc_koopman.problem.toml_table import Table


class MovementKeys(Table):
    move_cost: float = Field(0.0, ge=0)
    rate_limit: float | None = Field(None, gt=0)
    pinned: float | None = None  # where it is stuck or held by hand


class Movement(Term):
    spec: MovementKeys
    title = "Input movement"

    @property
    def applies(self) -> bool:
        return isinstance(self.spec, MovementKeys)

    def changeable(self) -> dict[str, Any]:
        return {"pinned": self.spec.pinned} if self.applies else {}

    @property
    def move_cost(self) -> float:
        return self.spec.move_cost

    def describe(self, words: Words) -> Iterator[str]:
        spec = self.spec
        if spec.move_cost:
            yield f"Movement: {words.cost('move_cost', spec.move_cost, squared=True, each='move')}"
        if spec.rate_limit:
            yield f"Rate limit: {words.level('rate_limit', spec.rate_limit, per='step')}"
        if spec.pinned is not None:
            yield f"Pinned at {words.level('pinned', spec.pinned)}"

    def charges(self, steps: Steps) -> Iterator[tuple[str, float]]:
        """All inputs share one entry."""
        if self.move_cost:
            yield from ((self.title, cost) for _, cost in super().charges(steps))


def ramping_down(limits: Array, rate: float) -> Array:
    """The highest values from which each later upper limit can still be met.

    >>> ramping_down(np.array([3.0, 3, 3, 3, 0]), rate=1)
    array([3., 3., 2., 1., 0.])
    """
    ramp = rate * np.arange(len(limits))
    return np.minimum.accumulate((limits + ramp)[::-1])[::-1] - ramp
