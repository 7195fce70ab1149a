"""Telling the new readings of slow sensors, such as analysers, from the waits between them."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.problem.specification import Problem

_LATE = 1.5  # intervals without a value
_FROZEN = 2.5  # intervals with the same value


def reading_periods(
    outputs: Sequence[str], intervals: Mapping[str, float], problem: Problem
) -> Array:
    """Each output's control steps between readings, by the study or else by ``intervals``."""
    stated = {name: spec.reading_interval for name, spec in problem.outputs.items()}
    seconds = np.array([stated.get(name) or intervals.get(name, 0.0) for name in outputs])
    return np.maximum(np.round(seconds / problem.control.sample_time, 6), 1)


class Readings:
    """Follows sensors that give NaN, or repeat their last value, until the next reading.

    A value that is still the same when the next reading is due counts as that reading, since a
    sensor with a coarse resolution repeats itself. One with a fine resolution does not, so it is
    overdue if its value stays.
    """

    STATE = ("age", "unchanged", "last", "smallest", "fine")

    def __init__(self, periods: Array, scale: Array) -> None:
        self.periods, self.slow, self._rounding = periods, periods > 1, 1e-6 * scale
        self.reset()

    def reset(self) -> None:
        size = len(self.periods)
        self.age = np.zeros(size)  # steps since the latest reading
        self.unchanged = np.zeros(size)  # steps for which the value has been repeated
        self.last = np.full(size, np.nan)
        self.smallest = np.full(size, np.nan)  # of the changes so far
        self.fine = np.zeros(size, dtype=bool)

    def __call__(self, y: Array) -> tuple[Array, NDArray[np.bool_]]:
        """``y`` with NaN for the repeats, and the outputs whose next reading is not overdue."""
        if not self.slow.any():
            return y, self.slow
        repeated = self.slow & (y == self.last)
        self._note_resolution(y)
        self.age, self.last = self.age + 1, y.copy()
        self.unchanged = repeated * (self.unchanged + 1)
        frozen = self.fine & (self.unchanged > _FROZEN * self.periods)
        new = ~np.isnan(y) & (~repeated | ((self.age >= self.periods) & ~frozen))
        self.age = np.where(new, 0, self.age)
        waiting = self.slow & ~new & ~frozen & (self.age <= np.ceil(_LATE * self.periods))
        return np.where(new, y, np.nan), waiting

    def _note_resolution(self, y: Array) -> None:
        """A coarse sensor changes by whole multiples of its smallest change."""
        with np.errstate(all="ignore"):
            change = np.abs(y - self.last)
            multiple = np.maximum(change / self.smallest, self.smallest / change)
            uneven = (np.abs(multiple - np.round(multiple)) > 1e-3) & (change > self._rounding)
        changed = np.isfinite(change) & (change > 0)
        self.fine = np.where(changed, uneven, self.fine)
        self.smallest = np.where(changed, np.fmin(self.smallest, change), self.smallest)
