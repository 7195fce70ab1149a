"""Estimating the latent state and the disturbances, with do-mpc's estimator interface."""

from collections.abc import Mapping
from itertools import compress
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._arrays import Values, as_vector
from dmpc_koopman._common import Array, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.estimation.filters import FILTERS, Belief, Step
from dmpc_koopman.control.estimation.prediction_errors import PredictionErrors
from dmpc_koopman.control.estimation.readings import Readings
from dmpc_koopman.control.estimation.screening import Screen
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.models.modes import unit_rows
from dmpc_koopman.problem.signals import Output
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.qp.adapter.model import equations
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.history import History


class Estimator(do_mpc.estimator.StateFeedback):  # the plainest base that save_results accepts
    """Estimates the state [z, d] of an ``OffsetFreeModel``.

    Call ``start`` or set ``x0``, then call ``make_step(y_next, u_next)`` at each step. A reading
    that is missing or invalid is skipped, and the other outputs still correct the estimate.

    Args:
        model: The same model that the controller uses.
        study: The study whose ``[estimator]`` table holds the tuning.
        kind: "kalman", or do-mpc's "ekf" or "mhe". The default is the study's.

    Attributes:
        skipped (tuple[str, ...]): The outputs whose latest readings were not used. A slow output
            is listed only when its reading is bad or overdue.
        overdue (tuple[str, ...]): The slow outputs that should have had a new reading by now.
        errors (PredictionErrors | None): The recent prediction errors, which are kept if the
            study holds a limit with a ``probability``.
    """

    t0: Array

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
        self.overdue: tuple[str, ...] = ()

        scale, unit = identified.output_scaler.scale, model.disturbance.noise
        Q, R = tuning.process_noise * unit, tuning.measurement_noise * np.diag(scale**2)
        self.filter = FILTERS[kind](model, Q, R, tuning.horizon)
        self._P = self.P0 = tuning.initial_covariance * unit
        valid = [study.outputs.get(name, Output()).valid for name in identified.outputs]
        self._readings = Readings(model.reading_periods, scale)
        self.screen = Screen(
            identified.output_scaler,
            np.array(valid).T,
            self._readings.slow,
            model.disturbance.rates,
        )
        self._unread = np.zeros(len(scale), dtype=bool)  # slow outputs with no first reading yet
        self._u = identified.input_scaler.mean
        probability = max(spec.probability or 0 for spec in study.outputs.values())
        self.errors = (
            PredictionErrors(model, probability, study.control.horizon) if probability else None
        )

    def set_initial_guess(self) -> None:
        """Start afresh from ``x0``."""
        self._P = self.P0
        self.filter.window.clear()
        self.screen.streak[:] = self.screen.following[:] = self._unread[:] = 0
        self._readings.reset()

    def start(self, y0: Values, u_prev: Values | None = None) -> Array:
        """Start from a measurement, and return the first estimate ``x0``.

        Args:
            y0: The measured outputs. An unusable reading is replaced by the training mean.
            u_prev: The inputs until now, which fill the model's dead times; NaN where unknown.
        """
        identified = self.model.identified
        y0 = as_vector(y0, identified.outputs, "y", identified.units)
        if u_prev is not None:
            u_prev = as_vector(u_prev, identified.inputs, "u_prev", identified.units)
        mean = identified.output_scaler.mean
        self.set_initial_guess()
        y0, waiting = self._readings(y0)
        used, self.overdue = self.screen.plausible(y0, mean), ()
        self._unread = self._readings.slow & ~used
        x = self.model.initial_state(np.where(used, y0, mean), u_prev)
        return self._accept(x.ravel(), used | waiting)

    def make_step(self, y_next: Values, u_next: Values) -> Array:
        """The estimate, as a column, after the input ``u_next`` has led to ``y_next``."""
        identified = self.model.identified
        y = as_vector(y_next, identified.outputs, "y", identified.units)
        u = as_vector(u_next, identified.inputs, "u", identified.units)
        u = self._u = np.where(np.isfinite(u), u, self._u)
        before = Belief(flat(self.x0), self._P)
        prediction = self.filter.predict(before, u)
        new, waiting = self._readings(y)
        late = self._readings.slow & np.isnan(new) & ~waiting
        self.overdue = tuple(compress(identified.outputs, late))
        used, jump = self.screen(new, prediction.y, prediction.S.diagonal())
        if self._unread.any():
            first = self._unread & self.screen.plausible(new, prediction.y)
            used, jump = used | first, np.where(first, new - prediction.y, jump)
            self.screen.streak[first], self._unread = 0, self._unread & ~used
        if self.errors:
            self.errors.add(before.x, u, np.where(used, new, np.nan))
        if jump.any():  # no news about the dynamics, so it moves the outputs and nothing else
            self.filter.window.clear()
            x, self._P = self.model.shifted(prediction.x, jump), prediction.P
        else:
            step = Step(*before, u, np.where(used, y, np.nan))
            x, self._P = self.filter.correct(step, prediction)
        self.t0 = self.t0 + identified.sample_time
        self.data.append(_time=self.t0, _x=x, _y=y, _u=u, _aux=lambda: self._aux(x, u))
        if not (np.isfinite(x).all() and np.isfinite(self._P).all()):
            return self.start(y, u)
        return self._accept(x, used | waiting)

    def get_state(self) -> dict[str, Array]:
        """Copies of all the arrays that the next step depends on."""
        window = self.filter.window
        state = {
            "x": flat(self.x0),
            "P": self._P,
            "u": self._u,
            "streak": self.screen.streak,
            "previous": self.screen.previous,
            "following": self.screen.following,
            "unread": self._unread,
            "E": self.model.disturbance.E,
            "D": self.model.disturbance.D,
            **{f"readings.{k}": getattr(self._readings, k) for k in Readings.STATE},
            **{
                f"window.{k}": np.array([getattr(step, k) for step in window]) for k in Step._fields
            },
        }
        state |= self.errors.get_state() if self.errors else {}
        return {name: np.array(values) for name, values in state.items()}

    def set_state(self, state: Mapping[str, Array]) -> None:
        """Resume from ``get_state``."""
        saved = {name: np.array(values) for name, values in state.items()}
        self.x0, self._P, self._u = saved["x"], saved["P"], saved["u"]
        self.screen.streak, self.screen.previous = saved["streak"], saved["previous"]
        self.screen.following = saved["following"].astype(bool)
        self._unread = saved["unread"].astype(bool)
        for name in Readings.STATE:
            setattr(self._readings, name, saved[f"readings.{name}"])
        self.filter.window.clear()
        if self.errors:
            self.errors.set_state(saved)
        self.filter.window.extend(map(Step, *(saved[f"window.{k}"] for k in Step._fields)))

    def _accept(self, x: Array, used: Any) -> Array:
        self.skipped = tuple(
            n for n, ok in zip(self.model.identified.outputs, used, strict=True) if not ok
        )
        self.x0 = ca.DM(x.tolist())
        return x[:, None].copy()

    def _aux(self, x: Array, u: Array) -> Array:
        return flat(equations(self.model).aux(x, u, 0, 0, 0))


