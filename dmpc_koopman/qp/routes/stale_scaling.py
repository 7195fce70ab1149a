"""Noticing that a QP's units were chosen for a far larger state than the present one.

In such units every number is tiny, so that any answer would pass the optimality check.
"""

import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.forms.parametric import QP
from dmpc_koopman.qp.forms.scaling import Scaling

_FADED_STATE, _FADED_FORCE = 1e-2, 1e-3  # of their sizes when the units were last reviewed
_RESIDUE = 1e-12  # of the largest that a state has been


class Fading:
    """Watches the state, and whatever else drives the model's equations, and the optimum's forces.

    Neither is enough alone. One state can fade beside others, and a setpoint keeps up a force.
    """

    def __init__(self, equations: Mask) -> None:
        self._equations, self._residues = equations, np.zeros(len(equations))
        self._state = self._force = 0.0

    def review(self, qp: QP) -> QP:
        """The QP to scale by. Units must not follow a decaying state down to underflow."""
        driving = np.abs(qp.b) * self._equations
        self._residues = np.maximum(self._residues, _RESIDUE * driving)
        self._state = self._force = 0.0
        return qp._replace(b=self._without_residues(qp.b))

    def note(self, qp: QP, scaling: Scaling, force: float) -> None:
        """The first sizes after a review that are not zero become the yardsticks."""
        self._state = self._state or _finite(self._size(qp, scaling))
        self._force = self._force or _finite(force)

    def has_faded(self, qp: QP, scaling: Scaling, force: float) -> bool:
        state = self._size(qp, scaling)
        return state < _FADED_STATE * self._state or force < _FADED_FORCE * self._force

    def _size(self, qp: QP, scaling: Scaling) -> float:
        scaled = self._without_residues(qp.b) / scaling.units[len(qp.q) :]
        return float(np.abs(scaled).max(where=self._equations, initial=0))

    def _without_residues(self, b: Array) -> Array:
        return np.where(np.abs(b) < self._residues, 0, b)


def _finite(size: float) -> float:
    return size if np.isfinite(size) else 0.0
