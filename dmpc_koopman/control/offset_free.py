"""The disturbance-augmented model that estimator and controller share."""

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array, suggestion
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.export import symbolic
from dmpc_koopman.models.model import Model


class OffsetFreeModel(do_mpc.model.Model):
    """An identified model with a constant disturbance on each output, as a do-mpc model::

        z⁺ = f(z, u)        d⁺ = d        y = h(z) + d

    An estimator that follows d removes steady offsets between model and plant. The model is
    rescaled to the study's sample time, and is set up. Signals keep the identified model's order.
    """

    def __init__(self, model: Model, study: Problem) -> None:
        _check_names(model, study)
        super().__init__("discrete", "SX")
        self.identified = model = model.resample(study.control.sample_time)
        z = self.set_variable("_x", "z", model.latent_size)
        d = self.set_variable("_x", "d", len(model.outputs))
        u = ca.vertcat(*(self.set_variable("_u", name) for name in model.inputs))
        self.set_rhs("z", symbolic.step(model, z, u), process_noise=True)
        self.set_rhs("d", d, process_noise=True)
        for name, y in zip(model.outputs, ca.vertsplit(symbolic.decode(model, z) + d), strict=True):
            self.set_expression(name, y)
            self.set_meas(name, y)
        self.setup()

    def initial_state(self, y0: Array) -> Array:
        """The state [z, d], as a column, whose output is the measurement ``y0``."""
        z = self.identified.encode(y0)
        return np.concatenate([z, np.ravel(y0) - self.identified.decode(z)])[:, None]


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
