"""The Kalman filter for the state and the output disturbances."""

import numpy as np
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array, as_vector
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.control.problem import Problem


class Estimator(do_mpc.estimator.Estimator):
    """Set ``x0``, call ``set_initial_guess()``, then ``make_step(y, u)`` at each step."""

    def __init__(self, model: OffsetFreeModel, study: Problem) -> None:
        super().__init__(model)
        m, tuning = model.identified, study.estimator
        n, p = m.latent_size, len(m.outputs)
        unit = np.diag(np.concatenate([np.ones(n), m.output_scaler.scale**2]))
        self._Q, self._P0 = tuning.process_noise * unit, tuning.initial_covariance * unit
        self._R = tuning.measurement_noise * unit[n:, n:]
        self._A = np.eye(n + p)
        self._A[:n, :n] = m.A
        C = m.output_scaler.scale[:, None] * m.decoder.linearise(np.zeros(n))[1]
        self._C = np.hstack([C, np.eye(p)])

    def set_initial_guess(self) -> None:
        self._x, self._P = self._x0.cat.full().ravel(), self._P0

    def make_step(self, y_next: ArrayLike, u_next: ArrayLike) -> Array:
        m, A, C = self.model.identified, self._A, self._C
        y, u = as_vector(y_next, m.outputs, "y"), as_vector(u_next, m.inputs, "u")
        z, d = m.step(self._x[: m.latent_size], u), self._x[m.latent_size :]
        P = A @ self._P @ A.T + self._Q
        gain = np.linalg.solve(C @ P @ C.T + self._R, C @ P).T
        self._x = np.concatenate([z, d]) + gain @ (y - m.decode(z) - d)
        P = P - gain @ C @ P
        self._P = (P + P.T) / 2
        self._t0 = self._t0 + m.sample_time
        self.x0 = self._x
        self.data.update(_x=self._x, _y=y, _u=u, _time=self._t0)
        return self._x[:, None]
