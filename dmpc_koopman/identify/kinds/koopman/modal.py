"""A Koopman model in modal form, whose predictions are a closed form in its eigenvalues."""

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor, nn

from dmpc_koopman.identify.kinds.koopman.first_modes import Modes, first_modes
from dmpc_koopman.identify.kinds.koopman.layers import (
    Mlp,
    squared_norm,
    to_array,
    to_tensor,
    weights,
)
from dmpc_koopman.identify.options import KoopmanOptions, NonlinearKoopmanOptions
from dmpc_koopman.identify.preparation.coverage import Rows, evenly
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.window_encoder import principal_components
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network, NetworkBuilder

_SPANS = np.array([0, 1 / 4, 1 / 2, 1])  # of a window; the loss has a term up to each end
_SHARED = 0.3  # of the whole window's error in each term, or tiny early errors would rule the loss
_JUDGED = 8  # samples that a step draws from each span
_GAIN_PRIOR = 0.02  # on the squared weights of B and C
_ENCODER_PRIOR, _DECODER_PRIOR = 0.005, 0.035  # an MPC exploits every needless bend of a decoder
_MOST_PASTS, _MOST_FEATURES = 3000, 100  # for the principal components of the past
_EXACT = 1e-7  # a mean squared error that counts as none
_SLOWEST = 1e-3  # the least decay of a stable mode over a window
_FADED = 20  # time constants; smaller numbers become subnormal, which is very slow


class ModalDynamics(nn.Module):
    """z⁺ = A z + B u + drift, where A has a block for each mode and turns the two states of a pair.

    A decay is the exponential of its parameter, so no step can leave the unit circle. B is scaled
    by the decays, so that its parameters are gains, for slow and fast modes alike. Only a model
    that need not be stable has a drift: in any other, the decoder's bias does that job.
    """

    def __init__(
        self, modes: Modes, inputs: int, length: int, stable: bool, rng: Generator
    ) -> None:
        super().__init__()
        self.least_decay = _SLOWEST / length if stable else min(modes.decay.min(), 0) - 1 / length
        self.least_scale = 0 if stable else 1 / length
        above_least = np.maximum(modes.decay - self.least_decay, 0.1 / length)
        self.log_decay = nn.Parameter(to_tensor(np.log(above_least)))
        self.turn = nn.Parameter(to_tensor(np.zeros(len(above_least))))
        self.first_angle = to_tensor(modes.angle)
        self.turn_scale = to_tensor(modes.paired * np.maximum(modes.decay, 2 / length))

        mode = np.repeat(np.arange(len(modes.paired)), 1 + modes.paired)  # of each state
        second = np.diff(mode, prepend=-1) == 0
        side = np.where(second, -1, modes.paired[mode])  # the way to a state's partner
        self.mode, self.partner = torch.tensor(mode), torch.tensor(np.arange(len(mode)) + side)
        self.side = to_tensor(side)
        self.gain = nn.Parameter(to_tensor(rng.normal(0, 0.1, (len(mode), inputs))))
        self.drift = nn.Parameter(to_tensor(np.zeros(len(mode))), requires_grad=not stable)
        self.first_C = np.where(second, modes.shapes[mode].T.imag, modes.shapes[mode].T.real)

    def forward(self, C: Tensor, length: int) -> tuple[Tensor, Tensor]:
        """C Aᵏ for each k below ``length``, and [B drift]."""
        decay = (self.log_decay.exp() + self.least_decay)[self.mode]
        angle = (self.first_angle + self.turn_scale * self.turn)[self.mode]
        k = torch.arange(length)[:, None, None]
        turned = C * (angle * k).cos() + C[:, self.partner] * self.side * (angle * k).sin()
        scale = decay.clamp(self.least_scale, 1)
        drive = scale[:, None] * torch.column_stack([self.gain, self.drift])
        return turned * (-decay * k).clamp(min=-_FADED).exp(), drive


