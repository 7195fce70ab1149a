"""Eliminating the states from the QP, and bringing them back."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csc_array

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.elimination import Blockwise, Chain, Factorised, Recursive
from dmpc_koopman.qp.forms.reduction import Reduction
from dmpc_koopman.qp.solvers.base import Bounds


class Condensed:
    """The QP in the free variables v, for one value of its matrices.

    The solver sees ``min ½ vᵀ H v + fᵀ v`` with limits on ``[v; M v] + offset``. H and M are
    dense if all states are eliminated, and otherwise sparse.

    Args:
        chain: Given, the states are eliminated by recursion.
    """

    def __init__(
        self, reduction: Reduction, H: csc_array, A: csc_array, chain: Chain | None = None
    ) -> None:
        r = self.reduction = reduction
        self._H, self._A, self._chain = H, A, chain
        self._errors: Array | None = None
        self._dynamics: Factorised | Recursive | None = None
        self.H: Any
        self.M: Any
        if not len(r.eliminated):
            self.H, self.M = r.cost_free(H), r.rows_free(A)
            return
        direct = Blockwise if r.is_partial else Factorised
        dynamics = self._dynamics = Recursive(r, A, chain) if chain else direct(r, A)
        T, size = dynamics.response(), len(r.free)
        self.M = r.rows_free.added(dynamics.product(r.rows_states, A, T), A)
        if len(r.watched):
            parts = [T[r.watched], self.M]
            self.M = sparse.vstack(parts).tocsc() if r.is_partial else np.vstack(parts)
        through_states = (csc_array if r.is_partial else np.zeros)((size, size))
        if r.cost_states.pattern.nnz:
            mixed = dynamics.product(r.cost_mixed, H, T)
            through_states = T.T @ dynamics.product(r.cost_states, H, T) + mixed + mixed.T
        self.H = r.cost_free.added(through_states, H)

    def with_matrices(self, H: csc_array, A: csc_array) -> "Condensed":
        other = Condensed(self.reduction, H, A, self._chain)
        other._errors = self._errors
        return other

    def amplification(self) -> float:
        """About how far the dynamics magnify an error over the horizon."""
        if self._dynamics is None:
            return 1.0
        if self._errors is None:
            sizes = abs(self.reduction.dynamics_states(self._A)).max(axis=1).toarray()
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (sizes.size, 3))
            self._errors = signs * sizes.reshape(-1, 1)
        return float(np.abs(self._dynamics.solve(self._errors)).max())

    def vectors(self, q: Array, b: Array, bounds: Bounds) -> tuple[Array, Array]:
        """f and the offset."""
        r = self.reduction
        x = np.zeros(r.size)
        x[r.fixed] = bounds.upper[r.fixed]
        x += self._free_response(self._A @ x + b if len(r.fixed) else b)
        gradient = self._H @ x + q
        f, on_states = gradient[r.free], gradient[r.eliminated]
        if self._dynamics and on_states.any():
            f -= self._F_transposed @ self._dynamics.solve(on_states, transposed=True)
        return f, np.concatenate([x, self._A @ x + b])[r.kept]

    def variables(self, v: Array, b: Array, bounds: Bounds) -> Array:
        """All of do-mpc's variables, given the solver's."""
        r = self.reduction
        x = r.spread(v, bounds)
        x[r.eliminated] = 0
        x += self._free_response(self._A @ x + b)
        if len(r.folded):
            excess = self._A @ x + b - bounds.upper[r.size :]
            x[r.folded] = np.maximum(excess[r.softened], 0)
        return x

    def multipliers(self, kept: Array, x: Array, q: Array) -> Array:
        """All multipliers. Those that the solver never saw follow from stationarity."""
        r, A = self.reduction, self._A
        multipliers = np.zeros(sum(A.shape))
        np.add.at(multipliers, r.kept, kept)
        residual = self._H @ x + q + multipliers[: r.size] + A.T @ multipliers[r.size :]
        multipliers[r.folded] = -residual[r.folded]
        if self._dynamics:
            costates = self._dynamics.solve(residual[r.eliminated], transposed=True)
            multipliers[r.size + r.dynamics] = -costates
            if len(r.fixed):
                residual -= A[r.dynamics].T @ costates
        multipliers[r.fixed] = -residual[r.fixed]
        return multipliers

    def _free_response(self, b: Array) -> Array:
        r = self.reduction
        x = np.zeros(r.size)
        if self._dynamics:
            x[r.eliminated] = -self._dynamics.solve(b[r.dynamics])
        return x

    @cached_property
    def _F_transposed(self) -> Any:
        return self.reduction.dynamics_free(self._A).T
