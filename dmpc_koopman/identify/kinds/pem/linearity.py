"""A score test for what a linear model of one output leaves out."""

from itertools import combinations_with_replacement

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.least_squares import deviance, solved
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel

_MOST_SIGNALS = 8  # beyond this many, only products with the output itself are tried


def nonlinearity(fitter: Fitter, model: OutputModel, y: Array, output: int) -> float:
    """How much products of signals would lower the deviance, over what chance would give.

    On a linear plant that is about 1. ``y`` holds all the outputs, without gaps.
    """
    timeline = fitter.readings.timeline
    delays = {j: int(effect.delay or 0) for j, effect in model.effects.items()}
    inputs = [timeline.delayed(u, delays.get(j, 0)) for j, u in enumerate(fitter.readings.u)]
    own, signals = y[:, output], [*inputs, *y.T]
    if len(signals) <= _MOST_SIGNALS:
        products = [a * b for a, b in combinations_with_replacement(signals, 2)]
    else:
        products = [own**2, *(u * own for u in inputs), *(u**2 for u in inputs)]
    products.append(own**3)
    lag = (1.0, -np.exp(-1 / model.pace))
    drives = np.array([*products, *(timeline.lagged(product, lag) for product in products)])
    innovations = fitter.innovations(model)
    slopes = np.vstack([fitter.slopes(model), fitter.seen(drives, model)])
    left = innovations - solved(slopes @ slopes.T, slopes @ innovations, 1e-9) @ slopes
    spare = max(len(innovations) - len(slopes), 1)  # degrees of freedom
    by_chance = len(innovations) * float(np.log1p(len(drives) / spare))
    return (deviance(innovations) - deviance(left)) / by_chance
