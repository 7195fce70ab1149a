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
