"""Outputs that cannot be negative."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import NetworkBuilder

_ROUNDING = 0.03  # standard deviations of the output


def with_floor(model: Model, outputs: Sequence[str]) -> Model:
    """The model with each of these outputs y replaced by (y + √(y² + w²)) / 2, for a small w.

    Unlike max(y, 0) its slope never vanishes, so a controller can always find its way back.
    """
    if not outputs:
        return model
    floored = np.isin(model.outputs, outputs)
    ones, zero = np.ones(len(floored)), model.output_scaler.standardise(np.zeros(len(floored)))
    builder = NetworkBuilder(model.latent_size)
    y = builder.add("scale", builder.apply(model.decoder, 0), weight=ones, bias=-zero)
    square = builder.add("scale", builder.add("mul", y, y), weight=ones, bias=_ROUNDING**2 * ones)
    root = builder.add("power", square, exponent=ones / 2)
    halves = (
        builder.add("scale", y, weight=1 - floored / 2, bias=zero),
        builder.add("scale", root, weight=floored / 2, bias=0 * ones),
    )
    builder.add("add", *halves)
    alternatives = tuple(with_floor(other, outputs) for other in model.alternatives)
    return replace(model, decoder=builder.build(), alternatives=alternatives)
