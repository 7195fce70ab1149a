"""Cross-validation, on folds that every kind of model shares so that errors can be compared."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.coverage import move_shares
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.models.model import Model

FOLDS = 3
_WINDOW = 160
_LONG_LOG = 10 * _WINDOW
_SHORTEST_SPLIT_BLOCK = 20
_NOISE_ORDER = 6
_ROUNDING = 1e-9  # errors closer than this are the same


class Fold(NamedTuple):
    training: Dataset
    validation: Windows
    hidden: NDArray[np.bool_]  # the rows whose outputs training does not see


class Errors(NamedTuple):
    """Root mean squares over standardised outputs.

    Under feedback the inputs reveal the loads, so a model can lower its simulation error by
    learning the controller. It cannot lower its prediction error that way.

    Attributes:
        simulation: Of free runs.
        prediction: Of the part of the simulation error that its own past does not predict.
    """

    simulation: float
    prediction: float

    def fair(self, data: Dataset) -> float:
        """The one to choose by on this record."""
        return self.prediction if data.feedback else self.simulation


UNUSABLE = Errors(np.inf, np.inf)


class Fit(NamedTuple):
    """A model of all the data, and the errors of its like on the first folds, if it saw any."""

    model: Model
    fold_errors: Sequence[Errors] = ()


def folds(data: Dataset) -> list[Fold]:
    """Each fold hides the outputs of every third block, and has windows that test them.

    Interleaved blocks see the whole operating range, which the tail of a step test does not.
    A validation window runs freely from its first sample, and counts only hidden ones after it.
    """
    origins, result = data.spread(_WINDOW, overlap=8), []
    for hidden in _hidden_rows(data):
        validation = data.hiding(~hidden).windows(origins, _WINDOW)
        validation.y[:, 0] = data.filled[origins]
        if np.isnan(validation.y[:, 1:]).all():
            raise ValueError("the logs have too many gaps to validate on; use longer unbroken logs")
        result.append(Fold(data.hiding(hidden), validation, hidden))
    return result


def _hidden_rows(data: Dataset) -> NDArray[np.bool_]:
    """Blocks are halved until no fold hides nearly all the moves of an input."""
    starts, shares = data.starts(), move_shares(data.u)
    block = _block(len(starts))
    while True:
        hidden = np.zeros((FOLDS, len(data.y)), dtype=bool)
        hidden[np.arange(len(starts)) // block % FOLDS, starts + 1] = True
        if (hidden @ shares).max(initial=0) < 0.8 or block < 2 * _SHORTEST_SPLIT_BLOCK:
            return hidden
        block //= 2


def _block(samples: int) -> int:
    """Long blocks do not share slow drifts with training, but a short log cannot spare them."""
    if samples >= _LONG_LOG:
        return samples // (2 * FOLDS)
    return max(samples // (8 * FOLDS), min(10, samples // (2 * FOLDS)))


def errors_of(predicted: Array, windows: Windows) -> Errors:
    """Over the samples that count, after the first. A prediction that overflows scores inf."""
    measured = windows.y[:, 1:]
    with np.errstate(all="ignore"):
        misses, known = predicted[:, 1:] - measured, np.isfinite(measured)
        simulation = float(np.sqrt(np.mean(misses[known] ** 2)))
    if not simulation < 1e100:
        return UNUSABLE
    parts = [_innovations(misses[..., i], known[..., i]) for i in range(misses.shape[-1])]
    innovations = np.concatenate(parts)
    return Errors(simulation, float(np.sqrt(np.mean(innovations**2))))


def _innovations(misses: Array, known: NDArray[np.bool_]) -> Array:
    """What an autoregression on each window's earlier misses leaves of them."""
    window, values = np.nonzero(known)[0], misses[known]
    rows = np.arange(_NOISE_ORDER, len(values))
    rows = rows[window[rows] == window[rows - _NOISE_ORDER]]
    if len(rows) < 5 * _NOISE_ORDER:
        return values
    earlier = values[rows[:, None] - np.arange(1, _NOISE_ORDER + 1)]
    return values[rows] - earlier @ np.linalg.lstsq(earlier, values[rows])[0]


def validate(model: Model, windows: Windows) -> Errors:
    with np.errstate(all="ignore"):
        states = rollout(model, model.encoder(windows.y[:, 0]), windows.u)
        return errors_of(model.decoder(states), windows)


def rollout(model: Model, z: Array, u: Array) -> Array:
    """The states (windows, samples, latent) under standardised inputs."""
    states, moves = [z], u.swapaxes(0, 1)[:-1]
    if model.N is None:  # all the inputs' effects at once, as N4SID's search spends its time here
        for drive in moves @ model.B.T + model.drift:
            states.append(states[-1] @ model.A.T + drive)
    else:
        for u_k in model.input_scaler.restore(moves):
            states.append(model.step(states[-1], u_k))
    return np.stack(states, axis=1)


def simplest_good(errors: Sequence[Sequence[Errors]], data: Dataset) -> int:
    """The first candidate whose mean error over the folds is close to the least."""
    means = np.array([np.mean([fold.fair(data) for fold in candidate]) for candidate in errors])
    margin = 0.003 if data.feedback else 0.02  # prediction errors are mostly the same noise
    return int(np.argmax(means <= (1 + margin) * means.min() + _ROUNDING))
