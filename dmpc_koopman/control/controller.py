"""Estimator and MPC as one object: measurements in, inputs out."""

from numpy.typing import ArrayLike

from dmpc_koopman._common import Array, as_vector
from dmpc_koopman.control.economic import EconomicMPC
from dmpc_koopman.control.estimator import Estimator
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.models.model import Model


class Controller:
    def __init__(self, model: Model, study: Problem) -> None:
        self._model = OffsetFreeModel(model, study)
        self.inputs, self.outputs = model.inputs, model.outputs
        self.estimator = Estimator(self._model, study)
        self.mpc = EconomicMPC(self._model, study)
        self.mpc.setup()
        self.status = None

    def step(self, y: ArrayLike, u_prev: ArrayLike) -> Array:
        y, u_prev = as_vector(y, self.outputs, "y"), as_vector(u_prev, self.inputs, "u_prev")
        if self.status is None:
            x = self.estimator.x0 = self._model.initial_state(y)
            self.estimator.set_initial_guess()
        else:
            x = self.estimator.make_step(y, u_prev)
        self.mpc.u0 = u_prev
        u = self.mpc.make_step(x).ravel()
        self.status = self.mpc.solver_stats["return_status"]
        return u
