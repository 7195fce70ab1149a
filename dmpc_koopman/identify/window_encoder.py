"""An encoder that reads a window of past inputs and outputs.

One sample cannot show what is still in a pipe, or a condition that nobody logged. The window
encoder adds to the one-sample encoder a correction that is linear in the past::

    z₀ = encoder(y₀) + K · [y₀, past u, past y]
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.identify.selection.validation import rollout
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import NetworkBuilder

_HORIZON = 60
_MOST_WINDOWS = 400
_MOST_CURVATURES = 4_000_000  # entries, for all windows together
_MOST_WEIGHTS = 1000
_RIDGES = 10.0 ** np.arange(1, -7, -1)


def with_window_encoder(model: Model, data: Dataset, length: int) -> Model:
    """Fit K to the multi-step error, with the ridge that predicts held-out windows best.

    The model is returned as it is if the logs hold too few unbroken windows.
    """
    rows = data.unbroken(length + 2) + length
    if len(rows) < 20:
        return model
    count = int(np.clip(_MOST_CURVATURES // model.latent_size**2, 40, _MOST_WINDOWS))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, count).astype(int))]
    basis, centre = _components(data.pasts(rows, length), _MOST_WEIGHTS // model.latent_size)
    features = (data.pasts(rows, length) - centre) @ basis
    curvature, slope = _error_model(model, data.windows(rows, _HORIZON))

    def normal_equations(part: NDArray[np.bool_]) -> tuple[Array, Array]:
        f = features[part]
        gram = np.tensordot(curvature[part], f[:, :, None] * f[:, None], (0, 0)).swapaxes(1, 2)
        moment = (slope[part].T @ f).ravel()
        return gram.reshape(len(moment), -1) / len(rows), moment / len(rows)

    block = 8 * np.arange(len(rows)) // len(rows)
    halves = [normal_equations(block % 2 == half) for half in (0, 1)]
    identity = np.eye(len(halves[0][1]))

    def held_out_change(ridge: float) -> float:
        fits = [np.linalg.solve(gram + ridge * identity, moment) for gram, moment in halves]
        return sum(float(k @ (g @ k - 2 * b)) for k, (g, b) in zip(fits, halves[::-1], strict=True))

    gram, moment = (first + second for first, second in zip(*halves, strict=True))
    gain = np.linalg.solve(gram + min(_RIDGES, key=held_out_change) * identity, moment)
    K = gain.reshape(model.latent_size, -1) @ basis.T

    builder = NetworkBuilder(len(centre))
    plain = builder.apply(
        model.encoder, builder.add("take", 0, index=np.arange(len(model.outputs)))
    )
    builder.add("add", plain, builder.add("linear", 0, weight=K, bias=-K @ centre))
    return replace(model, window_encoder=builder.build())


def _components(pasts: Array, most: int) -> tuple[Array, Array]:
    """Leading principal directions, half whitened so that small ones count but noise less."""
    centre = pasts.mean(axis=0)
    _, values, right = np.linalg.svd((pasts - centre) / np.sqrt(len(pasts)), full_matrices=False)
    count = max(1, min(most, int((values > 1e-8 * values[0]).sum())))
    return right[:count].T / np.sqrt(values[:count]), centre


def _error_model(model: Model, windows: Windows) -> tuple[Array, Array]:
    """G and g for each window, such that a shift δ of z₀ changes its error by δᵀ G δ − 2 gᵀ δ."""
    z = rollout(model, model.encoder(windows.y[:, 0]), windows.u)
    count, n = len(z), model.latent_size
    transition, curvature, slope = np.eye(n), np.zeros((count, n, n)), np.zeros((count, n))
    for k, measured in enumerate(windows.y.swapaxes(0, 1)):
        y, C = model.decoder.linearise(z[:, k])
        J = np.isfinite(measured)[..., None] * (C @ transition)
        curvature += J.mT @ J
        slope += np.einsum("wi,wij->wj", np.nan_to_num(measured - y), J)
        u = model.input_scaler.restore(windows.u[:, k])
        transition = model.step_jacobians(z[:, k], u)[0] @ transition
    return curvature / z.shape[1], slope / z.shape[1]