def _require_detectable(model: OffsetFreeModel, disturbance: str) -> None:
    """The Hautus test, at the middle of the training range."""
    identified = model.identified
    x = model.initial_state(identified.output_scaler.mean).ravel()
    scale = np.concatenate([np.ones(identified.latent_size), identified.output_scaler.scale])
    A = model.advance_jacobians(x, identified.input_scaler.mean)[0] * scale / scale[:, None]
    C = model.measure_jacobian(x)[1] * scale / identified.output_scaler.scale[:, None]
    tested = np.append(model.delayed_inputs < 0, np.ones(len(C), dtype=bool))  # registers empty
    A, C = A[np.ix_(tested, tested)], C[:, tested]
    for pole in np.unique(np.linalg.eigvals(A)):
        pencil = np.vstack([pole * np.eye(len(A)) - A, C])
        if abs(pole) > 1 - 1e-9 and not _has_full_rank(pencil):
            if disturbance == "output" and abs(pole - 1) < 1e-6:
                raise ValueError(
                    "the model integrates, so an output disturbance is undetectable beside its "
                    'state; set disturbance = "auto" or disturbance = "state" in [estimator]'
                )
            raise ValueError(
                f"the model is undetectable: no output shows its mode at {pole:.4g}; "
                'identify it with fewer states or more outputs, or with disturbance = "auto"'
            )


def _has_full_rank(pencil: Array) -> bool:
    """As it is, or with the outputs and then the states scaled, as SI units can need."""
    size = pencil.shape[1]
    scaled = np.vstack([pencil[:size], unit_rows(pencil[size:])])
    scaled = scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1e-4)
    return any(np.linalg.matrix_rank(matrix, tol=1e-9) == size for matrix in (pencil, scaled))