class ModalKoopman(nn.Module):
    """In standardised signals, with MLPs g, k and, in the nonlinear kind, h::

    z₀ = g(y₀) + k(y₀, past u, past y)        y = C z + bias + h(z)

    Half of the windows start without k, so that g alone is the best start from one sample.
    """

    def __init__(self, data: Dataset, options: KoopmanOptions, rng: Generator) -> None:
        super().__init__()
        self.options, self.length = options, data.longest(options.window)
        self.independent_windows = len(data.starts()) / self.length
        modes = first_modes(data, options.latent_size, self.length, rng)
        (m, p), stable = (data.u.shape[1], data.y.shape[1]), bool(options.stable)
        self.dynamics = ModalDynamics(modes, m, self.length, stable, rng)
        n = len(self.dynamics.mode)
        self.C = nn.Parameter(to_tensor(self.dynamics.first_C * np.sqrt(p / n)))
        self.bias = nn.Parameter(to_tensor(np.zeros(p)))

        def encoder(inputs: int, skip: bool) -> Mlp:
            return Mlp([inputs, *options.encoder_sizes, n], "silu", skip, rng).near_zero()

        self.encoder = encoder(p, options.skip)
        self.past_encoder = self.decoder = None
        rows = data.unbroken(options.past + 1) + options.past
        self.has_past = np.isin(np.arange(len(data.y)), rows)
        if options.past and len(rows) >= 20:
            pasts = data.pasts(evenly(rows, min(len(rows), _MOST_PASTS)), options.past)
            self.basis, self.centre = principal_components(pasts, _MOST_FEATURES)
            self.past_encoder = encoder(self.basis.shape[1], skip=True)
        self.priors = [(_ENCODER_PRIOR, weights(self))]
        if isinstance(options, NonlinearKoopmanOptions):
            self.decoder = Mlp([n, *options.decoder_sizes, p], "elu", False, rng).near_zero()
            self.priors.append((_DECODER_PRIOR, weights(self.decoder)))

    def loss(self, data: Dataset, starts: Rows, rng: Generator) -> Tensor:
        """The negative log posterior, for each independent window::

            mean over spans of log(error² up to its end) + priors / windows

        The error is the mean of the windows' RMS errors, so a few that no linear model can follow
        do not spoil the rest. The logarithm makes short predictions count beside long ones. It
        also lets the priors fade as the logs get longer or cleaner, so no validation sets a ridge.
        """
        widths = np.diff(_SPANS)[:, None]
        shares = (np.arange(_JUDGED) + rng.random()) / _JUDGED
        judged = (self.length * (_SPANS[:-1, None] + widths * shares)).astype(int).ravel()
        rows = starts[:, None] + judged
        inside = rows < data.stop[starts, None]
        measured = np.where(inside[..., None], data.y.take(rows, 0, mode="clip"), np.nan)
        weight = to_tensor(np.isfinite(measured) * np.repeat(widths, _JUDGED)[:, None])
        misses = self._predicted(data, starts, judged) - to_tensor(np.nan_to_num(measured))
        sums, counts = (
            part.sum(2).cumsum(1)[:, _JUDGED - 1 :: _JUDGED]
            for part in (misses.square() * weight, weight)
        )
        rms = (sums / counts.clamp(min=1e-9) + _EXACT).sqrt()
        errors = ((rms * counts).sum(0) / counts.sum(0).clamp(min=1e-9)).square() + _EXACT
        errors = errors + _SHARED * errors[-1]

        gains = squared_norm([self.dynamics.gain, self.C])
        prior = sum(size * squared_norm(of) for size, of in self.priors) / self.independent_windows
        if (ridge := self.options.ridge) is None:
            return errors.log().mean() + prior + _GAIN_PRIOR * gains / self.independent_windows
        return (errors + ridge * gains).log().mean() + prior

    def _predicted(self, data: Dataset, starts: Rows, judged: Rows) -> Tensor:
        """The outputs ``judged`` samples after each start, as (starts, judged, outputs)."""
        seen = self.C if self.decoder is None else torch.eye(self.C.shape[1])
        powers, drive = self.dynamics(seen, self.length)
        free = torch.einsum("kin,wn->wki", powers[judged], self._start(data, starts))

        impulse = (powers @ drive).flip(0).mT.flatten(0, 1)  # the oldest input's effect first
        response = free + _inputs_before(data, starts, judged, self.length) @ impulse
        if self.decoder is None:
            return response + self.bias
        return response @ self.C.T + self.bias + self.decoder(response)

    def _start(self, data: Dataset, starts: Rows) -> Tensor:
        z = self.encoder(to_tensor(data.filled[starts]))
        if self.past_encoder is None:
            return z
        chosen = np.flatnonzero(self.has_past[starts[: len(starts) // 2]])
        features = (data.pasts(starts[chosen], self.options.past) - self.centre) @ self.basis
        seen = np.isfinite(features).all(axis=1)  # early stopping hides some of the record
        change = self.past_encoder(to_tensor(features[seen]))
        return z.index_add(0, torch.tensor(chosen[seen]), change)

    def model(self, data: Dataset) -> Model:
        n = self.C.shape[1]
        powers, drive = map(to_array, self.dynamics(torch.eye(n), 2))
        encoder, window_encoder = self.encoder.to_network(), None
        decoder = Network.affine(to_array(self.C), to_array(self.bias))
        if self.past_encoder is not None:
            latest = Network.affine(np.eye(encoder.input_size, len(self.centre)))
            features = Network.affine(self.basis.T, -self.centre @ self.basis)
            window_encoder = _sum(
                latest.then(encoder), features.then(self.past_encoder.to_network())
            )
        return data.model(
            kind=self.options.kind,
            A=powers[1],
            B=drive[:, :-1],
            drift=drive[:, -1],
            encoder=encoder,
            window_encoder=window_encoder,
            decoder=decoder if self.decoder is None else _sum(decoder, self.decoder.to_network()),
        )


def _inputs_before(data: Dataset, starts: Rows, judged: Rows, length: int) -> Tensor:
    """For each judged sample, ``length`` rows of [u 1] up to it. They are zero before the start."""
    u = data.u.take(starts[:, None] + np.arange(length), axis=0, mode="clip")
    width = u.shape[-1] + 1
    padded = nn.functional.pad(nn.functional.pad(to_tensor(u), (0, 1), value=1), (0, 0, length, 0))
    return padded.flatten(1).unfold(1, length * width, width).index_select(1, torch.tensor(judged))


def _sum(one: Network, other: Network) -> Network:
    builder = NetworkBuilder(one.input_size)
    builder.add("add", builder.apply(one, 0), builder.apply(other, 0))
    return builder.build()
