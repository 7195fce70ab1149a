"""One solve's answer in do-mpc's terms."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf
from typing import Literal, NamedTuple

from dmpc_koopman._common import Array

Check = Callable[[Array], str | None]  # says what is wrong with the values of ``opt_p``


@dataclass(frozen=True)
class Status:
    """The outcome of one control step.

    Attributes:
        outcome: "optimal" if the problem was solved as stated. "relaxed" if it was infeasible, so
            that limits on states and outputs were relaxed. "unconverged" if the best plan found
            is not shown to be optimal. "fallback" if there was no solution in time, so that the
            previous plan was continued.
        detail: The reason for any outcome but "optimal".
    """

    outcome: Literal["optimal", "relaxed", "unconverged", "fallback"]
    detail: str = ""

    @property
    def ok(self) -> bool:
        """Whether the outcome is "optimal"."""
        return self.outcome == "optimal"

    def __str__(self) -> str:
        return f"{self.outcome}: {self.detail}" if self.detail else self.outcome


class Solution:
    """The planned inputs at once, and everything else when it is first asked for."""

    def __init__(
        self, plan: Array, x: Callable[[], Array], multipliers: Callable[[Array], Array]
    ) -> None:
        self.plan = plan  # (horizon, inputs), scaled like ``opt_x``
        self._x, self._multipliers = x, multipliers

    @cached_property
    def x(self) -> Array:
        return self._x()

    @cached_property
    def multipliers(self) -> Array:
        """Those of the variables' bounds, then those of the constraints."""
        return self._multipliers(self.x)


class Attempt(NamedTuple):
    solution: Solution | None
    message: str
    iterations: int = 0
    violation: float = 0.0  # the most by which a limit had to give way
    converged: bool = True  # False for an answer that failed the check, with none better
    force: float = inf  # the largest gradient or multiplier, in the solver's units
