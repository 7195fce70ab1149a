"""90 % bands for any model's step responses, from the prediction-error fit of its logs."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.uncertainty import Posterior
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import pair_figures
from dmpc_koopman.models.transients import Transients, figures

_DRAWS = 400


class Bands(NamedTuple):
    """The first axis holds the low end, the value and the high end, and the last two the pairs."""

    response: Array
    gain: Array
    dead_time: Array
    settling_time: Array


def linear_bands(
    model: Model, posteriors: list[Posterior], linear: Transients, steps: int, random: Generator
) -> Bands:
    """Those of the prediction-error fit itself, in the model's units."""
    p, m = linear.response.shape[1:]
    response, found = np.empty((3, steps, p, m)), np.empty((3, 3, p, m))
    units = model.output_scaler.scale[:, None] / model.input_scaler.scale
    for i, j in np.ndindex(p, m):
        pole, duration = float(linear.poles[i]), int(linear.durations[i])
        length = min(max(steps, 3 * duration), duration + 1 if pole else len(linear.response))
        draws = units[i, j] * posteriors[i].responses(j, length, _DRAWS, random)
        centre, reach = draws.mean(axis=1), 1.645 * draws.std(axis=1)
        held = np.minimum(np.arange(steps), length - 1)
        response[:, :, i, j] = (centre + np.outer([-1, 0, 1], reach))[:, held]
        each = figures(np.column_stack([centre, draws]), pole, duration, model.sample_time)
        ends = np.quantile(each[:, 1:], [0.05, 0.95], axis=1, method="nearest")
        found[:, :, i, j] = np.fmin(ends[0], each[:, 0]), each[:, 0], np.fmax(ends[1], each[:, 0])
    return Bands(response, *found.swapaxes(0, 1))


def stretched(bands: Bands, linear: Transients, own: Transients, step: float) -> Bands:
    """Bands that reach from the linear fit to the model's own values, and as far beyond both.

    So a model that contradicts the logs gets wide bands.
    """
    values = [own.response[: bands.response.shape[1]], *pair_figures(own, step)]
    response, gain, dead_time, settling_time = map(_reaching, bands, values)
    gain[::2, (own.poles == 0) != (linear.poles == 0)] = np.nan  # a slope is no steady change
    gain[::2, np.isnan(own.steady)] = np.nan
    return Bands(response, gain, np.maximum(dead_time, 0), np.maximum(settling_time, 0))


def _reaching(band: Array, value: Array) -> Array:
    low, centre, high = band
    with np.errstate(invalid="ignore"):
        gap = np.nan_to_num(value - centre, posinf=0, neginf=0)
    return np.array([low + np.minimum(gap, 0), value, high + np.maximum(gap, 0)])
