"""A nonlinear model, replaced at each step by its linearisation along the previous plan.

That leaves a convex QP, of which one is enough at most samples (Diehl's real-time iteration).
The matrices reach do-mpc as time-varying parameters.
"""

from functools import reduce
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.prediction import Linearisation, PredictionModel
from dmpc_koopman.models.analysis import spectral_radius

_FAR = 1e4  # times an output's size
_MOST_GROWTH = 1e6  # of an unstable mode over the horizon


class Relinearised:
    """Each stage has three maps that are affine in w = [x u 1]: to x⁺, to y and to y⁺."""

    def __init__(self, model: PredictionModel) -> None:
        self._model = model
        n, m, p = model.n_x, model.n_u, len(model.outputs)
        used = np.ones((n + 2 * p, n + m + 1), dtype=bool)
        x, u = model.x.cat, model.u.cat
        used[:n, :-1] = _dependence(model.transition(x, u), ca.vertcat(x, u))
        used[n : n + p, n:-1] = False
        self._columns, self._rows = np.nonzero(used.T)  # in CasADi's order
        self._sparsity = ca.Sparsity.triplet(
            *used.shape, self._rows.tolist(), self._columns.tolist()
        )
        self.size, self.is_offset = len(self._rows), self._columns == n + m

    def maps(self, entries: Any, x: Any, u: Any) -> list[Any]:
        """x⁺, y and y⁺ as expressions of one stage's parameters."""
        n, p = x.numel(), len(self._model.outputs)
        values = ca.mtimes(ca.SX(self._sparsity, entries), ca.vertcat(x, u, 1))
        return ca.vertsplit(values, [0, n, n + p, n + 2 * p])

    def entries(self, along: Linearisation, u: Array) -> Array:
        """Those parameters for each stage. The terminal one has only the map to y."""
        x, A, B, y, C = along
        step = np.concatenate([A, B], axis=2)
        output = np.concatenate([C[:-1], np.zeros((*C[1:].shape[:2], u.shape[1]))], axis=2)
        slopes = np.concatenate([step, output, C[1:] @ step], axis=1)
        offsets = (
            np.hstack([x[1:], y[:-1], y[1:]])[..., None]
            - slopes @ np.hstack([x[:-1], u])[..., None]
        )
        entries = np.zeros((len(x), self.size))
        entries[:-1] = np.concatenate([slopes, offsets], axis=2)[:, self._rows, self._columns]
        last, n = np.zeros(self._sparsity.shape), x.shape[1]
        to_y = last[n : n + y.shape[1]]
        to_y[:, :n], to_y[:, -1] = C[-1], y[-1] - C[-1] @ x[-1]
        entries[-1] = last[self._rows, self._columns]
        return entries

    def offsets(self, x: Array, y: Array) -> Array:
        """For a batch of trajectories: those with which maps without slopes give them."""
        x_next, y_next = (np.concatenate([v[:, 1:], v[:, -1:]], axis=1) for v in (x, y))
        return np.concatenate([x_next, y, y_next], axis=2)


def linear_prediction(along: Linearisation, change: Array) -> tuple[Array, Array]:
    """The states and outputs as the linearisation predicts them, for a change of the plan."""
    pushes, shifts = (along.B @ change[..., None])[..., 0], np.zeros(along.x.shape)
    for k, (A, push) in enumerate(zip(along.A, pushes, strict=True)):
        shifts[k + 1] = A @ shifts[k] + push
    return along.x + shifts, along.y + (along.C @ shifts[..., None])[..., 0]


def runs_away(along: Linearisation, sizes: Array) -> bool:
    """Whether an unstable mode takes the trajectory so far that a QP along it loses its digits."""
    if (np.abs(along.y - along.y[0]) <= _FAR * sizes).all():
        return False
    with np.errstate(all="ignore"):
        growth = reduce(np.matmul, along.A[::-1])
    return not np.isfinite(growth).all() or spectral_radius(growth) > _MOST_GROWTH


def _dependence(expression: Any, symbols: Any) -> Array:
    return ca.DM.ones(ca.jacobian_sparsity(expression, symbols)).full()
