"""Drawing training windows so that an input that seldom moves is still learnt."""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.coverage import move_shares
from dmpc_koopman.identify.preparation.dataset import Dataset

_RARE = 0.15  # an input is rare if its moves lie in a smaller share of the windows


def start_probabilities(data: Dataset, length: int) -> Array | None:
    """The chance to draw each of ``data.starts()``, or None if an even draw serves every input.

    Half of the draws stay even. The rare inputs share the other half, each in proportion to the
    moves that a window holds.
    """
    starts = data.starts()
    running = np.cumsum(move_shares(data.u), axis=0)
    ends = np.minimum(starts + length, data.stop[starts]) - 1
    held = running[ends] - running[starts]
    held = held[:, held.any(axis=0)]
    chances = held / held.sum(axis=0)
    effective_windows = 1 / np.square(chances).sum(axis=0)
    rare = effective_windows < _RARE * len(starts)
    if not rare.any():
        return None
    return (1 / len(starts) + chances[:, rare].mean(axis=1)) / 2
