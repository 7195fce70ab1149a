"""Where predictions start, so that what the logs seldom show is still learnt and tested."""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.coverage import move_shares
from dmpc_koopman.identify.preparation.dataset import Dataset

_MOST_REGIONS = 150
_LEAST_SAMPLES = 10  # in a region, on average
_RARE = 0.15  # an input is rare if its moves lie in a smaller share of the windows


def start_probabilities(data: Dataset, length: int) -> Array:
    """The chance to draw each of ``data.starts()``.

    Equal shares of the draws are spread over time, over the outputs' range, and over the moves of
    inputs that seldom move, if there are any. Time alone would teach the encoder little but the
    attractor, where trajectories spend most of it.
    """
    outputs = data.filled[data.starts()]
    over_time = np.full(len(outputs), 1 / len(outputs))
    return np.mean([over_time, _over_regions(outputs), *_over_rare_moves(data, length)], axis=0)


def _over_regions(points: Array) -> Array:
    """The same chance for each region. Each new centre is the point farthest from the others."""
    distance, region = np.full(len(points), np.inf), np.zeros(len(points), dtype=int)
    for count in range(min(len(points) // _LEAST_SAMPLES, _MOST_REGIONS)):
        from_centre = np.square(points - points[distance.argmax()]).sum(axis=1)
        region[from_centre < distance] = count
        distance = np.minimum(distance, from_centre)
    chances = 1 / np.bincount(region)[region]
    return chances / chances.sum()


def _over_rare_moves(data: Dataset, length: int) -> list[Array]:
    """In proportion to the moves of the rare inputs that each window holds, or nothing."""
    starts = data.starts()
    running = np.cumsum(move_shares(data.u), axis=0)
    ends = np.minimum(starts + length, data.stop[starts]) - 1
    held = running[ends] - running[starts]
    held = held[:, held.any(axis=0)]
    chances = held / held.sum(axis=0)
    effective_windows = 1 / np.square(chances).sum(axis=0)
    rare = effective_windows < _RARE * len(starts)
    return [chances[:, rare].mean(axis=1)] if rare.any() else []
