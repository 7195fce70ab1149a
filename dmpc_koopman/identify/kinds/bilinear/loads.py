"""Taking drifting loads out of simulation errors, so that feedback does not bias a fit.

A controller answers a load, so the inputs correlate with it. They cannot correlate with what is
new in each error. Arrays are (samples, windows, outputs, ...).
"""

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array

_GAINS = (0, 0.01, 0.03, 0.1, 0.2, 0.4, 0.7, 1)


def less_loads(errors: Array, known: NDArray[np.bool_], gains: Array) -> Array:
    """Each error less an exponential average of the known ones before it, with each output's gain.

    This is linear, so it serves for the errors' derivatives too.
    """
    if not gains.any():
        return errors
    weights = (known * gains).reshape(*known.shape, *[1] * (errors.ndim - known.ndim))
    weights = weights.astype(errors.dtype)
    news, load = np.empty_like(errors), np.zeros_like(errors[0])
    for k, error in enumerate(errors):
        np.subtract(error, load, out=news[k])
        load += weights[k] * news[k]
    return news


def best_gains(errors: Array, known: NDArray[np.bool_]) -> Array:
    """For each output, the gain that leaves the least."""
    trials = (less_loads(errors, known, np.full(known.shape[-1], gain)) for gain in _GAINS)
    return np.array(_GAINS)[np.argmin([(news**2 * known).sum(axis=(0, 1)) for news in trials], 0)]
