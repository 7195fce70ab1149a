"""Eliminating the states from the QP, and bringing them back."""

from typing import Any

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.reduction import Reduction
from dmpc_koopman.qp.solvers.base import Bounds


class Condensed:
    """The QP in the free variables v, for one value of its matrices.

    The dynamics E s + F v + b = 0 give the states as s = T v + s₀, with T = −E⁻¹ F and
    s₀ = −E⁻¹ b. The solver sees ``min ½ vᵀ H v + fᵀ v`` with limits on ``[v; M v] + offset``.
    With no states eliminated, H and M stay sparse.
    """

    def __init__(self, reduction: Reduction, H: csc_array, A: csc_array) -> None:
        r = self.reduction = reduction
        self._H, self._A = H, A
        self.H: Any = r.cost_free(H)
        self.M: Any = r.rows_free(A)
        self._dynamics = r.dynamics_states(A)
        self._E = splu(self._dynamics) if len(r.eliminated) else None
        if self._E is None:
            return
        F = r.dynamics_free(A)
        self._F_transposed = F.T
        T = np.ascontiguousarray(self._E.solve(-F.toarray(order="F")))
        self.M = np.vstack([T[r.watched], r.rows_states(A) @ T + self.M.toarray()])
        self.H = self.H.toarray()
        if r.cost_states.pattern.nnz:
            mixed = r.cost_mixed(H) @ T
            self.H += T.T @ (r.cost_states(H) @ T) + mixed + mixed.T

    def amplification(self) -> float:
        """About how far the dynamics magnify an error over the horizon."""
        if self._E is None:
            return 1.0
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (self._E.shape[0], 3))
        sizes = abs(self._dynamics).max(axis=1).toarray().reshape(-1, 1)
        return float(np.abs(self._E.solve(signs * sizes)).max())

    def vectors(self, q: Array, b: Array) -> tuple[Array, Array]:
        """f and the offset."""
        r = self.reduction
        x = self._free_response(b)
        gradient = self._H @ x + q
        f, on_states = gradient[r.free], gradient[r.eliminated]
        if self._E is not None and on_states.any():
            f -= self._F_transposed @ self._E.solve(on_states, trans="T")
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
        if self._E is not None:
            multipliers[r.size + r.dynamics] = -self._E.solve(residual[r.eliminated], trans="T")
        return multipliers

    def _free_response(self, b: Array) -> Array:
        r = self.reduction
        x = np.zeros(r.size)
        if self._E is not None:
            x[r.eliminated] = -self._E.solve(b[r.dynamics])
        return x
