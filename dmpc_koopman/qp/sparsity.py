"""Matrices whose sparsity pattern never changes, so that one look-up cuts out any part."""

from copy import copy
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse import csc_array

from dmpc_koopman._common import Array, Indices


def with_entries(pattern: csc_array, entries: Array) -> csc_array:
    matrix = copy(pattern)  # SciPy's constructor spends ten times as long on checks
    matrix.data = entries
    return matrix


def pattern_of(sparsity: ca.Sparsity) -> csc_array:
    rows, starts = (np.array(v, dtype=np.intc) for v in (sparsity.row(), sparsity.colind()))
    return csc_array((np.ones(sparsity.nnz()), rows, starts), shape=sparsity.shape)


class Block:
    """Some rows and columns, as a sparse matrix.

    Attributes:
        rows, columns, entries: For each entry, its place in the block and in the matrix's data.
    """

    def __init__(self, pattern: csc_array, rows: Indices, columns: Indices) -> None:
        numbered = with_entries(pattern, np.arange(1.0, pattern.nnz + 1))
        self.pattern = numbered[:, columns][rows].tocsc()
        self.pattern.sort_indices()
        self.entries = self.pattern.data.astype(np.intp) - 1
        self.rows = self.pattern.indices.astype(np.intp)
        self.columns = np.repeat(np.arange(len(columns)), np.diff(self.pattern.indptr))

    def __call__(self, matrix: csc_array) -> csc_array:
        return with_entries(self.pattern, matrix.data[self.entries])

    def added(self, other: Any, matrix: csc_array) -> Any:
        """The block plus a sparse matrix, or a dense one, which it is added to in place."""
        if sparse.issparse(other):
            return (other + self(matrix)).tocsc().sorted_indices()
        other[self.rows, self.columns] += matrix.data[self.entries]
        return other


class Stack:
    """A block in which each row holds the states of one step, as (steps, rows, states)."""

    def __init__(self, block: Block, width: int) -> None:
        rows, (steps, states) = block.rows, np.divmod(block.columns, width)
        self._entries, (height, size) = block.entries, block.pattern.shape
        self._steps = np.full(height, -1)
        self._steps[rows] = steps
        order = np.argsort(self._steps, kind="stable")
        ordered, self._slots = self._steps[order], np.empty(height, dtype=np.intp)
        self._slots[order] = np.arange(height) - np.searchsorted(ordered, ordered)
        self._empty = np.flatnonzero(self._steps < 0)
        self._slots[self._empty] = 0
        self._shape = size // width, self._slots.max(initial=0) + 1, width
        self._places = np.ravel_multi_index((steps, self._slots[rows], states), self._shape)

    @staticmethod
    def fits(block: Block, width: int) -> bool:
        """Whether no row spans several steps."""
        pairs = np.unique(np.column_stack([block.rows, block.columns // width]), axis=0)
        return len(pairs) == len(np.unique(block.rows))

    def __call__(self, matrix: csc_array) -> Array:
        stack = np.zeros(self._shape)
        stack.ravel()[self._places] = matrix.data[self._entries]
        return stack

    def unstacked(self, stack: Array) -> Array:
        """The rows of this stack, or of its product with another, in the block's order."""
        rows = stack[self._steps, self._slots]
        rows[self._empty] = 0
        return rows
