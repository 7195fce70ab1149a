"""The matrices and vectors of a problem, as functions of its parameters."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from dmpc_koopman._common import Array, Indices, Mask
from dmpc_koopman.qp.forms.coefficients import Coefficients
from dmpc_koopman.qp.forms.terms import Term
from dmpc_koopman.qp.sparsity import with_entries


class QP(NamedTuple):
    """The cost ``½ xᵀ H x + qᵀ x`` and the constraints ``A x + b``."""

    H: csc_array
    A: csc_array
    q: Array
    b: Array

    def is_finite(self) -> bool:
        return bool(
            np.isfinite(self.H.data.sum() + self.A.data.sum() + self.q.sum() + self.b.sum())
        )


class ParametricQP:
    """Gives the ``QP`` for any parameters, always with the same sparsity patterns.

    Attributes:
        H, A: Those patterns.
        in_cost: For each variable, whether the cost holds it.
        q_varies: For each variable, whether its entry of q depends on the parameters.
        cost_varies, matrices_vary: Whether H does, and whether H or A does.

    Raises:
        NotQuadratic: If the terms are not those of a QP.
    """

    def __init__(self, terms: Sequence[Term], size: int) -> None:
        parts = self._parts = [Coefficients(term) for term in terms]
        *first_rows, rows = np.cumsum([0, *(part.rows for part in parts)])
        self.H, self._H_entries = _pattern([part.H_places for part in parts], (size, size))
        self.A, self._A_entries = _pattern(
            [
                [p.A_places[0] + first, p.A_places[1]]
                for p, first in zip(parts, first_rows, strict=True)
            ],
            (rows, size),
        )
        self._q_entries = np.concatenate([part.variables.ravel() for part in parts])
        self.in_cost = _marked((part.in_cost for part in parts), size)
        self.q_varies = _marked((part.q_varies for part in parts), size)
        self.cost_varies = any(part.cost_varies for part in parts)
        self._watched = np.concatenate([part.matrices.parameters for part in parts])
        self.matrices_vary = len(self._watched) > 0
        self._seen: Array | None = None

    def __call__(self, p: Array) -> QP:
        """H and A are the same objects as before, as long as their parameters stay."""
        watched = p[self._watched]
        if self._seen is None or not np.array_equal(watched, self._seen):
            H, A = _joined(part.matrices(p) for part in self._parts)
            self._seen = watched
            self._matrices = (
                with_entries(self.H, _summed(self._H_entries, H, self.H.nnz)),
                with_entries(self.A, _summed(self._A_entries, A, self.A.nnz)),
            )
        q, b = _joined(part.vectors(p) for part in self._parts)
        return QP(*self._matrices, _summed(self._q_entries, q, len(self.in_cost)), b)


def is_convex(H: csc_array) -> bool:
    """Whether H is positive semidefinite: its diagonal dominates, or its pivots are positive."""
    diagonal = H.diagonal()
    if (_summed(H.indices, np.abs(H.data), len(diagonal)) <= (2 + 1e-12) * diagonal).all():
        return True
    scale = diags_array(1 / np.sqrt(np.where(diagonal != 0, np.abs(diagonal), 1e-30)))
    shifted = (scale @ H @ scale + 1e-8 * eye_array(H.shape[0])).tocsc()
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all())


def _pattern(places: list[list[Indices]], shape: tuple[int, int]) -> tuple[csc_array, Indices]:
    """The matrix with entries at these rows and columns, and which entry each place adds to."""
    rows, columns = _joined(places)
    height = max(shape[0], 1)
    keys, entries = np.unique(columns * height + rows, return_inverse=True)
    starts = np.searchsorted(keys, height * np.arange(shape[1] + 1)).astype(np.intc)
    return csc_array((np.ones(len(keys)), (keys % height).astype(np.intc), starts), shape), entries


def _joined(pairs: Iterable[Sequence[np.ndarray]]) -> list[np.ndarray]:
    return [np.concatenate(side) for side in zip(*pairs, strict=True)]


def _summed(places: Indices, values: Array, size: int) -> Array:
    return np.bincount(places, values, size).astype(float, copy=False)


def _marked(places: Iterable[Indices], size: int) -> Mask:
    mask = np.zeros(size, dtype=bool)
    for chosen in places:
        mask[chosen] = True
    return mask
