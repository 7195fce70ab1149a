"""Conventional control. Each loop acts once a minute, and its times are in days."""

from dataclasses import dataclass

import numpy as np

from .plant import MINUTE, Readings

TANKS = (3, 4, 5)
MAX_KLA = 360.0
MIXING_KLA = 20.0  # with less air a tank needs a mixer, whose energy is not counted as aeration


@dataclass
class PI:
    """A PI controller whose integral tracks the limited output, as in the benchmark."""

    gain: float
    integral_time: float
    tracking_time: float
    low: float
    high: float
    integral: float

    def __call__(self, error: float) -> float:
        wanted = self.gain * error + self.integral
        output = min(max(wanted, self.low), self.high)
        self.integral += MINUTE * (
            self.gain * error / self.integral_time + (output - wanted) / self.tracking_time
        )
        return output


def nitrate_loop() -> PI:
    """The benchmark's loop from the nitrate in tank 2 to the internal recycle."""
    return PI(10_000, 0.025, 0.015, low=0, high=92_230, integral=18_500)


def oxygen_loop(low: float = 0.0) -> PI:
    """The benchmark's loop from a tank's oxygen to its KLa."""
    return PI(25, 0.002, 0.001, low=low, high=MAX_KLA, integral=144)


class DefaultPI:
    """The benchmark's default: fixed air in tanks 3 and 4, and 2 mg/l of oxygen in tank 5."""

    def __init__(self) -> None:
        self.loop = oxygen_loop()

    def __call__(self, readings: Readings) -> np.ndarray:
        return np.array([240, 240, self.loop(2 - readings["oxygen_5"])])


class OxygenLoops:
    """An oxygen loop in each aerated tank, all with one setpoint."""

    def __init__(self) -> None:
        self.loops = [oxygen_loop(low=MIXING_KLA) for _ in TANKS]

    def __call__(self, setpoint: float, readings: Readings) -> np.ndarray:
        errors = [setpoint - readings[f"oxygen_{tank}"] for tank in TANKS]
        return np.array([loop(error) for loop, error in zip(self.loops, errors, strict=True)])


class Cascade:
    """The ammonia in tank 5 sets the oxygen setpoint of all three aerated tanks.

    The defaults are the best of the tunings that were tried in dry weather.
    """

    def __init__(
        self,
        ammonia: float = 1.7,
        gain: float = 0.7,
        integral_time: float = 5.0,
        low: float = 0.3,
        high: float = 2.4,
    ) -> None:
        self.ammonia = ammonia
        self.outer = PI(gain, integral_time, integral_time, low, high, integral=(low + high) / 2)
        self.inner = OxygenLoops()

    def __call__(self, readings: Readings) -> np.ndarray:
        oxygen = self.outer(readings["ammonia_5"] - self.ammonia)
        return self.inner(oxygen, readings)
