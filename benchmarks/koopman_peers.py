"""Linear predictors by EDMD: the textbook's (Korda and Mezić, 2018), and those of pykoop.

Both lift the latest outputs, with as many delayed outputs and inputs as they are given, scaled to
the range −1 to 1. They lift once, at the start of a prediction, as ``koopman-linear`` does.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from math import comb

import numpy as np
import pykoop
from scipy.spatial.distance import cdist
from scipy.special import xlogy

import dmpc_koopman as dk
from benchmarks.koopman_systems import Simulate
from dmpc_koopman._common import Array

STATES = 102
_RIDGES = (0, 1e-3, 1)

Lift = Callable[[Array], Array]  # rows of delay vectors to rows of states, which start with them
Run = tuple[Array, Array]  # delay vectors and inputs
Method = Callable[[Sequence[Run]], Iterator[tuple[Lift, Array]]]  # and W in z⁺ = [z u] W


def textbook(runs: Sequence[Run]) -> Iterator[tuple[Lift, Array]]:
    """Thin-plate splines around random centres, and least squares on one step."""
    size = runs[0][0].shape[1]
    centres = np.random.default_rng(0).uniform(-1, 1, (STATES - size, size))

    def lift(x: Array) -> Array:
        distances = cdist(x, centres)
        return np.hstack([x, xlogy(distances**2, distances)])

    before = np.vstack([np.hstack([lift(x), u])[:-1] for x, u in runs])
    yield lift, np.linalg.lstsq(before, np.vstack([lift(x[1:]) for x, _ in runs]))[0]


def with_pykoop(runs: Sequence[Run]) -> Iterator[tuple[Lift, Array]]:
    """Polynomials, Gaussians and random Fourier features, each with several ridges."""
    size, inputs = (part.shape[1] for part in runs[0])
    added = STATES - size - 1
    degrees = [degree for degree in (2, 3, 5, 8, 12) if comb(size + degree, size) <= STATES]
    fourier = pykoop.RandomFourierKernelApprox(n_components=added, random_state=0)
    dictionaries = [
        *(pykoop.PolynomialLiftingFn(order=degree) for degree in degrees),
        pykoop.RbfLiftingFn("gaussian", pykoop.QmcCenters(added, random_state=0), shape=2),
        pykoop.KernelApproxLiftingFn(fourier),
    ]
    for dictionary in dictionaries:
        steps = [("dictionary", dictionary), ("constant", pykoop.ConstantLiftingFn())]
        lifting = pykoop.SplitPipeline(lifting_functions_state=steps)
        lift = lifting.fit(np.vstack([x for x, _ in runs])).transform
        episodes = pykoop.combine_episodes(
            [(i, np.hstack([lift(x), u])) for i, (x, u) in enumerate(runs)], episode_feature=True
        )
        for ridge in _RIDGES:
            yield lift, pykoop.Edmd(ridge).fit(episodes, None, inputs, episode_feature=True).coef_


def predictors(method: Method, logs: Sequence[dk.Log], delays: int) -> Iterator[Simulate]:
    ranges = [
        _Range(np.vstack(signals)) for signals in zip(*((g.u, g.y) for g in logs), strict=True)
    ]
    runs = [_run(ranges, log.u, log.y, delays) for log in logs]
    for lift, law in method(runs):
        yield partial(_simulate, ranges, delays, lift, law)


class _Range:
    def __init__(self, values: Array) -> None:
        self.half = np.ptp(values, axis=0) / 2
        self.middle = values.min(axis=0) + self.half


def _run(ranges: Sequence[_Range], u: Array, y: Array, delays: int) -> Run:
    u, y = ((values - r.middle) / r.half for values, r in zip((u, y), ranges, strict=True))
    earlier = [np.hstack([y, u])[delays - lag : -lag] for lag in range(1, delays + 1)]
    return np.hstack([y[delays:], *earlier]), u[delays:]


def _simulate(
    ranges: Sequence[_Range],
    delays: int,
    lift: Lift,
    law: Array,
    u: Array,
    y0: Array,
    past: dk.Log | None,
) -> Array:
    y = np.tile(y0, (len(u), 1))
    if past is not None and delays:
        u, y = np.vstack([past.u[-delays:], u]), np.vstack([past.y[-delays:], y])
    x, u = _run(ranges, u, y, delays)
    states = [lift(x[:1])[0]]
    for row in u[:-1]:
        states.append(np.append(states[-1], row) @ law)
    return ranges[1].middle + ranges[1].half * np.array(states)[:, : len(y0)]
