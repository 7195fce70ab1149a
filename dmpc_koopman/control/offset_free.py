"""The disturbance-augmented model that estimator and controller share."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._arrays import Values, as_vector
from dmpc_koopman._common import Array, suggestion
from dmpc_koopman.control.disturbance import disturbance_model, output_matrix
from dmpc_koopman.control.estimation.readings import reading_periods
from dmpc_koopman.control.prediction import Linearisation, PredictionModel
from dmpc_koopman.export import symbolic
from dmpc_koopman.models.analysis import resting_state
from dmpc_koopman.models.idle_inputs import with_idle_inputs
from dmpc_koopman.models.model import Model, require_inputs
from dmpc_koopman.models.modes import dead_steps, delayed_inputs
from dmpc_koopman.problem.specification import Problem


class OffsetFreeModel(PredictionModel):
    """An identified model with one constant disturbance for each output, as a do-mpc model.

        z⁺ = f(z, u) + E d        d⁺ = d        y = h(z) + D d

    Estimating d removes steady offsets between model and plant. The study's
    ``estimator.disturbance`` is "output" for E = 0, D = I, or "state" for E = C⁺, D = 0. With
    "auto", d drives the slow mode of each output that integrates or is unstable, and is an output
    disturbance for the others.

    The model is resampled to the study's sample time, and is already set up. Its signals keep the
    order of the identified model.
    """

    def __init__(self, model: Model, study: Problem) -> None:
        require_inputs(model.inputs, "a controller")
        _check_names(model := with_idle_inputs(model, study.idle_loads), study)
        self.identified = model = model.resample(study.control.sample_time)
        n, p = model.latent_size, len(model.outputs)
        self.delayed_inputs = delayed_inputs(model)
        self.dead_steps = dead_steps(model.A, _input_matrix(model), output_matrix(model))
        self.reading_periods = reading_periods(model.outputs, model.reading_intervals, study)
        moved = self.dead_steps[:, [name in study.inputs for name in model.inputs]]
        lags = moved.max(axis=1, where=np.isfinite(moved), initial=0) + self.reading_periods - 1
        self.disturbance = disturbance_model(model, study.estimator.disturbance, lags)
        self._E, self._D = self.disturbance.E, self.disturbance.D
        self.output_sizes = model.output_scaler.scale
        self.is_linear, self.typical_inputs = model.is_linear, model.input_scaler.mean
        self.logged = {
            name: (float(low), float(high))
            for names, scaler in (
                (model.inputs, model.input_scaler),
                (model.outputs, model.output_scaler),
            )
            for name, low, high in zip(names, scaler.low, scaler.high, strict=True)
            if np.isfinite(high - low)
        }
        if study.control.stay_in_logged_range and not self.logged:
            raise ValueError(
                "control.stay_in_logged_range: this model was not identified from logs, so it has "
                "no range; remove the key, and give the signals limits"
            )
        super().__init__({"z": n, "d": p}, model.inputs, model.outputs)

    def transition(self, x: Any, u: Any) -> Any:
        z, d = x[: len(self._E)], x[len(self._E) :]
        return ca.vertcat(symbolic.step(self.identified, z, u) + ca.sparsify(ca.DM(self._E)) @ d, d)

    def observation(self, x: Any) -> Any:
        z, d = x[: len(self._E)], x[len(self._E) :]
        return symbolic.decode(self.identified, z) + ca.sparsify(ca.DM(self._D)) @ d

    def initial_state(self, y0: Values, u_prev: Values | None = None) -> Array:
        """The state [z, d], as a column, whose output is the measurement ``y0``.

        Shift registers are filled with ``u_prev``, where that is finite.
        """
        model = self.identified
        y0 = as_vector(y0, model.outputs, "y0", model.units)
        z = model.encode(y0)
        if u_prev is not None:
            u = as_vector(u_prev, model.inputs, "u_prev", model.units)
            z = z + _encoder_bias(model, u)
            held = model.input_scaler.standardise(u)[self.delayed_inputs]
            z = np.where((self.delayed_inputs >= 0) & np.isfinite(held), held, z)
        x = np.concatenate([z, np.zeros(len(y0))])
        return self.shifted(x, y0 - self.measure(x))[:, None]

    def shifted(self, x: Array, jump: Array) -> Array:
        """The state with its output moved by ``jump``."""
        return x + self.disturbance.shift @ jump

    def conversion(self, E: Array, D: Array) -> Array:
        """The matrix that takes a state [z, d] of another disturbance model to this one.

        For a linear model, both states predict the same outputs whatever the inputs.
        """
        n, model = len(E), self.identified
        steady = np.block([[np.eye(n) - model.A, -self._E], [output_matrix(model), self._D]])
        matrix = np.eye(self.n_x)
        matrix[:, n:] = np.linalg.solve(steady, np.vstack([-E, D]))
        return matrix

    # The rest take one state, or a batch with one in each row.

    def advance(self, x: Array, u: Array) -> Array:
        z, d = x[..., : len(self._E)], x[..., len(self._E) :]
        return np.concatenate([self.identified.step(z, u) + d @ self._E.T, d], axis=-1)

    def measure(self, x: Array) -> Array:
        return self.identified.decode(x[..., : len(self._E)]) + x[..., len(self._E) :] @ self._D

    def advance_jacobians(self, x: Array, u: Array) -> tuple[Array, Array]:
        n = len(self._E)
        A, B = np.zeros((*x.shape, self.n_x)), np.zeros((*x.shape, self.n_u))
        A[..., :n, :n], B[..., :n, :] = self.identified.step_jacobians(x[..., :n], u)
        A[..., :n, n:], A[..., n:, n:] = self._E, np.eye(len(self._D))
        return A, B

    def measure_jacobian(self, x: Array) -> tuple[Array, Array]:
        """The output and its Jacobian."""
        n, C = len(self._E), np.empty((*x.shape[:-1], len(self._D), self.n_x))
        y, C[..., :n] = self.identified.decode_jacobian(x[..., :n])
        C[..., n:] = self._D
        return y + x[..., n:] @ self._D, C

    def simulate(self, x0: Array, plans: Array) -> tuple[Array, Array]:
        x = self._states(x0, plans)
        return x, self.measure(x)

    def linearise(self, x0: Array, u: Array) -> Linearisation:
        x = self._states(x0, u)
        return Linearisation(x, *self.advance_jacobians(x[:-1], u), *self.measure_jacobian(x))

    def _states(self, x0: Array, u: Array) -> Array:
        """For given inputs, a step is affine in z. All but its recursion is done in one go."""
        n, (A, c) = len(self._E), self.identified.step_matrices(u.swapaxes(0, -2))
        x = np.tile(x0, (len(c) + 1, *c.shape[1:-1], 1))
        x[1:, ..., :n] = c + self._E @ x0[n:]
        z = x[..., :n, None]
        for A_now, now, following in zip(A, z, z[1:], strict=False):
            following += A_now @ now
        return x.swapaxes(0, -2)


def _input_matrix(model: Model) -> Array:
    z = model.encode(model.output_scaler.mean)
    return model.step_jacobians(z, model.input_scaler.mean)[1]


def _encoder_bias(model: Model, u: Array) -> Array | float:
    """What the encoder would miss of the state if the plant were at rest under ``u``.

    One that was learnt under feedback assumes the inputs which the old controller would have set.
    """
    if not (model.evidence and model.evidence.feedback and np.isfinite(u).all()):
        return 0.0
    rest = resting_state(model, u)
    if rest is None or model.output_scaler.outside(model.decode(rest)).any():
        return 0.0
    return rest - model.encode(model.decode(rest))


def _check_names(model: Model, study: Problem) -> None:
    for table, role in (("inputs", "inputs"), ("disturbances", "inputs"), ("outputs", "outputs")):
        known = getattr(model, role)
        for name in getattr(study, table):
            if name not in known:
                raise ValueError(
                    f"{table}.{name} is not among the model's {role}; {suggestion(name, known)}"
                )
    for name in model.inputs:
        if name not in study.model_inputs:
            raise ValueError(
                f"the model's input {name!r} needs a table [inputs.{name}] or [disturbances.{name}]"
            )
