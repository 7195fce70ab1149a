"""Solving with only the limits that are active or nearly so (constraint screening).

A solver's work grows with its rows, and few of an MPC's limits are ever near. The rest are checked
after each solve, and join if they are broken.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.solvers.base import Bounds, Result, Structure

_SPARE_SHARE, _SPARE_ROWS = 0.5, 40  # inactive limits that join the active ones
_TOLERANCE = 1e-7


class Screened(ABC):
    """Chooses the limits. A subclass solves with them.

    Args:
        always: The limits that are never left out.
    """

    _chosen: Mask | None  # the limits that the solver is set up with
    _room: Array | None  # from the latest solution to each limit

    def __init__(self, structure: Structure, always: Mask) -> None:
        self._structure, self._always = structure, always | structure.equalities
        self._size = structure.H.shape[0]
        self._impatient = False  # whether to give up where other limits are needed
        self._lengths: Array | None = None
        self._forget()

    def set_matrices(self, H: Any, M: Any) -> None:
        self._H, self._M, self._lengths = H, M, None

    def solve(self, f: Array, bounds: Bounds) -> Result:
        iterations, tried = 0, np.zeros_like(self._always)
        while True:
            if (chosen := self._chosen) is None:
                chosen = self._chosen = self._nearest() | tried
                self._set_up(chosen)
            result = self._solve(chosen, f, bounds)
            iterations += result.iterations
            if not result.success:
                self._forget()
                return result
            room = self._note(np.append(result.x, self._M @ result.x), result.multipliers, bounds)
            if not (room[~chosen] < -_TOLERANCE).any():
                if (chosen & ~self._always).sum() > 1.5 * self._wanted():
                    self._chosen = None
                return result._replace(iterations=iterations)
            if self._impatient:
                self._forget()
                return Result.failure("the active set has moved too far")
            # The first retry chooses afresh. Later ones only add, so that the search ends.
            self._chosen, tried = None, self._active | (tried | chosen if tried.any() else False)

    @abstractmethod
    def _set_up(self, chosen: Mask) -> None: ...

    @abstractmethod
    def _solve(self, chosen: Mask, f: Array, bounds: Bounds) -> Result:
        """With all variables, and multipliers for all limits."""

    def _forget(self) -> None:
        self._chosen = self._room = None

    def _note(self, values: Array, multipliers: Array, bounds: Bounds) -> Array:
        """An interior-point solver's multipliers are never 0, so they are set against the room."""
        room = self._room = np.minimum(bounds.upper - values, values - bounds.lower)
        binding = np.abs(multipliers) > np.maximum(room, 0)
        self._multipliers, self._active = multipliers * binding, binding | (room < -_TOLERANCE)
        return room

    def _wanted(self) -> int:
        return int((1 + _SPARE_SHARE) * (self._active & ~self._always).sum()) + _SPARE_ROWS

    def _nearest(self) -> Mask:
        """The active and the broken limits, and the next few. Without a solution, all."""
        if self._room is None:
            return np.ones_like(self._always)
        if self._lengths is None:
            M = self._M
            squares = (M * M).sum(axis=1) if sparse.issparse(M) else np.einsum("ij,ij->i", M, M)
            self._lengths = np.append(np.ones(self._size), np.sqrt(squares) + 1e-12)
        distances = np.where(self._active, -np.inf, self._room / self._lengths)
        distances[self._always] = np.inf
        chosen = self._always.copy()
        chosen[np.argsort(distances)[: self._wanted()]] = True
        return chosen
