"""An encoder that reads a window of past inputs and outputs.

One sample cannot show what is still in a pipe, or a condition that nobody logged. The window
encoder adds to the one-sample encoder a correction that is affine in the past::

    z₀ = encoder(y₀) + K · [y₀, past u, past y] + c

The constant matters for a bilinear model. Started from one sample, it can use its initial state to
guess the past inputs from the first one, and that guess must go once the past is known.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.identify.selection.validation import rollout
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import NetworkBuilder

_HORIZON = 60
_MOST_WINDOWS = 400
_WINDOWS_AT_ONCE = 50  # so that their matrices stay in the processor's cache
_MOST_CURVATURES = 4_000_000  # entries, for all windows together
_MOST_WEIGHTS = 1000
_MOST_STEPS, _SHARES = 6, (1, 0.3, 0.1)  # of a step, which the line search tries
_CONVERGED = 0.9  # of the error before a step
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
    pasts = data.pasts(rows, length)
    basis, centre = principal_components(pasts, _MOST_WEIGHTS // model.latent_size)
    features = np.column_stack([(pasts - centre) @ basis, np.ones(len(rows))])
    gain = _gain(model, data.windows(rows, _HORIZON), features)
    K, constant = gain[:, :-1] @ basis.T, gain[:, -1]

    builder = NetworkBuilder(len(centre))
    plain = builder.apply(
        model.encoder, builder.add("take", 0, index=np.arange(len(model.outputs)))
    )
    builder.add("add", plain, builder.add("linear", 0, weight=K, bias=constant - K @ centre))
    return replace(model, window_encoder=builder.build())


def _gain(model: Model, windows: Windows, features: Array) -> Array:
    """By the Gauss–Newton method, whose first step is exact if the decoder is linear."""
    starts = model.encoder(windows.y[:, 0])

    def error(gain: Array) -> float:
        predicted = model.decoder(rollout(model, starts + features @ gain.T, windows.u))
        return float(np.nansum((predicted - windows.y) ** 2))

    gain = np.zeros((model.latent_size, features.shape[1]))
    if model.decoder.is_affine:
        return _linearised_gain(model, windows, features, starts, gain)
    least = error(gain)
    for _ in range(_MOST_STEPS):
        step = _linearised_gain(model, windows, features, starts, gain) - gain
        before, trials = least, [gain + share * step for share in _SHARES]
        errors = [error(trial) for trial in trials]
        if min(errors) < least:
            gain, least = trials[int(np.argmin(errors))], min(errors)
        if least > _CONVERGED * before:
            break
    return gain


def _linearised_gain(
    model: Model, windows: Windows, features: Array, starts: Array, gain: Array
) -> Array:
    """The best gain for the model as it is linearised along the runs that this gain gives."""
    count, shifts = len(features), features @ gain.T
    curvature, slope = _error_model(model, windows, starts + shifts)
    slope = slope + np.einsum("wij,wj->wi", curvature, shifts)

    def normal_equations(part: NDArray[np.bool_]) -> tuple[Array, Array]:
        f = features[part]
        products = f[:, :, None] * f[:, None] / count
        gram = np.tensordot(curvature[part], products, (0, 0)).swapaxes(1, 2)
        moment = (slope[part].T @ f).ravel() / count
        return gram.reshape(len(moment), -1), moment

    block = 8 * np.arange(count) // count
    halves = [normal_equations(block % 2 == half) for half in (0, 1)]

    def held_out_change(ridge: float) -> float:
        fits = [_ridge_solution(gram, moment, ridge) for gram, moment in halves]
        return sum(float(k @ (g @ k - 2 * b)) for k, (g, b) in zip(fits, halves[::-1], strict=True))

    gram, moment = (first + second for first, second in zip(*halves, strict=True))
    return _ridge_solution(gram, moment, _best_ridge(held_out_change)).reshape(gain.shape)


def _best_ridge(error: Callable[[float], float]) -> float:
    """Lower the ridge until the error stops falling. Each trial takes two large factorisations."""
    best, least = _RIDGES[0], np.inf
    for ridge in _RIDGES:
        if not (reached := error(ridge)) < least:
            break
        best, least = ridge, reached
    return float(best)


def _ridge_solution(gram: Array, moment: Array, ridge: float) -> Array:
    """The x in (gram + ridge I) x = moment."""
    shifted = gram.copy()
    shifted[np.diag_indices_from(shifted)] += ridge
    try:  # LAPACK factorises the transpose in place
        factors = cho_factor(shifted.T, lower=True, overwrite_a=True, check_finite=False)
    except LinAlgError:  # the rounding errors of an unstable model can outweigh the ridge
        return np.asarray(np.linalg.solve(gram + ridge * np.eye(len(gram)), moment), dtype=float)
    return cho_solve(factors, moment, check_finite=False)


def principal_components(pasts: Array, most: int) -> tuple[Array, Array]:
    """Leading principal directions, half whitened so that small ones count but noise less."""
    centre = pasts.mean(axis=0)
    _, values, right = np.linalg.svd((pasts - centre) / np.sqrt(len(pasts)), full_matrices=False)
    count = max(1, min(most, int((values > 1e-8 * values[0]).sum())))
    return right[:count].T / np.sqrt(values[:count]), centre


def _error_model(model: Model, windows: Windows, starts: Array) -> tuple[Array, Array]:
    """G and g for each window, such that a shift δ of z₀ changes its error by δᵀ G δ − 2 gᵀ δ."""
    z = rollout(model, starts, windows.u)
    u, batches = model.input_scaler.restore(windows.u), -(-len(z) // _WINDOWS_AT_ONCE)
    curvatures, slopes = [], []
    for part in np.array_split(np.arange(len(z)), batches):
        predicted, J = _outputs_and_slopes(model, z[part], u[part])
        errors = windows.y[part] - predicted
        J = np.where(np.isnan(errors)[..., None], 0, J).reshape(len(part), -1, model.latent_size)
        curvatures.append(J.mT @ J)
        slopes.append(np.einsum("wi,wij->wj", np.nan_to_num(errors).reshape(len(part), -1), J))
    return np.concatenate(curvatures) / z.shape[1], np.concatenate(slopes) / z.shape[1]


def _outputs_and_slopes(model: Model, z: Array, u: Array) -> tuple[Array, Array]:
    """The standardised outputs along these runs, and their derivatives by each first state."""
    y, C = model.decoder.linearise(z)
    transition, J = np.eye(model.latent_size), np.empty(C.shape)
    for k in range(z.shape[1]):
        J[:, k] = C[:, k] @ transition
        transition = (model.A if model.N is None else model.step_matrices(u[:, k])[0]) @ transition
    return y, J
