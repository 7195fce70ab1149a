"""The disturbance-augmented model that estimator and controller share."""

from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array, as_vector, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.export import symbolic
from dmpc_koopman.models.model import Model


class OffsetFreeModel(do_mpc.model.Model):
    """An identified model with one constant disturbance for each output, as a do-mpc model::

        z⁺ = f(z, u) + E d        d⁺ = d        y = h(z) + D d

    An estimator that follows d removes steady offsets between model and plant. The study's
    ``estimator.disturbance`` is "output" for E = 0, D = I, or "state" for E = C⁺, D = 0.

    The model is rescaled to the study's sample time, and is set up. Its signals keep the order of
    the identified model.
    """

    def __init__(self, model: Model, study: Problem) -> None:
        _check_names(model, study)
        super().__init__("discrete", "SX")
        self.identified = model = model.resample(study.control.sample_time)
        n, p = model.latent_size, len(model.outputs)
        self._E: Any = np.zeros((n, p))
        self._D = np.eye(p)
        if study.estimator.disturbance == "state":
            C = model.decode_jacobian(model.encode(model.output_scaler.mean))[1]
            self._E, self._D = np.linalg.pinv(C), np.zeros((p, p))

        z, d = self.set_variable("_x", "z", n), self.set_variable("_x", "d", p)
        u = ca.vertcat(*(self.set_variable("_u", name) for name in model.inputs))
        self.set_rhs("z", self.next_latent(z, d, u), process_noise=True)
        self.set_rhs("d", d, process_noise=True)
        for name, y in zip(model.outputs, ca.vertsplit(self.output(z, d)), strict=True):
            self.set_expression(name, y)
            self.set_meas(name, y)
        self.setup()

    def next_latent(self, z: Any, d: Any, u: Any) -> Any:
        """z⁺ as an expression."""
        return symbolic.step(self.identified, z, u) + ca.sparsify(ca.DM(self._E)) @ d

    def output(self, z: Any, d: Any) -> Any:
        """y as an expression."""
        return symbolic.decode(self.identified, z) + ca.sparsify(ca.DM(self._D)) @ d

    def initial_state(self, y0: ArrayLike) -> Array:
        """The state [z, d], as a column, whose output is the measurement ``y0``."""
        y0 = as_vector(y0, self.identified.outputs, "y0")
        x = np.concatenate([self.identified.encode(y0), np.zeros(len(y0))])
        return self.shifted(x, y0 - self.measure(x)[0])[:, None]

    def shifted(self, x: Array, jump: Array) -> Array:
        """The state with its output moved by ``jump``."""
        return x + np.concatenate([self._E @ jump, self._D @ jump])

    def advance(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The next state and its Jacobian with respect to this one."""
        n = self.identified.latent_size
        A = np.eye(len(x))
        A[:n, :n], A[:n, n:] = self.identified.step_jacobians(x[:n], u)[0], self._E
        return np.concatenate([self.identified.step(x[:n], u) + self._E @ x[n:], x[n:]]), A

    def measure(self, x: Array) -> tuple[Array, Array]:
        """The output and its Jacobian."""
        n = self.identified.latent_size
        y, C = self.identified.decode_jacobian(x[:n])
        return y + self._D @ x[n:], np.hstack([C, self._D])


def _check_names(model: Model, study: Problem) -> None:
    for role in ("inputs", "outputs"):
        known = getattr(model, role)
        for name in getattr(study, role):
            if name not in known:
                raise ValueError(
                    f"{role}.{name} is not among the model's {role}; {suggestion(name, known)}"
                )
    for name in model.inputs:
        if name not in study.inputs:
            raise ValueError(f"the model's input {name!r} needs a table [inputs.{name}]")
