"""What plans really cost by do-mpc's problem, and how far they pass its hard limits."""

from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array, Indices
from dmpc_koopman.qp.adapter.evaluation import Evaluator


class Merit(NamedTuple):
    """One value for each plan.

    Attributes:
        violation: The sum of the excesses over the hard limits, each relative to its size.
        turnover: The cost with revenue counted as a cost, against which a gain is judged.
        overrun: The part of the violation that the inputs alone decide.
    """

    cost: Array
    violation: Array
    turnover: Array
    overrun: Array


class Judge:
    """Turns do-mpc's cost and excesses into merits.

    Args:
        sizes: Of the limits on each variable and row, or inf for those that do not count.
    """

    def __init__(self, evaluator: Evaluator, sizes: Array) -> None:
        self._evaluator, self._weights = evaluator, 1 / sizes
        self._of_inputs: Indices = np.flatnonzero(evaluator.of_inputs & np.isfinite(sizes))

    @property
    def limits_inputs(self) -> bool:
        """Whether a plan can have an overrun."""
        return len(self._of_inputs) > 0

    def __call__(self, states: Array, plans: Array, parameters: Array, payments: Array) -> Merit:
        """Each argument has a row for each plan. ``payments`` are its priced parts of the cost."""
        cost, excess = self._evaluator(states, plans, parameters)
        shares = excess * self._weights
        turnover = np.abs(cost - payments.sum(axis=1)) + np.abs(payments).sum(axis=1)
        return Merit(cost, shares.sum(axis=1), turnover, shares[:, self._of_inputs].sum(axis=1))
