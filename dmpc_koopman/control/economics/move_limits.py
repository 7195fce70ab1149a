"""Rate limits and move blocking, which both limit |u(k) − u(k − 1)|: in a block, to zero."""

from collections.abc import Sequence
from itertools import accumulate, chain, repeat, takewhile

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.problem.specification import Problem


def move_limits(problem: Problem, inputs: Sequence[str]) -> Array:
    """The largest move into each step, as (horizon, inputs), with inf where it is free."""
    control = problem.control
    limits = np.full((control.horizon, len(inputs)), np.inf)
    lengths = chain(control.blocks, repeat(control.blocks[-1] if control.blocks else 1))
    starts = list(takewhile(lambda k: k < control.horizon, accumulate(lengths, initial=0)))
    for i, name in enumerate(inputs):
        if name in problem.inputs:
            limits[:, i] = 0
            limits[starts, i] = problem.inputs[name].rate_limit or np.inf
    return limits


def reachable(plan: Array, lower: Array, upper: Array, moves: Array) -> Array:
    """The plan within its limits, with each move after the first cut down to what is allowed."""
    plan = np.clip(plan, lower, upper)
    for k in range(1, len(plan) if np.isfinite(moves[1:]).any() else 0):
        near = np.clip(plan[k], plan[k - 1] - moves[k], plan[k - 1] + moves[k])
        plan[k] = np.clip(near, lower[k], upper[k])
    return plan


def reconciled(
    lower: Array, upper: Array, moves: Array, u_prev: Array
) -> tuple[Array, Array, Array]:
    """Limits and moves that some plan can meet. Hard limits come first; moves give way.

    The first move becomes part of the first step's limits, so that a fallback keeps to it too.
    """
    lower, upper, moves = lower.copy(), upper.copy(), moves.copy()
    low = high = u_prev  # the inputs that can be reached
    for k, move in enumerate(moves):
        move[:] = np.maximum(move, np.maximum(lower[k] - high, low - upper[k]))
        low, high = (np.clip(end, lower[k], upper[k]) for end in (low - move, high + move))
        if k == 0:
            lower[0], upper[0] = low, high
    return lower, upper, moves
