"""Terms on all the steps of a period together. They remember the steps that have passed."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.problem.periods import Calendar, Periods
from dmpc_koopman.problem.terms.base import Term


class Tally(NamedTuple):
    """What a period has come to so far, and the sum over a meter's unfinished interval."""

    period: int
    amount: float = 0.0
    interval: int = 0
    unfinished: float = 0.0


class Rows(NamedTuple):
    """The limits ``weights @ values − eased @ slacks ≤ levels``, at the cost ``prices @ slacks``.

    ``values`` are the signal's over the horizon. A row without a slack is a hard limit.
    """

    weights: Array
    levels: Array
    eased: Array
    prices: Array


class Pattern(NamedTuple):
    """Where ``Rows`` may ever have entries."""

    weights: Mask
    eased: Mask

    def idle(self, size: float) -> Rows:
        """Rows that limit nothing, as zero is below the signal's size."""
        weights, eased = np.zeros(self.weights.shape), np.zeros(self.eased.shape)
        return Rows(weights, np.full(len(weights), size), eased, np.zeros(len(eased.T)))


class Outlook(NamedTuple):
    """What a signal can do at each step from now on, and what it will cost. Columns are steps.

    Attributes:
        edges: Rising values, from the lowest that it can take to the highest.
        prices: Of a unit between one edge and the next.
    """

    edges: Array
    prices: Array
    rate_limit: float


class Horizon(NamedTuple):
    """``outlook`` takes the starts of steps. It gives None where only the model could tell."""

    starts: Array
    calendar: Calendar
    outlook: Callable[[Array], Outlook | None]


class PeriodTerm(Term):
    table: ClassVar[str]  # the key of its table within the signal's

    @property
    def periods(self) -> Periods:
        return getattr(self.spec, self.table)

    @property
    def applies(self) -> bool:
        return self.periods is not None

    def check(self, step: float) -> None:
        if self.periods.seconds < step:
            raise ValueError(
                f"{self.table}.period: {self.periods.text()} is shorter than a step; "
                'give it a unit, as in "1 d"'
            )

    def basis(self, step: float) -> str:
        """All that the meaning of a tally depends on."""
        periods, weights = self.periods, sorted(getattr(self.spec, "sum", {}).items())
        return " ".join(map(str, [periods.period, periods.start, periods.timezone, weights]))

    def booked(self, tally: Tally, value: float, calendar: Calendar, start: float) -> Tally:
        """The tally of its period after the step that begins at this time."""
        raise NotImplementedError

    @property
    def unit_cost(self) -> float:
        """What one unit more at a single step can cost."""
        return 0.0

    def owed(self, tally: Tally) -> float:
        """What the period costs so far."""
        return 0.0

    def pattern(self, horizon: int, step: float) -> Pattern:
        raise NotImplementedError

    def fill(self, rows: Rows, tally: Tally, horizon: Horizon) -> None:
        """Write this step's limits into idle rows."""
        raise NotImplementedError


def reach(lengths: tuple[int, int], horizon: int) -> Mask:
    """For the present period and each later one, the steps of the horizon that it may hold.

    Args:
        lengths: The fewest and the most steps of a period.
    """
    (fewest, most), steps = lengths, np.arange(horizon)
    period = np.arange(1 - (1 - horizon) // fewest)[:, None]
    return (steps > (period - 1) * fewest) & (steps < (period + 1) * most)
