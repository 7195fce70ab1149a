"""Taking drifting loads out of simulation errors, so that feedback does not bias a fit.

A controller answers a load, so the inputs correlate with it. They cannot correlate with what is
new in each error. Arrays are (samples, windows, outputs, ...).
"""

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array

_GAINS = (0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1)


class LoadFilter:
    """Each error less an exponential average of the known ones before it, with each output's gain.

    This is linear, so it serves for the errors' derivatives too. A call carries on from the
    samples of the call before.
    """

    def __init__(self, gains: Array) -> None:
        self._gains = gains
        self._load: Array | float = 0.0

    def __call__(self, errors: Array, known: NDArray[np.bool_]) -> Array:
        if not self._gains.any():
            return errors
        weights = (known * self._gains).reshape(*known.shape, *[1] * (errors.ndim - known.ndim))
        news = np.empty_like(errors)
        for k, weight in enumerate(weights.astype(errors.dtype)):
            np.subtract(errors[k], self._load, out=news[k])
            self._load += weight * news[k]
        return news


def best_gains(errors: Array, known: NDArray[np.bool_]) -> Array:
    """For each output, the gain that leaves the least."""
    trials = (LoadFilter(np.full(known.shape[-1], gain))(errors, known) for gain in _GAINS)
    return np.array(_GAINS)[np.argmin([(news**2 * known).sum(axis=(0, 1)) for news in trials], 0)]
