"""DAQP on only the limits that are active or nearly so (constraint screening).

DAQP's set-up and iterations take time in proportion to its rows, and few of an MPC's limits are
ever near. The rest are checked after each solve, and join if they are broken. The rows are
multiplied by the Hessian's inverse Cholesky factor here, as LAPACK does that many times faster.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import blas

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.solvers.base import Bounds, Result, Solver, Structure, cholesky, dense
from dmpc_koopman.qp.solvers.daqp import DAQP

_LARGE = 400  # variables, from which a cold start takes longer than an interior-point solve
_LARGE_IF_VARYING = 40
_WARM_ITERATIONS = 200  # of a large problem; about the time of that interior-point solve
_LEAST_PIVOT = 1e-8
_SPARE_SHARE, _SPARE_ROWS = 0.6, 40  # inactive rows that join the active ones
_TOLERANCE = 1e-7


def daqp(structure: Structure) -> Solver:
    large = structure.H.shape[0] > (_LARGE_IF_VARYING if structure.varies else _LARGE)
    return ScreenedDAQP(structure) if large else DAQP(structure)


class ScreenedDAQP:
    def __init__(self, structure: Structure) -> None:
        self._structure, self._size = structure, structure.H.shape[0]
        self._unscreened = DAQP(structure)  # for a Hessian that is not definite
        self._identity = np.eye(self._size)
        self._room: Array | None = None  # from the latest solution to each limit
        self._multipliers = np.zeros(len(structure.prices))

    @property
    def wants_start(self) -> bool:
        return self._room is None and self._size > _LARGE and self._R is not None

    def set_matrices(self, H: Any, M: Any) -> None:
        self._M, self._R = dense(M), cholesky(dense(H), _LEAST_PIVOT)
        self._unscreened.set_matrices(H, M)
        self._inner: DAQP | None = None
        vars(self).pop("_lengths", None)

    def start_from(self, values: Array, multipliers: Array, bounds: Bounds) -> None:
        """Start the next solve from an interior-point solution, whose multipliers are never 0."""
        self._room, self._inner = _room(values, bounds), None
        active = np.abs(multipliers) > np.maximum(self._room, 0)
        passed = np.isfinite(self._structure.prices) & (self._room < -_TOLERANCE)
        self._multipliers = np.where(passed, self._structure.prices, multipliers * active)

    def solve(self, f: Array, bounds: Bounds) -> Result:
        if self._R is None:
            return self._unscreened.solve(f, bounds)
        gradient, iterations = blas.dtrsv(self._R, f, trans=1), 0
        free = np.full(self._size, np.inf)
        inner = self._inner or self._set_up(self._nearest())
        while True:
            chosen = self._chosen
            lower, upper = (
                np.append(-free, bounds.lower[chosen]),
                np.append(free, bounds.upper[chosen]),
            )
            result = inner.solve(gradient, Bounds(lower, upper))
            if not result.success:
                self._room, self._inner = None, None
                self._multipliers = np.zeros(len(chosen))
                return result
            v, iterations = blas.dtrsv(self._R, result.x), iterations + result.iterations
            self._room = _room(np.concatenate([v, self._M @ v]), bounds)
            self._multipliers = np.zeros(len(chosen))
            self._multipliers[chosen] = result.multipliers[self._size :]
            if not (self._room[~chosen] < -_TOLERANCE).any():
                if chosen.all() and not self._nearest().all():
                    self._inner = None
                return Result(v, self._multipliers, True, result.message, iterations)
            inner = self._set_up(chosen | self._nearest())

    def _nearest(self) -> Mask:
        """The active and the broken limits, and the next few. Without a solution, all."""
        if self._room is None:
            return np.ones(len(self._multipliers), dtype=bool)
        chosen = (self._multipliers != 0) | (self._room < 0) | self._structure.equalities
        distances = np.where(chosen, -np.inf, self._room / self._lengths)
        chosen[np.argsort(distances)[: int((1 + _SPARE_SHARE) * chosen.sum()) + _SPARE_ROWS]] = True
        return chosen

    def _set_up(self, chosen: Mask) -> DAQP:
        structure, n = self._structure, self._size
        rows = np.vstack([self._identity[chosen[:n]], self._M[chosen[n:]]])
        budget = {"iter_limit": _WARM_ITERATIONS} if n > _LARGE and self._room is not None else {}
        screened = replace(
            structure,
            prices=np.append(np.full(n, np.inf), structure.prices[chosen]),
            equalities=np.append(np.zeros(n, dtype=bool), structure.equalities[chosen]),
            options={**budget, **structure.options},
        )
        guess = None if self._room is None else np.append(np.zeros(n), self._multipliers[chosen])
        self._chosen, self._inner = chosen, DAQP(screened, guess)
        whitened = blas.dtrsm(1.0, self._R, rows.T, trans_a=1, overwrite_b=True).T
        self._inner.set_matrices(self._identity, whitened)
        return self._inner

    @cached_property
    def _lengths(self) -> Array:
        squares = np.einsum("ij,ij->i", self._M, self._M)
        return np.append(np.ones(self._size), np.sqrt(squares) + 1e-12)


def _room(values: Array, bounds: Bounds) -> Array:
    return np.minimum(bounds.upper - values, values - bounds.lower)
