"""The scaling between physical and standardised signals."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array, frozen


@dataclass(frozen=True, eq=False)
class Scaler:
    """How a group of signals is standardised, and the range that it covered in training."""

    mean: Array
    scale: Array
    low: Array
    high: Array

    def __post_init__(self) -> None:
        for name in ("mean", "scale", "low", "high"):
            object.__setattr__(self, name, frozen(getattr(self, name)))
        if len({array.shape for array in vars(self).values()}) != 1:
            raise ValueError("a scaler's mean, scale, low and high must have one size")
        if not (np.isfinite([self.mean, self.scale]).all() and (self.scale > 0).all()):
            raise ValueError("a scaler needs finite means and positive scales")

    def standardise(self, physical: Array) -> Array:
        return (physical - self.mean) / self.scale

    @property
    def known_range(self) -> tuple[Array, Array]:
        """The training range, with a twentieth of it added on each side."""
        margin = 0.05 * (self.high - self.low)
        return self.low - margin, self.high + margin

    def outside(self, physical: Array) -> NDArray[np.bool_]:
        low, high = self.known_range
        return (physical < low) | (physical > high)

    def restore(self, standardised: Array) -> Array:
        return standardised * self.scale + self.mean
