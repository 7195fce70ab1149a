"""The paper's Koopman model and loss: a full matrix A, a ReLU encoder and an ELU decoder."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from dmpc_koopman.identify.kinds.koopman.layers import (
    Mlp,
    squared_norm,
    to_array,
    to_tensor,
    weights,
)
from dmpc_koopman.identify.options import KoopmanOptions, NonlinearKoopmanOptions
from dmpc_koopman.identify.preparation.coverage import Rows
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.models.model import Model

_LEAST_DAMPING = 0.05  # ε, which keeps the poles inside the circle in single precision too
_ENCODE_EVERY = 8  # windows start anywhere, so the encoder still meets every sample
_DECODE_EVERY = 4  # likewise, and decoding takes most of the time
_LATENT_WEIGHT = 0.1


class PaperKoopman(nn.Module):
    """z₀ = g(y₀), z⁺ = A z + B u, y = h(z), in standardised signals."""

    def __init__(self, data: Dataset, options: KoopmanOptions, rng: Generator) -> None:
        super().__init__()
        size, skip, outputs = options.latent_size, options.skip, data.y.shape[1]
        self.options = options
        self.encoder = Mlp([outputs, *options.encoder_sizes, size], "relu", skip, rng)
        self.dynamics = Dynamics(data.u.shape[1], options, rng)
        if isinstance(options, NonlinearKoopmanOptions):
            self.decoder = Mlp([size, *options.decoder_sizes, outputs], "elu", skip, rng)
        else:
            self.decoder = Mlp([size, outputs], "elu", False, rng)

    def loss(self, data: Dataset, starts: Rows, rng: Generator) -> Tensor:
        """Multi-step error + one-step error + reconstruction + latent agreement + ridge::

        ‖h(zₖ) − yₖ‖² + ‖h(A g(yₖ) + B uₖ) − yₖ₊₁‖² + ‖h(g(yₖ)) − yₖ‖² + 0.1 ‖zₖ − g(yₖ)‖²

        where zₖ is the rollout from g(y₀).
        """
        u, y = _by_sample(data.windows(starts, self.options.window))
        A, B = self.dynamics()
        some = slice(0, -1, _ENCODE_EVERY)
        judged = slice(rng.integers(_DECODE_EVERY), None, _DECODE_EVERY)
        complete = y[some].isfinite().all(dim=-1)
        measured = y[some][complete]
        encoded = self.encoder(measured)
        z = rollout(A, B, encoded[: y.shape[1]], u)  # the first sample of each window is complete
        stepped = encoded @ A.T + u[some][complete] @ B.T
        return (
            _mean_square(self.decoder(z[judged]), y[judged])
            + _mean_square(self.decoder(stepped), y[1::_ENCODE_EVERY][complete])
            + _mean_square(self.decoder(encoded), measured)
            + _LATENT_WEIGHT * (z[some][complete] - encoded).square().mean()
            + (self.options.ridge or 0) * squared_norm([self.dynamics.gain, *weights(self.decoder)])
        )

    def model(self, data: Dataset) -> Model:
        A, B = map(to_array, self.dynamics())
        return data.model(
            kind=self.options.kind,
            A=A,
            B=B,
            drift=np.zeros(len(A)),
            encoder=self.encoder.to_network(),
            decoder=self.decoder.to_network(),
        )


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
        self.gain = nn.Parameter(
            to_tensor(rng.normal(0, 0.5 / np.sqrt(inputs or 1), (size, inputs)))
        )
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


def _by_sample(windows: Windows) -> tuple[Tensor, Tensor]:
    """Tensors of shape (samples, windows, signals)."""
    u, y = (to_tensor(signals).transpose(0, 1).contiguous() for signals in windows)
    return u, y


def _mean_square(predicted: Tensor, measured: Tensor) -> Tensor:
    """The mean squared error over the values that were measured."""
    known = ~measured.isnan()
    return ((predicted - measured.nan_to_num()) * known).square().sum() / known.sum().clamp(min=1)
