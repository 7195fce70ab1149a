"""The Karush–Kuhn–Tucker conditions, which an answer must meet to be called optimal.

They are checked on the scaled QP that the solver was given, and are the same for every solver.
"""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from dmpc_koopman._common import Array
from dmpc_koopman.qp.solvers.base import Bounds, Result

_FEASIBLE = 1e-5
_STATIONARY = 1e-5
_COMPLEMENTARY = 1e-8
_OVERCHARGE = 1e-4  # of a soft limit's price


def fault(
    H: Any,
    M: Any,
    f: Array,
    bounds: Bounds,
    prices: Array,
    answer: Result,
    continuous: bool = True,
    leeway: float = 1.0,
) -> str | None:
    """What is wrong with an answer to ``min ½ vᵀ H v + fᵀ v`` with limits on ``[v; M v]``.

    With integer variables there are no multipliers, so only the limits are checked.

    Args:
        prices: Of the soft limits, as in ``Structure``.
        leeway: A factor on the tolerance for complementarity.
    """
    v, soft = answer.x, np.isfinite(prices)
    if not np.isfinite(v).all():
        return "the solver's answer is not finite"
    values = np.concatenate([v, M @ v])
    sizes = 1 + np.abs(values)
    above, below = (values - bounds.upper) / sizes, (bounds.lower - values) / sizes
    if max(below.max(), above.max(where=~soft, initial=0)) > _FEASIBLE:
        return "the solver's answer breaks a limit"
    if not continuous:
        return None

    multipliers = answer.multipliers
    terms = np.array([H @ v, f, multipliers[: len(v)], _combined(multipliers[len(v) :], M)])
    size = 1 + np.abs(terms).max()
    stationary = np.abs(terms.sum(axis=0)).max() <= _STATIONARY * size
    # A multiplier needs its limit to be reached, and a soft limit that is passed its full price.
    room = np.clip(-np.where(multipliers > 0, above, below) - _FEASIBLE, 0, 1)
    unpaid = prices[soft] - multipliers[soft]
    gaps = np.append(np.abs(multipliers) * room, unpaid * np.clip(above[soft] - _FEASIBLE, 0, 1))
    overcharged = (-unpaid > _OVERCHARGE * prices[soft]).any()
    if stationary and gaps.max() <= leeway * _COMPLEMENTARY * size and not overcharged:
        return None
    return "the solver's answer is not optimal"


def _combined(weights: Array, M: Any) -> Array:
    """``weights @ M``. Of a large dense M, only the few rows with a weight are read."""
    large = isinstance(M, np.ndarray) and M.size > 500_000
    return (csr_array(weights[None]) @ M)[0] if large else weights @ M
