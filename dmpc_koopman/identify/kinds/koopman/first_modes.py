"""The modes from which training starts.

Gradient descent moves an eigenvalue only a little way, so it must start near those of the plant.
They come from dynamic mode decomposition of time-delay windows (Hankel DMD).
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.coverage import evenly
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.models.spectrum import Complex

_MOST_COLUMNS, _MOST_ROWS = 600, 3000  # of the Hankel matrix
_ROWS_PER_COLUMN = 3
_WINDOWS_PER_MODE = 4
_ABOVE_NOISE = 2.86  # times the median singular value (Gavish and Donoho, 2014)
_ROUNDING = 1e-6  # of the largest singular value
_GAP = 10  # between two singular values, without which further modes may hide in the noise
_FASTEST_LAG, _FASTEST = 0.7, 3.0  # decays per sample


class Modes(NamedTuple):
    """Real modes and conjugate pairs, with the eigenvalues exp(−decay ± i · angle).

    Attributes:
        paired: Whether each is a pair, which takes two states.
        shapes: How each shows in the outputs, as (modes, outputs).
    """

    decay: Array
    angle: Array
    paired: NDArray[np.bool_]
    shapes: Complex


def first_modes(data: Dataset, size: int, length: int, rng: Generator) -> Modes:
    """Modes with at most ``size`` states, for predictions of ``length`` samples.

    If a few modes explain the logs up to their noise, they are the whole model. Otherwise the
    strongest take up to half of the states, and lags from slow to fast take the rest.
    """
    found, complete = _hankel_modes(data, size, length)
    if complete:
        return found
    found = found._replace(decay=np.maximum(found.decay, 1 / length))  # slower ones are guesses
    pairs, single = divmod(size - len(found.decay) - int(found.paired.sum()), 2)
    decay = np.geomspace(1 / length, _FASTEST_LAG, pairs + single)
    paired = np.arange(len(decay)) >= single
    shapes = rng.normal(size=(len(decay), data.y.shape[1], 2)) @ [1, 1j] / np.sqrt(data.y.shape[1])
    lags = Modes(decay, paired * decay / 2, paired, shapes)
    return Modes._make(map(np.concatenate, zip(found, lags, strict=True)))


def _hankel_modes(data: Dataset, most: int, length: int) -> tuple[Modes, bool]:
    """The modes, and whether they clearly leave only noise. If not, they take half of ``most``."""
    responses, p = _free_responses(data, length), data.y.shape[1]
    _, sizes, directions = np.linalg.svd(responses, full_matrices=False)
    noise = max(_ABOVE_NOISE * np.median(sizes), _ROUNDING * sizes[0]) if len(sizes) else 0
    significant = int((sizes > noise).sum())
    complete = 0 < significant <= most and sizes[significant - 1] > _GAP * sizes[significant]
    if not complete:
        most = min(most // 2, len(data.starts()) // (_WINDOWS_PER_MODE * length))
    observability = directions[: min(most, significant)].T
    A = np.linalg.lstsq(observability[:-p], observability[p:])[0]
    poles, vectors = np.linalg.eig(A)
    upper = poles.imag >= 0
    poles, shapes = poles[upper], (observability[:p] @ vectors).T[upper].astype(complex)
    shapes /= np.linalg.norm(shapes, axis=1, keepdims=True) + 1e-300
    decay = -np.log(np.maximum(np.abs(poles), np.exp(-_FASTEST)))
    return Modes(decay, np.angle(poles), poles.imag > 0, shapes), bool(complete)


def _free_responses(data: Dataset, length: int) -> Array:
    """Windows of the outputs, one in each row, less what their own inputs explain linearly."""
    m, p = data.u.shape[1], data.y.shape[1]
    length = min(length, max(_MOST_COLUMNS // (m + p), 2))
    while length > 2 and len(data.unbroken(length)) < _ROWS_PER_COLUMN * length * (m + 1):
        length = int(0.8 * length)
    starts = data.unbroken(length)
    rows = evenly(starts, min(len(starts), _MOST_ROWS))[:, None] + np.arange(length)
    outputs = data.filled[rows].reshape(len(rows), length * p)
    inputs = np.column_stack([data.u[rows].reshape(len(rows), length * m), np.ones(len(rows))])
    return outputs - inputs @ np.linalg.lstsq(inputs, outputs, rcond=1e-8)[0]
