"""Layers in torch. Their weights come from a given generator, never the global one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dmpc_koopman._common import Array
from dmpc_koopman.models.network import Network, NetworkBuilder


def to_tensor(values: ArrayLike) -> Tensor:
    return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))


def to_array(values: Tensor) -> Array:
    return values.detach().double().numpy()


class Affine(nn.Module):
    """x ↦ W x + b, with W drawn as ``torch.nn.Linear`` draws it, times ``gain``."""

    def __init__(self, inputs: int, outputs: int, rng: Generator, gain: float = 1.0) -> None:
        super().__init__()
        bound = gain / np.sqrt(inputs)
        self.weight = nn.Parameter(to_tensor(rng.uniform(-bound, bound, (outputs, inputs))))
        self.bias = nn.Parameter(to_tensor(rng.uniform(-bound, bound, outputs)))

    def forward(self, x: Tensor) -> Tensor:
        return nn.functional.linear(x, self.weight, self.bias)

    def add_to(self, builder: NetworkBuilder, source: int) -> int:
        return builder.add("linear", source, weight=to_array(self.weight), bias=to_array(self.bias))


class Mlp(nn.Module):
    """Layers of the given sizes. With ``skip`` they are a small correction to an affine map."""

    def __init__(self, sizes: Sequence[int], activation: str, skip: bool, rng: Generator) -> None:
        super().__init__()
        self.input_size, self.activation = sizes[0], activation
        self.hidden = [Affine(*pair, rng) for pair in pairwise(sizes[:-1])]
        self.registered = nn.ModuleList(self.hidden)
        self.last = Affine(sizes[-2], sizes[-1], rng, gain=0.1 if skip else 1.0)
        self.skip = Affine(sizes[0], sizes[-1], rng) if skip else None

    def forward(self, x: Tensor) -> Tensor:
        result = x
        for layer in self.hidden:
            result = getattr(nn.functional, self.activation)(layer(result))
        return self.last(result) if self.skip is None else self.last(result) + self.skip(x)

    def near_zero(self) -> "Mlp":
        """Shrink the result, and widen the first layer so that its bends lie within the data."""
        for layer, factor in ((self.hidden[0], 2), (self.skip or self.last, 0.1)):
            layer.weight.data *= factor
        return self

    def to_network(self) -> Network:
        builder, result = NetworkBuilder(self.input_size), 0
        for layer in self.hidden:
            result = layer.add_to(builder, result)
            if self.activation == "silu":
                result = builder.add("mul", result, builder.add("sigmoid", result))
            else:
                result = builder.add(self.activation, result)
        result = self.last.add_to(builder, result)
        if self.skip is not None:
            builder.add("add", result, self.skip.add_to(builder, 0))
        return builder.build()


def weights(module: nn.Module) -> list[Tensor]:
    """Those of all its affine layers, without the biases."""
    return [layer.weight for layer in module.modules() if isinstance(layer, Affine)]


def squared_norm(tensors: Sequence[Tensor]) -> Tensor:
    joined = torch.cat([tensor.flatten() for tensor in tensors])
    return joined @ joined
