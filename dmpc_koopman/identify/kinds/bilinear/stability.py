"""A barrier that keeps bilinear dynamics stable for every input sequence in a box.

A(u) = A + Σ uᵢ Nᵢ is affine in u and the spectral norm is convex. So ‖A(v)‖ < ρ at the corners v
of the box gives ‖A(u)‖ < ρ inside it, and with ρ ≤ 1 the state contracts however u moves.
"""

from itertools import product

import numpy as np

from dmpc_koopman._common import Array

_MOST_CORNER_INPUTS = 6


class Barrier:
    """The mean over the corners of −log det(I − A(v)ᵀ A(v) / ρ²), which is convex.

    Its argument is [A N₁ … Nₘ], of shape (n, 1 + m, n).
    """

    def __init__(self, box: Array, bound: float) -> None:
        m, centre, reach = box.shape[1], box.mean(axis=0), np.ptp(box, axis=0) / 2
        if m <= _MOST_CORNER_INPUTS:
            corners = np.array(list(product(*box.T)))
        else:  # the 2m corners of a diamond that holds the box
            corners = centre + m * np.vstack([np.diag(reach), -np.diag(reach)])
        self._weights = np.column_stack([np.ones(len(corners)), corners]) / bound

    def __call__(self, matrices: Array) -> float:
        """The value, which is inf outside."""
        A = self._at_corners(matrices)
        room = np.linalg.eigvalsh(np.eye(A.shape[-1]) - A.mT @ A)
        return float(-np.log(room).sum() / len(A)) if room.min() > 0 else np.inf

    def derivatives(self, matrices: Array) -> tuple[Array, Array]:
        """The gradient and the Hessian, by the flattened argument."""
        A, w = self._at_corners(matrices), self._weights
        right, left = (np.linalg.inv(np.eye(A.shape[-1]) - gram) for gram in (A.mT @ A, A @ A.mT))
        G = A @ right
        curvature = np.einsum("vij,vbc->vibjc", left, right) + np.einsum("vic,vjb->vibjc", G, G)
        gradient = np.einsum("va,vib->iab", w, G).ravel()
        pairs = 2 / len(A) * w[:, :, None] * w[:, None]
        hessian = np.einsum("adibjc->iabjdc", np.tensordot(pairs, curvature, (0, 0)))
        return 2 * gradient / len(A), hessian.reshape(len(gradient), -1)

    def _at_corners(self, matrices: Array) -> Array:
        return np.einsum("va,iab->vib", self._weights, matrices)
