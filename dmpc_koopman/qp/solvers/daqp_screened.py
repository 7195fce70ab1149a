"""DAQP for large problems, and for matrices that change at each solve.

It gets only the nearest limits. Their rows are multiplied by the Hessian's inverse Cholesky factor
here, as LAPACK does that many times faster than DAQP.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import blas, lapack

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.solvers.base import Bounds, Result, Solver, Structure, cholesky, dense
from dmpc_koopman.qp.solvers.daqp import DAQP
from dmpc_koopman.qp.solvers.screening import Screened

_LARGE = 400  # variables, from which a cold start takes longer than an interior-point solve
_LARGE_IF_VARYING = 40
_WARM_ITERATIONS = 100  # of a large problem; about the time of that interior-point solve


def plain_or_screened(structure: Structure) -> Solver:
    large = structure.H.shape[0] > (_LARGE_IF_VARYING if structure.varies else _LARGE)
    return ScreenedDAQP(structure) if large else DAQP(structure)


class ScreenedDAQP(Screened):
    """A large problem that has moved far from its last solution is given up, and wants a start."""

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure, always=structure.equalities)
        self._unscreened = DAQP(structure)  # for a Hessian that is not definite
        self._identity = np.eye(self._size)

    @property
    def wants_start(self) -> bool:
        return self._room is None and self._size > _LARGE and self._root is not None

    def start_from(self, values: Array, multipliers: Array, bounds: Bounds) -> None:
        """Start the next solve from another solver's solution."""
        self._note(values, multipliers, bounds)
        self._chosen = None

    def set_matrices(self, H: Any, M: Any) -> None:
        super().set_matrices(dense(H), dense(M))
        R, self._chosen = cholesky(self._H), None
        self._root = None if R is None else lapack.dtrtri(R, overwrite_c=True)[0]  # of H⁻¹
        self._unscreened.set_matrices(H, M)

    def solve(self, f: Array, bounds: Bounds) -> Result:
        if self._root is None:
            return self._unscreened.solve(f, bounds)
        self._impatient = self._size > _LARGE and self._room is not None
        return super().solve(f, bounds)

    def _set_up(self, chosen: Mask) -> None:
        structure, n = self._structure, self._size
        budget = {"iter_limit": _WARM_ITERATIONS} if self._impatient else {}
        screened = replace(
            structure,
            prices=np.append(np.full(n, np.inf), structure.prices[chosen]),
            equalities=np.append(np.zeros(n, dtype=bool), structure.equalities[chosen]),
            options={**budget, **structure.options},
        )
        guess = None if self._room is None else np.append(np.zeros(n), self._multipliers[chosen])
        rows = np.vstack([self._identity[chosen[:n]], self._M[chosen[n:]]])
        whitened = blas.dtrmm(1.0, self._root, rows.T, trans_a=1, overwrite_b=True).T
        self._inner = DAQP(screened, guess)
        self._inner.set_matrices(self._identity, whitened)

    def _solve(self, chosen: Mask, f: Array, bounds: Bounds) -> Result:
        free = np.full(self._size, np.inf)
        limits = Bounds(
            np.append(-free, bounds.lower[chosen]), np.append(free, bounds.upper[chosen])
        )
        result = self._inner.solve(blas.dtrmv(self._root, f, trans=1), limits)
        if not result.success:
            return result
        multipliers = np.zeros(len(chosen))
        multipliers[chosen] = result.multipliers[self._size :]
        return result._replace(x=blas.dtrmv(self._root, result.x), multipliers=multipliers)
