"""Estimating the latent state and the disturbances, with do-mpc's estimator interface."""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array, as_vector, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.filters import FILTERS, Belief, Step
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.control.screening import Screen
from dmpc_koopman.control.signals import Output
from dmpc_koopman.qp.history import History
from dmpc_koopman.qp.views import flat


class Estimator(do_mpc.estimator.StateFeedback):  # the plainest base that save_results accepts
    """Follows the state [z, d] of an ``OffsetFreeModel``.

    Set ``x0``, then call ``make_step(y_next, u_next)`` at each step. A measurement that is
    missing or impossible is skipped, and the other channels still correct the estimate.

    Args:
        model: The model that the controller uses too.
        study: Its ``[estimator]`` table holds the tuning.
        kind: "kalman", or do-mpc's "ekf" or "mhe"; by default the study's.

    Attributes:
        skipped: The outputs whose latest readings were not used.
    """

    _t0: Array

    def __init__(self, model: OffsetFreeModel, study: Problem, kind: str | None = None) -> None:
        tuning, identified = study.estimator, model.identified
        kind = kind or tuning.kind
        if kind not in FILTERS:
            raise ValueError(f"unknown estimator {kind!r}; {suggestion(kind, FILTERS)}")
        _require_detectable(model, tuning.disturbance)
        super().__init__(model)
        self.data = History(model, study.control.history)
        self.data.dtype = "Estimator"
        self.skipped: tuple[str, ...] = ()

        variance = identified.output_scaler.scale**2
        unit = np.diag(np.concatenate([np.ones(identified.latent_size), variance]))
        Q, R = tuning.process_noise * unit, tuning.measurement_noise * np.diag(variance)
        self._filter = FILTERS[kind](model, Q, R, tuning.horizon)
        self._P = self._P0 = tuning.initial_covariance * unit
        valid = [study.outputs.get(name, Output()).valid for name in identified.outputs]
        self._screen = Screen(identified.output_scaler, np.array(valid).T)
        self._u = identified.input_scaler.mean

    def set_initial_guess(self) -> None:
        """Start afresh from ``x0``."""
        self._P = self._P0
        self._filter.window.clear()
        self._screen.streak[:] = 0

    def start(self, y0: ArrayLike) -> Array:
        """Start from a measurement, with the training mean for unusable readings. Returns x0."""
        identified = self.model.identified
        y0, mean = as_vector(y0, identified.outputs, "y"), identified.output_scaler.mean
        used = self._screen.plausible(y0, mean)
        self.set_initial_guess()
        return self._accept(self.model.initial_state(np.where(used, y0, mean)).ravel(), used)

    def make_step(self, y_next: ArrayLike, u_next: ArrayLike) -> Array:
        """The estimate, as a column, after the input ``u_next`` has led to ``y_next``."""
        identified = self.model.identified
        y, u = as_vector(y_next, identified.outputs, "y"), as_vector(u_next, identified.inputs, "u")
        u = self._u = np.where(np.isfinite(u), u, self._u)
        before = Belief(flat(self._x0), self._P)
        prediction = self._filter.predict(before, u)
        used, jump = self._screen(y, prediction.y, prediction.S.diagonal())
        if jump.any():  # no news about the dynamics, so it moves the outputs and nothing else
            self._filter.window.clear()
            x, self._P = self.model.shifted(prediction.x, jump), prediction.P
        else:
            step = Step(*before, u, np.where(used, y, np.nan))
            x, self._P = self._filter.correct(step, prediction)
        self._t0 = self._t0 + identified.sample_time
        self.data.append(_time=self._t0, _x=x, _y=y, _u=u, _aux=lambda: self._aux(x))
        if not (np.isfinite(x).all() and np.isfinite(self._P).all()):
            return self.start(y)
        return self._accept(x, used)

    def _accept(self, x: Array, used: Any) -> Array:
        self.skipped = tuple(
            n for n, ok in zip(self.model.identified.outputs, used, strict=True) if not ok
        )
        self._x0 = self.model._x(ca.DM(x.tolist()))
        return x[:, None].copy()

    def _aux(self, x: Array) -> Array:
        return np.concatenate([[0], self.model.measure(x)])  # do-mpc's first entry is a dummy

    def _snapshot(self) -> dict[str, Any]:
        window = self._filter.window
        return {
            "x": flat(self._x0),
            "P": self._P,
            "u": self._u,
            "streak": self._screen.streak,
            "previous": self._screen.previous,
            **{
                f"window.{k}": np.array([getattr(step, k) for step in window]) for k in Step._fields
            },
        }

    def _restore(self, saved: Mapping[str, Array]) -> None:
        self.x0, self._P, self._u = saved["x"], saved["P"], saved["u"]
        self._screen.streak, self._screen.previous = saved["streak"], saved["previous"]
        self._filter.window.clear()
        self._filter.window.extend(map(Step, *(saved[f"window.{k}"] for k in Step._fields)))


def _require_detectable(model: OffsetFreeModel, disturbance: str) -> None:
    """The Hautus test, at the middle of the training range."""
    identified = model.identified
    x = model.initial_state(identified.output_scaler.mean).ravel()
    scale = np.concatenate([np.ones(identified.latent_size), identified.output_scaler.scale])
    A = model.advance_jacobians(x, identified.input_scaler.mean)[0] * scale / scale[:, None]
    C = model.measure_jacobian(x)[1] * scale / identified.output_scaler.scale[:, None]
    for pole in np.linalg.eigvals(A):
        pencil = np.vstack([pole * np.eye(len(A)) - A, C])
        if abs(pole) > 1 - 1e-9 and np.linalg.matrix_rank(pencil, tol=1e-9) < len(A):
            if disturbance == "output" and abs(pole - 1) < 1e-6:
                raise ValueError(
                    "the model integrates, so an output disturbance is undetectable beside its "
                    'state; set disturbance = "state" in [estimator]'
                )
            raise ValueError(
                f"the model is undetectable: no output shows its mode at {pole:.4g}; "
                'identify it with fewer states or more outputs, or with disturbance = "output"'
            )
