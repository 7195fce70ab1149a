"""Unit step responses of linear dynamics, and the figures that engineers read off them.

Time is in samples. A response's first axis is time, and row 0 is before the step acts.
"""

from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array

MOST_STEPS = 6000

_BEGUN = 0.02  # of the largest response
_SETTLED = 0.05
_ON_THE_CIRCLE = 1e-6


class Transients(NamedTuple):
    """Step responses as (steps, outputs, inputs), and how each output ends.

    Attributes:
        poles: 0 for an output that settles, 1 for one that integrates, more for an unstable one.
        durations: The steps in which each output settles, or clearly runs away.
        steady: Where the responses end, which a very slow one does after its last row.
            NaN for an output that runs away in more than one mode, and so has no gain.
    """

    response: Array
    poles: Array
    durations: Array
    steady: Array


def transients(A: Array, B: Array, C: Array, steps: int = 0) -> Transients:
    """At least ``steps`` of them, and enough to see how each output ends."""
    from scipy.sparse import csr_array

    sizes = np.abs(np.linalg.eigvals(A))
    slowest = sizes[np.abs(sizes - 1) > _ON_THE_CIRCLE]
    decay = np.abs(np.log(np.maximum(slowest, 1e-3))).min(initial=1)
    count = max(int(min(1.5 * len(A) + 80 + 12 / decay, MOST_STEPS)), steps)
    law = csr_array(A) if np.count_nonzero(A) < 0.1 * A.size > 100 else A
    response, z = np.zeros((count, len(C), B.shape[1])), np.zeros(B.shape)
    for k in range(1, count):
        z = np.clip(law @ z + B, -1e140, 1e140)
        response[k] = C @ z
    poles, durations, simple = np.array([_ending(r) for r in response.swapaxes(0, 1)]).T
    stable = sizes.max() < 1 - _ON_THE_CIRCLE
    steady = C @ np.linalg.solve(np.eye(len(A)) - A, B) if stable else response[-1]
    return Transients(response, poles, durations, np.where(simple[:, None], steady, np.nan))


def _ending(response: Array) -> tuple[float, int, bool]:
    """One output's pole and duration, and whether it has a gain. Its responses are (steps, inputs).

    It has none if it runs away in more than one mode, and the pole is then that of the envelope.
    """
    response = response[np.cumprod(np.abs(response).max(axis=1) < 1e100, dtype=bool)]
    peaks = np.abs(response).max(axis=0)
    if not peaks.any():
        return 0.0, 10, True
    shown = peaks > 1e-9 * peaks.max()
    relative = response[:, shown] / peaks[shown]
    rises, span = np.diff(relative, axis=0), len(relative) // 8
    earlier, later = np.abs(rises[-2 * span : -span]).max(), np.abs(rises[-span:]).max()
    if later * len(rises) < 1e-3 or (pole := (later / earlier) ** (1 / span)) < 1 - _ON_THE_CIRCLE:
        tolerances = 0.02 * np.maximum(1, 0.3 * peaks.max() / peaks[shown])  # weak pairs count less
        return 0.0, int(1.3 * settling_times(relative, tolerances).max()) + 5, True
    pole = pole if pole > 1 + _ON_THE_CIRCLE else 1.0
    simple = bool(np.abs(rises[-span:] - pole * rises[-span - 1 : -1]).max() < 1e-5 * later)
    if pole > 1:
        begun = np.argmax(response.any(axis=1))
        return pole, int(min(begun + 2 / np.log(pole) + 3, len(rises))), simple
    begun = np.nanmax(dead_times(rises), initial=0)
    return pole, int(max(2 * settling_times(rises, 0.02).max() - begun, begun + 40)), simple


def gains(response: Array, pole: float, duration: int) -> Array:
    """Where the responses settle. For an output that runs away, what each step adds to it."""
    if pole == 0:
        return response[-1]
    end = len(response) - 1 if pole == 1 else min(duration, len(response) - 1)
    return response[end] - pole * response[end - 1]


def dead_times(response: Array) -> Array:
    """Where the tangent at 2 % of the largest response meets zero; NaN for no response."""
    size = np.abs(response)
    first = np.argmax(size > _BEGUN * size.max(axis=0), axis=0)
    before, at, after = (
        np.take_along_axis(size, (first + shift).clip(0, len(size) - 1)[None], 0)[0]
        for shift in (-1, 0, 1)
    )
    with np.errstate(all="ignore"):
        return np.maximum(first - at / np.maximum(at - before, after - at), 0)


def settling_times(response: Array, tolerance: float | Array = _SETTLED) -> Array:
    """From when the responses stay near their last value, relative to their largest."""
    away = np.abs(response - response[-1]) > tolerance * np.abs(response).max(axis=0)
    return np.where(away.any(axis=0), len(away) - np.argmax(away[::-1], axis=0), 0.0)


def figures(response: Array, pole: float, duration: int, step: float) -> Array:
    """The gains, dead times and settling times of one output's responses, in seconds."""
    gain = gains(response, pole, duration) / (step if pole else 1)
    dead = step * dead_times(response[: duration + 1] if pole else response)
    settling = np.full(gain.shape, np.inf) if pole else step * settling_times(response)
    return np.array([gain, dead, np.where(np.isnan(dead), np.nan, settling)])
