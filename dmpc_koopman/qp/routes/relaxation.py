"""Making an infeasible problem feasible by moving its limits as little as possible."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.solvers.base import Bounds, Structure

# Where the solver fails on the widened problem too, any least violating plan has to do.
COST_IGNORED = "the cost was ignored"

_SOLVER_ERROR = 4
_LEAST_WEIGHT = 1e-4
_ROOM = 1e-6  # so that the feasible set is more than a point
_ABSOLUTE, _RELATIVE = 1e-5, 1e-6  # a limit that is missed by less counts as met


def least_violation(
    M: Any, bounds: Bounds, elastic: Mask, units: Array, structure: Structure
) -> Array | None:
    """The v that minimises the summed violation of the elastic limits on ``[v; M v]``.

    The sum is in the stated ``units``, unless a limit would then hardly count.
    """
    n, count = M.shape[1], int(elastic.sum())
    hard = np.flatnonzero(np.isinf(structure.prices))
    give = sparse.eye_array(len(elastic), format="csc")[:, np.flatnonzero(elastic)]
    rows = sparse.hstack([sparse.vstack([sparse.eye_array(n), sparse.csr_array(M)]), give, -give])
    weights = np.maximum(units[elastic] / units[elastic].max(initial=0), _LEAST_WEIGHT)
    limit = {"time_limit": structure.time_limit} if structure.time_limit else {}
    solve = partial(
        optimize.milp,
        np.concatenate([np.zeros(n), weights, weights]),
        constraints=optimize.LinearConstraint(rows.tocsr()[hard], *(b[hard] for b in bounds)),
        bounds=optimize.Bounds(np.repeat([-np.inf, 0], [n, 2 * count]), np.inf),
        integrality=np.concatenate([structure.integers, np.zeros(2 * count)]),
    )
    if (result := solve(options=limit)).status == _SOLVER_ERROR:  # on a long chain of states
        result = solve(options={**limit, "presolve": False})
    return result.x[:n] if result.success else None


def widened(
    bounds: Bounds, ranks: Sequence[Mask], least: Callable[[Bounds, Mask], Array | None]
) -> tuple[Bounds, Array, Array] | None:
    """Bounds that some point meets, that point's values, and by how much each limit gave way.

    Args:
        ranks: The elastic limits in groups. None gives way for the sake of a later one.
        least: The values of a point with the least violation of these limits, if there is one.
    """
    wider, waiting = bounds, np.any(ranks, axis=0)
    for rank in ranks:
        waiting = waiting & ~rank
        ignoring = Bounds(*np.where(waiting, [[-np.inf], [np.inf]], wider))
        if (values := least(ignoring, rank)) is None:
            return None
        lower = np.where(rank, np.minimum(wider.lower, values - _ROOM), wider.lower)
        wider = Bounds(lower, np.where(rank, np.maximum(wider.upper, values + _ROOM), wider.upper))
    assert values is not None
    excess = np.maximum(bounds.lower - values, values - bounds.upper)
    return wider, values, np.where(np.any(ranks, axis=0), np.maximum(excess, 0), 0)


def worst_violation(excess: Array, stated: Bounds, units: Array | float = 1.0) -> float:
    """The largest excess that a solver's tolerance does not explain, times its unit, or else 0."""
    size = np.abs(stated).min(axis=0)  # the other side may be a large stand-in for no limit
    return float((excess * units).max(where=excess > _ABSOLUTE + _RELATIVE * size, initial=0.0))
