"""A model as a do-mpc model."""

from typing import Any

import casadi as ca

from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.export import symbolic
from dmpc_koopman.models.model import Model


def to_do_mpc(model: Model, *, symvar_type: str | None = None) -> Any:
    """A discrete do-mpc model that is set up, in physical units.

    Its state is ``z``; start it at ``model.encode(y0)``. Each input is a ``_u`` variable under
    its own name, and each output both a measurement and an ``_aux`` expression. A linear model
    becomes a ``LinearModel``. Others use MX, which keeps a network's matrices whole, unless
    ``symvar_type`` is ``"SX"``.
    """
    if model.is_linear and symvar_type in (None, "SX"):
        exported = do_mpc.model.LinearModel("discrete")
    else:
        exported = do_mpc.model.Model("discrete", symvar_type or "MX")
    z = exported.set_variable("_x", "z", model.latent_size)
    u = ca.vertcat(*(exported.set_variable("_u", name) for name in model.inputs))
    exported.set_rhs("z", symbolic.step(model, z, u))
    for name, y in zip(model.outputs, ca.vertsplit(symbolic.decode(model, z)), strict=True):
        exported.set_expression(name, y)
        exported.set_meas(name, y)
    exported.setup()
    return exported
