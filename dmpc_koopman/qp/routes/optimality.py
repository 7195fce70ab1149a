"""The Karush–Kuhn–Tucker conditions, which an answer must meet to be called optimal.

They are checked on the scaled QP that the solver was given, and are the same for every solver.
"""

from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.solvers.base import Bounds, Result, Structure

_FEASIBLE = 1e-5
_STATIONARY = 1e-5
_COMPLEMENTARY = 1e-8
_OVERCHARGE = 1e-4  # of a soft limit's price


def fault(
    H: Any, M: Any, f: Array, bounds: Bounds, structure: Structure, answer: Result
) -> str | None:
    """What is wrong with an answer to ``min ½ vᵀ H v + fᵀ v`` with limits on ``[v; M v]``.

    With integer variables there are no multipliers, so only the limits are checked.
    """
    v, soft = answer.x, np.isfinite(structure.prices)
    if not np.isfinite(v).all():
        return "the solver's answer is not finite"
    values = np.concatenate([v, M @ v])
    sizes = 1 + np.abs(values)
    above, below = (values - bounds.upper) / sizes, (bounds.lower - values) / sizes
    if max(below.max(), above.max(where=~soft, initial=0)) > _FEASIBLE:
        return "the solver's answer breaks a limit"
    if structure.integers.any():
        return None

    multipliers = answer.multipliers
    terms = np.array([H @ v, f, multipliers[: len(v)], multipliers[len(v) :] @ M])
    size = 1 + np.abs(terms).max()
    stationary = np.abs(terms.sum(axis=0)).max() <= _STATIONARY * size
    # A multiplier needs its limit to be reached, and a soft limit that is passed its full price.
    room = np.clip(-np.where(multipliers > 0, above, below) - _FEASIBLE, 0, 1)
    unpaid = structure.prices[soft] - multipliers[soft]
    gaps = np.append(np.abs(multipliers) * room, unpaid * np.clip(above[soft] - _FEASIBLE, 0, 1))
    overcharged = (-unpaid > _OVERCHARGE * structure.prices[soft]).any()
    if stationary and gaps.max() <= _COMPLEMENTARY * size and not overcharged:
        return None
    return "the solver's answer is not optimal"
