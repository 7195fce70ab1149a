"""The validation data that every method shares, so that their errors can be compared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.dataset import Dataset, Windows
from dmpc_koopman.models.model import Model

FOLDS = 3
_WINDOW = 160
_LONG_LOG = 10 * _WINDOW


class Fold(NamedTuple):
    training: Dataset
    validation: Windows


def folds(data: Dataset) -> list[Fold]:
    """Each fold hides the outputs of every third block, and has windows that test them.

    Interleaved blocks see the whole operating range, which the tail of a step test does not.
    A validation window runs freely from its first sample, and counts only hidden ones after it.
    """
    starts = data.starts()
    block = _block(len(starts))
    result = []
    for fold in range(FOLDS):
        hidden = np.zeros(len(data.y), dtype=bool)
        hidden[starts[np.arange(len(starts)) // block % FOLDS == fold] + 1] = True
        training = data.hiding(hidden)
        origins = data.spread(_WINDOW, overlap=8)
        validation = data.hiding(~hidden).windows(origins, _WINDOW)
        validation.y[:, 0] = data.y[origins]
        if np.isnan(validation.y[:, 1:]).all():
            raise ValueError("the logs have too many gaps to validate on; use longer unbroken logs")
        result.append(Fold(training, validation))
    return result


def _block(samples: int) -> int:
    """Long blocks do not share slow drifts with training, but a short log cannot spare them."""
    if samples >= _LONG_LOG:
        return samples // (2 * FOLDS)
    return max(samples // (8 * FOLDS), min(10, samples // (2 * FOLDS)))


def rms_error(predicted: Array, windows: Windows) -> float:
    """Over the samples that count, after the first. A prediction that overflows scores inf."""
    with np.errstate(all="ignore"):
        errors = (predicted - windows.y)[:, 1:][np.isfinite(windows.y[:, 1:])]
        return float(np.nan_to_num(np.sqrt(np.mean(errors**2)), nan=np.inf, posinf=np.inf))


def validation_error(model: Model, windows: Windows) -> float:
    with np.errstate(all="ignore"):
        states = rollout(model, model.encoder(windows.y[:, 0]), windows.u)
        return rms_error(model.decoder(states), windows)


def rollout(model: Model, z: Array, u: Array) -> Array:
    """The states (windows, samples, latent) under standardised inputs."""
    states = [z]
    for u_k in model.input_scaler.restore(u).swapaxes(0, 1)[:-1]:
        states.append(model.step(states[-1], u_k))
    return np.stack(states, axis=1)


def simplest_good(errors: Sequence[Sequence[float]], margin: float = 0.02) -> int:
    """The first candidate whose mean error over the folds is within the margin of the least."""
    means = np.mean(errors, axis=1)
    return int(np.argmax(means <= (1 + margin) * means.min()))
