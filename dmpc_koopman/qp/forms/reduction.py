"""Which variables and constraints reach the solver.

Positions count the variables x and then the constraints g, as ``Bounds`` does.
"""

import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import ParametricQP
from dmpc_koopman.qp.solvers.base import Bounds
from dmpc_koopman.qp.sparsity import Block

_LONGEST_BLOCK = 5


class Reduction:
    """Sorts the variables into five groups.

    ``eliminated``  states, which the rows ``dynamics`` define
    ``folded``      slacks that become a price on their row, for a solver with soft constraints
    ``fixed``       inputs with equal bounds, such as measured disturbances
    ``free``        the solver's variables, step by step: states, slacks, inputs
    The rest are in no term. do-mpc leaves many such in a scenario tree.
    """

    def __init__(
        self,
        qp: ParametricQP,
        layout: Layout,
        bounds: Bounds,
        q: Array,
        eliminate: Mask,
        fold: bool,
    ) -> None:
        m, n = qp.A.shape
        self.size = n
        used = qp.in_cost | (np.diff(qp.A.indptr) > 0)
        limited = np.isfinite(bounds.lower) | np.isfinite(bounds.upper)
        eliminated, dynamics = eliminate & used, layout.dynamics(bounds) & eliminate.any()
        self.is_partial = bool(eliminate.any() and (layout.states & ~eliminate).any())
        if self.is_partial:  # in a chain, the equations come in the order of their states
            dynamics[dynamics] = eliminate[layout.states]
        folded = _simple_slacks(qp, layout, bounds, q) & fold

        self.eliminated, self.dynamics = np.flatnonzero(eliminated), np.flatnonzero(dynamics)
        self.folded = np.flatnonzero(folded)
        fixed = layout.fixed(bounds)
        self.fixed = np.flatnonzero(fixed)
        free = np.flatnonzero(used & ~(eliminated | folded | fixed))
        self.free = free[
            np.lexsort((~layout.slacks[free], ~layout.states[free], layout.steps[free]))
        ]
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


def between_blocks(qp: ParametricQP, layout: Layout, bounds: Bounds) -> Mask:
    """The states that partial condensing eliminates from a chain (Axehill, 2015).

    Those of every few steps stay, so that a block has about as many inputs as states.
    States that no input can move, such as disturbances, all go.
    """
    width, horizon, movable = len(layout.initial), len(layout.plan), layout.movable(bounds)
    length = min(width * horizon // movable.sum(), _LONGEST_BLOCK)
    if not layout.is_chain or length < 2:
        return np.zeros_like(layout.states)
    steps = qp.A[np.flatnonzero(layout.dynamics(bounds))[width:]]
    moved = (steps @ movable).reshape(horizon, width).any(axis=0)
    passed_on = steps[:width][:, :width].toarray()
    for _ in range(width):
        moved |= passed_on @ moved > 0
    stays = (layout.steps % length == 0) & (layout.steps > 0) & (layout.steps < horizon)
    return layout.states & ~(stays & moved[layout.signals % width])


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
    # In a row that was added by hand, a slack may have another coefficient than -1.
    is_plain = (rows < n + layout.own_rows) | np.isin(rows, layout.maxima)
    simple[simple] = is_plain & np.isinf(bounds.lower[rows]) & np.isfinite(bounds.upper[rows])
    return simple
