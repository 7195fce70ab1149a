"""A Koopman model in torch. Weights come from a given generator, never the global one."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from torch import Tensor, nn

from dmpc_koopman._common import Array
from dmpc_koopman.identify.options import KoopmanOptions, NonlinearKoopmanOptions
from dmpc_koopman.models.network import Network, NetworkBuilder

_LEAST_DAMPING = 0.05  # ε, which keeps the poles inside the circle in single precision too


def to_tensor(values: ArrayLike) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float32, device="cpu")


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

    def to_network(self) -> Network:
        builder, result = NetworkBuilder(self.input_size), 0
        for layer in self.hidden:
            result = builder.add(self.activation, layer.add_to(builder, result))
        result = self.last.add_to(builder, result)
        if self.skip is not None:
            builder.add("add", result, self.skip.add_to(builder, 0))
        return builder.build()


class Dynamics(nn.Module):
    """z⁺ = A z + B u, started as lags whose time constants span the window.

    A is the Cayley transform of −D (L Lᵀ + ε I + K − Kᵀ), with positive rates D on a diagonal.
    That has the Lyapunov function zᵀ D⁻¹ z whatever L and K are, so no step of the optimiser can
    leave the unit circle. Without ``stable``, a free matrix takes the place of the bracket.
    B is scaled by the rates, so slow and fast states alike are of the size of the inputs.
    """

    def __init__(self, inputs: int, options: KoopmanOptions, rng: Generator) -> None:
        super().__init__()
        size, self.stable = options.latent_size, options.stable
        self.log_rate = nn.Parameter(to_tensor(np.log(np.geomspace(1 / options.window, 0.7, size))))
        self.L = nn.Parameter(to_tensor(np.eye(size)))
        self.K = nn.Parameter(to_tensor(np.zeros((size, size))))
        self.gain = nn.Parameter(to_tensor(rng.normal(0, 0.5 / np.sqrt(inputs), (size, inputs))))
        self.identity = to_tensor(np.eye(size))

    def forward(self) -> tuple[Tensor, Tensor]:
        """A and B."""
        rate = self.log_rate.exp()[:, None] + 1e-3 * _LEAST_DAMPING
        if self.stable:
            pull = self.L @ self.L.T + _LEAST_DAMPING * self.identity + self.K - self.K.T
        else:
            pull = self.L + self.K
        half = rate * pull / 2
        laws = torch.linalg.solve(
            self.identity + half, torch.hstack([self.identity - half, rate * self.gain])
        )
        return laws[:, : len(rate)], laws[:, len(rate) :]


class Koopman(nn.Module):
    """z₀ = encoder(y₀), z⁺ = A z + B u, y = decoder(z), in standardised signals."""

    def __init__(self, inputs: int, outputs: int, options: KoopmanOptions, rng: Generator) -> None:
        super().__init__()
        size, skip = options.latent_size, options.skip
        self.encoder = Mlp([outputs, *options.encoder_sizes, size], "relu", skip, rng)
        self.dynamics = Dynamics(inputs, options, rng)
        if isinstance(options, NonlinearKoopmanOptions):
            self.decoder = Mlp([size, *options.decoder_sizes, outputs], "elu", skip, rng)
        else:
            self.decoder = Mlp([size, outputs], "elu", False, rng)

    def size(self) -> Tensor:
        """The squared weights between inputs and outputs. Needless states add to it."""
        weights = [layer.weight for layer in self.decoder.modules() if isinstance(layer, Affine)]
        return torch.stack([w.square().sum() for w in (self.dynamics.gain, *weights)]).sum()


def rollout(A: Tensor, B: Tensor, z0: Tensor, u: Tensor) -> Tensor:
    """The states of z⁺ = A z + B u, for u of shape (samples, windows, inputs)."""
    return _scan(A, torch.cat([z0[None], u[:-1] @ B.T]))


def _scan(A: Tensor, pushes: Tensor) -> Tensor:
    """zₖ = A zₖ₋₁ + pushesₖ in log₂(samples) rounds: the odd samples obey the same law with A²."""
    length = len(pushes)
    if length == 1:
        return pushes
    if length % 2:
        pushes = torch.cat([pushes, torch.zeros_like(pushes[:1])])
    even, odd = pushes.unflatten(0, (-1, 2)).unbind(1)
    odd = _scan(A @ A, odd + even @ A.T)
    even = even + torch.cat([torch.zeros_like(odd[:1]), odd[:-1] @ A.T])
    return torch.stack([even, odd], dim=1).flatten(0, 1)[:length]
