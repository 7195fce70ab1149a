"""Which variables and constraints reach the solver.

Positions count the variables x and then the constraints g, as ``Bounds`` does.
"""

import numpy as np
from scipy.sparse import csc_array

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import ParametricQP, with_entries
from dmpc_koopman.qp.solvers.base import Bounds, Indices, Mask


class Block:
    """Cuts the same rows and columns out of matrices that share one sparsity pattern."""

    def __init__(self, pattern: csc_array, rows: Indices, columns: Indices) -> None:
        numbered = with_entries(pattern, np.arange(1.0, pattern.nnz + 1))
        self.pattern = numbered[:, columns][rows].tocsc()
        self.pattern.sort_indices()
        self._entries = self.pattern.data.astype(np.intp) - 1

    def __call__(self, matrix: csc_array) -> csc_array:
        return with_entries(self.pattern, matrix.data[self._entries])


class Reduction:
    """Sorts the variables into four groups.

    ``eliminated``  states, which the rows ``dynamics`` define; none in the sparse form
    ``folded``      slacks that become a price on their row, for a solver with soft constraints
    ``free``        the solver's variables
    The rest are in no term. do-mpc leaves many such in a scenario tree.
    """

    def __init__(
        self,
        qp: ParametricQP,
        layout: Layout,
        bounds: Bounds,
        q: Array,
        eliminate: bool,
        fold: bool,
    ) -> None:
        m, n = qp.A.shape
        self.size = n
        used = qp.in_cost | (np.diff(qp.A.indptr) > 0)
        limited = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
        eliminated = layout.states & used & eliminate
        dynamics = layout.dynamics(bounds) & eliminate
        folded = _simple_slacks(qp, layout, bounds, q) & fold

        self.eliminated, self.dynamics = np.flatnonzero(eliminated), np.flatnonzero(dynamics)
        self.folded = np.flatnonzero(folded)
        self.free = np.flatnonzero(used & ~eliminated & ~folded)
        self.softened = qp.A.indices[qp.A.indptr[self.folded]].astype(np.intp)

        # A slack with a cap is a soft row and, further out, a hard copy of it.
        capped = np.isfinite(bounds.upper[self.folded])
        self._capped = self.folded[capped]
        self.watched = np.flatnonzero(limited[self.eliminated])  # among the eliminated states
        self.rows = np.concatenate([np.flatnonzero(limited[n:] & ~dynamics), self.softened[capped]])
        self.kept = np.concatenate([self.free, self.eliminated[self.watched], n + self.rows])
        self._copies = slice(len(self.kept) - len(self._capped), None)

        prices = np.full(n + m, np.inf)
        prices[n + self.softened] = q[self.folded]
        self.prices = prices[self.kept]
        self.prices[self._copies] = np.inf

        self.dynamics_states = Block(qp.A, self.dynamics, self.eliminated)
        self.dynamics_free = Block(qp.A, self.dynamics, self.free)
        self.rows_states = Block(qp.A, self.rows, self.eliminated)
        self.rows_free = Block(qp.A, self.rows, self.free)
        self.cost_states = Block(qp.H, self.eliminated, self.eliminated)
        self.cost_mixed = Block(qp.H, self.free, self.eliminated)
        self.cost_free = Block(qp.H, self.free, self.free)

    def spread(self, v: Array, bounds: Bounds) -> Array:
        """do-mpc's variables, with v in its places and the admissible value nearest 0 elsewhere."""
        x = np.minimum(np.maximum(bounds.lower[: self.size], 0), bounds.upper[: self.size])
        x[self.free] = v
        return x

    def limits(self, bounds: Bounds) -> Bounds:
        """The bounds of what is kept."""
        upper = bounds.upper[self.kept]
        upper[self._copies] += bounds.upper[self._capped]
        return Bounds(bounds.lower[self.kept], upper)


def signature(bounds: Bounds, layout: Layout) -> bytes:
    """All that a ``Reduction`` assumes about the bounds. Their values may change freely."""
    from_zero = bounds.lower[: len(layout.slacks)][layout.slacks] == 0
    facts = [*np.isfinite(bounds), bounds.lower == bounds.upper, from_zero]
    return np.concatenate(facts).tobytes()


def _simple_slacks(qp: ParametricQP, layout: Layout, bounds: Bounds, q: Array) -> Mask:
    """Slacks that start at zero, have a fixed positive price and soften one upper limit."""
    n = len(q)
    simple = layout.slacks & (np.diff(qp.A.indptr) == 1) & (np.diff(qp.H.indptr) == 0)
    simple &= (bounds.lower[:n] == 0) & (q > 0) & ~qp.q_varies
    rows = n + qp.A.indices[qp.A.indptr[:-1][simple]]
    simple[simple] = np.isinf(bounds.lower[rows]) & np.isfinite(bounds.upper[rows])
    return simple
