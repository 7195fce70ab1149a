"""Solving the dynamics ``E s + F v + b = 0`` for the states: s = T v − E⁻¹ b, with T = −E⁻¹ F."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.reduction import Reduction
from dmpc_koopman.qp.sparsity import Block, Stack


class Factorised:
    """By a sparse LU factorisation, for any dynamics that determine the states. T is dense."""

    def __init__(self, reduction: Reduction, A: csc_array) -> None:
        self._reduction, self._A = reduction, A
        self._E = reduction.dynamics_states(A)
        self._factors = splu(self._E)

    def solve(self, b: Array, transposed: bool = False) -> Array:
        return self._factors.solve(b, trans="T" if transposed else "N")

    def response(self) -> Any:
        """T."""
        F = self._reduction.dynamics_free(self._A)
        return np.ascontiguousarray(self.solve(-F.toarray(order="F")))

    def product(self, block: Block, matrix: csc_array, T: Any) -> Any:
        """A block of ``matrix`` whose columns are the states, times T."""
        return block(matrix) @ T


class Blockwise(Factorised):
    """Where the states of every few steps stay, T is sparse, and E⁻¹ is a short series."""

    def response(self) -> Any:
        inverse = sparse.diags_array(1 / self._E.diagonal())
        onwards = (-inverse @ sparse.tril(self._E, -1)).tocsr()
        T = term = (-inverse @ self._reduction.dynamics_free(self._A)).tocsr()
        while (term := onwards @ term).nnz:
            T = T + term
        return T


class Chain:
    """Where the entries of a chain's dynamics, constraints and cost go in dense stacks."""

    def __init__(self, reduction: Reduction, width: int) -> None:
        r, E, F = reduction, reduction.dynamics_states, reduction.dynamics_free
        self.pivots = E.entries[E.rows == E.columns].reshape(-1, width)
        below = E.rows != E.columns
        steps, states = np.divmod(E.columns[below], width)
        self.shape = len(self.pivots) - 1, width, width
        self.places = np.ravel_multi_index((steps, E.rows[below] % width, states), self.shape)
        self.entries = E.entries[below]
        blocks = r.rows_states, r.cost_states
        self.stacks = {block: Stack(block, width) for block in blocks if Stack.fits(block, width)}
        reach = np.zeros(len(self.pivots), dtype=np.intp)
        np.maximum.at(reach, F.rows // width, F.columns + 1)
        self.reach = np.maximum.accumulate(reach).tolist()  # the columns of T at each step


class Recursive:
    """Step by step with small dense matrices, which is quickest when they change at each solve."""

    def __init__(self, reduction: Reduction, A: csc_array, chain: Chain) -> None:
        self._reduction, self._A, self._chain = reduction, A, chain
        self._pivots = A.data[chain.pivots][..., None]
        self._onwards = np.zeros(chain.shape)
        self._onwards.ravel()[chain.places] = A.data[chain.entries]
        self._onwards /= -self._pivots[1:]

    def solve(self, b: Array, transposed: bool = False) -> Array:
        s = self._by_step(b)
        if transposed:
            s = _swept(self._onwards[::-1].mT, s[::-1].copy())[::-1] / self._pivots
        else:
            s = _swept(self._onwards, s / self._pivots)
        return s.reshape(b.shape)

    def response(self) -> Array:
        """An input moves only the states after it, so each step needs only the columns so far."""
        F = self._reduction.dynamics_free
        T = np.zeros(F.pattern.shape)
        T[F.rows, F.columns] = self._A.data[F.entries] / -self._pivots.ravel()[F.rows]
        steps = self._by_step(T)
        for k, (A, reach) in enumerate(zip(self._onwards, self._chain.reach, strict=False)):
            np.matmul(A, steps[k, :, :reach], out=steps[k + 1, :, :reach])
        return T

    def product(self, block: Block, matrix: csc_array, T: Array) -> Array:
        if (stack := self._chain.stacks.get(block)) is None:
            return block(matrix) @ T
        return stack.unstacked(stack(matrix) @ self._by_step(T))

    def _by_step(self, rows: Array) -> Array:
        return rows.reshape(*self._pivots.shape[:2], -1)


def _swept(onwards: Array, s: Array) -> Array:
    """Adds to each step's s what the previous one passes on."""
    for A, now, following in zip(onwards, s, s[1:], strict=False):
        following += A @ now
    return s
