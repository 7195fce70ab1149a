"""Planning step tests."""

from collections.abc import Mapping

import numpy as np

from dmpc_koopman._common import Array

MAX_SAMPLES = 10_000_000


def step_test(
    limits: Mapping[str, tuple[float, float]], samples: int, hold: float, seed: int = 0
) -> Array:
    """A (samples, inputs) plan in which each input steps about every ``hold`` samples.

    An input visits evenly spread levels, both limits included, in random order and at times of
    its own. That covers its range, and keeps the inputs apart so that their effects can be told.

    >>> plan = step_test({"heater": (0, 100)}, samples=600, hold=60)
    >>> float(plan.min()), float(plan.max())
    (0.0, 100.0)
    """
    if not 1 <= hold <= samples / 2 or samples > MAX_SAMPLES:
        raise ValueError(
            f"a step test needs a hold of at least one sample, room for two holds and at most "
            f"{MAX_SAMPLES:,} samples, but has {samples} samples and a hold of {hold:g}"
        )
    random = np.random.default_rng(seed)
    count = round(samples / hold)
    columns = []
    for name, (low, high) in limits.items():
        if not np.isfinite([low, high]).all():
            raise ValueError(f"inputs.{name} needs min and max for a step test")
        ends = np.cumsum(random.uniform(0.3, 1.7, count))
        levels = random.permutation(np.linspace(low, high, count))
        columns.append(levels[np.searchsorted(ends / ends[-1], np.arange(samples) / samples)])
    return np.column_stack(columns)


def square_wave(
    samples: int,
    hold: float,
    reach: tuple[float, float],
    rate: float,
    balanced: bool,
    random: np.random.Generator,
) -> Array:
    """Departures from a usual value: pulses up and down in turn, of about ``hold`` samples.

    Two levels tell the most in a given time. The wave starts and ends at zero.

    Args:
        reach: How far it may go down and up.
        rate: The most that it may change in one sample.
        balanced: Whether each pulse is undone by the next, which brings a level back.

    >>> wave = square_wave(100, 10, (2, 5), np.inf, True, np.random.default_rng(0))
    >>> float(wave.max()), float(wave.sum())
    (2.0, 0.0)
    """
    count, repeats = max(round(samples / hold / 2), 1), 2 if balanced else 1
    ends = np.cumsum(random.uniform(0.3, 1.7, 2 * count // repeats))
    ends = np.round(ends / ends[-1] * ((samples - 2) // repeats)).astype(int)
    lengths = np.repeat(np.diff(ends, prepend=0), repeats)
    down, up = (min(reach),) * 2 if balanced else reach
    pulses = [np.zeros(1)]
    for turn, length in enumerate(lengths, start=int(random.integers(2))):
        middles = np.arange(length) + 0.5
        ramps = rate * np.minimum(middles, length - middles)
        pulses.append(np.minimum(ramps, up) if turn % 2 else -np.minimum(ramps, down))
    wave = np.concatenate(pulses)
    return np.pad(wave, (0, samples - len(wave)))
