"""A model as CasADi functions."""

from dataclasses import dataclass

import casadi as ca

from dmpc_koopman.export import symbolic
from dmpc_koopman.models.model import Model


@dataclass(frozen=True)
class CasadiModel:
    """``z = encode(y)``, ``z_next = step(z, u)`` and ``y = decode(z)``, in physical units.

    Each is a ``casadi.Function`` of column vectors that takes numbers, SX and MX alike.
    ``encode_window(y, u_past, y_past)`` also reads the model's ``past_length`` previous samples,
    one in each row; it is None for a model without a window encoder.
    """

    encode: ca.Function
    step: ca.Function
    decode: ca.Function
    encode_window: ca.Function | None = None


def to_casadi(model: Model) -> CasadiModel:
    """The model as CasADi functions, which hold its weights and need nothing but CasADi."""
    y = ca.MX.sym("y", len(model.outputs))
    u = ca.MX.sym("u", len(model.inputs))
    z = ca.MX.sym("z", model.latent_size)
    encode_window = None
    if model.window_encoder:
        pasts = [ca.MX.sym("past", model.past_length, signal.numel()) for signal in (u, y)]
        z0 = symbolic.encode_window(model, y, *pasts)
        encode_window = ca.Function(
            "encode_window", [y, *pasts], [z0], ["y", "u_past", "y_past"], ["z"]
        )
    return CasadiModel(
        ca.Function("encode", [y], [symbolic.encode(model, y)], ["y"], ["z"]),
        ca.Function("step", [z, u], [symbolic.step(model, z, u)], ["z", "u"], ["z_next"]),
        ca.Function("decode", [z], [symbolic.decode(model, z)], ["z"], ["y"]),
        encode_window,
    )
