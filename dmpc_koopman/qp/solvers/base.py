"""What every QP solver takes and returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from dmpc_koopman._common import Array, Mask


class SolverUnavailable(ValueError):
    """The solver cannot run here, or not on this problem. ``log`` is all that it said."""

    def __init__(self, message: str, log: str = "") -> None:
        super().__init__(message)
        self.log = log


class Bounds(NamedTuple):
    """Limits on the variables, followed by those on the constraint rows."""

    lower: Array
    upper: Array


class Result(NamedTuple):
    """A solver's answer. The multipliers are ordered like ``Bounds``, and positive at the upper."""

    x: Array
    multipliers: Array
    success: bool
    message: str
    iterations: int = 0

    @classmethod
    def failure(cls, message: str) -> "Result":
        return cls(np.empty(0), np.empty(0), False, message)


@dataclass(frozen=True)
class Structure:
    """What stays fixed in ``min ½ vᵀ H v + fᵀ v`` with ``lower ≤ [v; M v] ≤ upper``."""

    H: sparse.csc_array  # sparsity patterns
    M: sparse.csc_array
    prices: Array  # for each unit above an upper limit, ordered like Bounds; inf where it is hard
    equalities: Mask  # ordered like Bounds
    integers: Mask
    slacks: Mask
    varies: bool = False  # whether the matrices' values may change between solves
    staged: bool = False  # whether each step's variables meet only those of the next
    time_limit: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)


class Solver(Protocol):
    def set_matrices(self, H: Any, M: Any) -> None:
        """Take new matrices, dense or sparse."""

    def solve(self, f: Array, bounds: Bounds) -> Result: ...


def is_definite(H: Any) -> bool:
    return cholesky(dense(H)) is not None


def cholesky(H: Array) -> Array | None:
    """The upper R with H = RᵀR, unless a pivot is small beside H's largest entry."""
    R, failed = lapack.dpotrf(H)
    return None if failed or R.diagonal().min() ** 2 < 1e-12 * H.diagonal().max() else R


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix
