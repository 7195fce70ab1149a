"""What every term of the economics offers to the controller, the ledger and the report."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from math import inf
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.problem.periods import Calendar
from dmpc_koopman.problem.schedule import Schedule, at, over_steps

Level = float | Schedule
Given = Mapping[str, Any]  # a signal's quantities by key, as numbers, arrays or CasADi symbols

HARD_LIMIT = "hard limit"


class Limit(NamedTuple):
    """Each unit by which ``sign · (value − level)`` is above zero costs ``price``."""

    key: str
    sign: int
    level: Any
    price: Any = inf

    @property
    def is_hard(self) -> bool:
        return isinstance(self.price, float) and self.price == inf

    def excess(self, value: Any) -> Any:
        return self.sign * (value - self.level)


class Steps(NamedTuple):
    """What one signal did in successive steps.

    Attributes:
        starts: The time at which each step begins.
        lead: How long after that the value holds. An output's is the one that the step leads to.
        before: The value before the first step.
        obeys: False where a fault set the value.
        paid: What its price came to, where a finer log tells it better.
    """

    values: Array
    starts: Array
    calendar: Calendar
    lead: float
    before: float
    obeys: Mask | bool = True
    paid: float | None = None


class Breach(NamedTuple):
    """How far a run passed a hard limit. That has no price.

    Attributes:
        limit: Its name, such as "hard limit".
        steps: How many steps the limit is on the sum of.
    """

    signal: str
    limit: str
    amount: float
    steps: int = 1

    def share(self, sizes: Mapping[str, float]) -> float:
        """For one step, and relative to the signal's size."""
        return self.amount / self.steps / sizes[self.signal]


class Words(Protocol):
    """Writes a signal's quantities as they were typed, or else with their units."""

    @property
    def step(self) -> float: ...

    def level(self, key: str, value: Level, per: str = "") -> str: ...

    def cost(self, key: str, value: Level, squared: bool = False, each: str = "step") -> str: ...

    def total(self, key: str, value: float) -> str: ...


@dataclass(frozen=True)
class Term:
    """A cost or limit on one signal. A kind of term overrides the parts that it has.

    At each step it costs ``cost(value) + move_cost · Δvalue²``, plus the price of each limit that
    is passed. do-mpc's problem, the C code and the ledger are all built from these parts.

    Attributes:
        spec: The signal's table, which an update replaces.
        is_paid: Whether it is real money. The rest are penalties.
    """

    signal: str
    spec: Any
    title: ClassVar[str] = ""
    is_paid: ClassVar[bool] = False

    @property
    def applies(self) -> bool:
        """Whether the signal's table asks for this term."""
        return True

    def check(self, step: float) -> None:
        """Raise a ``ValueError`` that begins with the key, unless it suits this sample time."""

    def quantities(self) -> dict[str, Level]:
        """All that may change while the controller runs, without changing the problem's shape."""
        return {}

    def changeable(self) -> dict[str, Any]:
        """The keywords that an update takes for this term, with their present values."""
        return {}

    def cost(self, value: Any, given: Given) -> Any:
        """Linear or convex quadratic in the value."""
        return 0.0

    @property
    def move_cost(self) -> float:
        return 0.0

    def limits(self, given: Given) -> Iterator[Limit]:
        yield from ()

    def describe(self, words: Words) -> Iterator[str]:
        """Lines for the report's assumptions."""
        yield from ()

    def charges(self, steps: Steps) -> Iterator[tuple[str, float]]:
        """The ledger's entries with their titles. A fault's doing is not penalised."""
        given, moves = self.given(steps), np.diff(steps.values, prepend=steps.before)
        costs = self.cost(steps.values, given) + self.move_cost * moves**2
        for limit in self.limits(given):
            if not limit.is_hard:
                costs += limit.price * np.maximum(limit.excess(steps.values), 0)
        if self.title:
            yield (
                f"{self.title} ({self.signal})",
                float(costs.sum(where=self.is_paid | steps.obeys)),
            )

    def share(self, steps: Steps) -> float:
        """The part of those charges that belongs to these steps, if more like them follow."""
        return 1.0

    def breach(self, steps: Steps) -> Breach | None:
        """None if it has no hard limit."""
        limits = [limit for limit in self.limits(self.given(steps)) if limit.is_hard]
        excess = np.max([limit.excess(steps.values) for limit in limits], initial=0)
        return Breach(self.signal, HARD_LIMIT, float(excess)) if limits else None

    def given(self, steps: Steps) -> dict[str, Array]:
        return {
            key: during(key, value, steps.starts, steps.calendar.step, steps.lead)
            for key, value in self.quantities().items()
        }


def is_money(key: str) -> bool:
    """Whether the quantity with this key is a price or a cost, and not a level."""
    return key.endswith(("price", "cost"))


def during(key: str, value: Level, starts: Array, step: float, lead: float) -> Array:
    """A quantity at each step: money as its mean over the step, and a level when it applies."""
    return over_steps(value, starts, step) if is_money(key) else at(value, starts + lead)
