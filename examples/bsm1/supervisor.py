"""The layer between the oxygen loops and whatever sets their common setpoint.

A bilinear model is affine in its input, and the plant is far from affine in the oxygen setpoint.
So the model works with two signals in which the plant is nearer to that:

- ``activity``, the input, is ASM1's switching function of the setpoint, O / (O + 0.2 mg/l).
- ``transfer``, an output, is the oxygen that the air put into the water, in kg/h.
"""

from collections.abc import Callable
from statistics import fmean

import numpy as np

from .loops import TANKS, OxygenLoops
from .plant import Readings, oxygen_transfer

MINUTES_A_STEP = 15
HALF_SATURATION = 0.2  # mg/l
USUAL_TRANSFER = 200.0  # kg/h; it stands in for the first reading


def activity_of(oxygen: np.ndarray) -> np.ndarray:
    return oxygen / (oxygen + HALF_SATURATION)


def oxygen_of(activity: float) -> float:
    return HALF_SATURATION * activity / (1 - activity)


class Supervisor:
    """Asks ``decide`` for an activity every 15 minutes, and runs the oxygen loops every minute.

    Attributes:
        rows: The readings and the activity of each step.
    """

    def __init__(self, decide: Callable[[Readings], float]) -> None:
        self.rows: list[Readings] = []
        self._decide, self._loops = decide, OxygenLoops()
        self._minute, self._transfers = 0, [USUAL_TRANSFER]

    def __call__(self, readings: Readings) -> np.ndarray:
        if self._minute % MINUTES_A_STEP == 0:
            row = readings | {"transfer": fmean(self._transfers)}
            self.rows.append(row | {"activity": self._decide(row)})
            self._transfers.clear()
        self._minute += 1
        kla = self._loops(oxygen_of(self.rows[-1]["activity"]), readings)
        oxygen = np.array([readings[f"oxygen_{tank}"] for tank in TANKS])
        self._transfers.append(oxygen_transfer(kla, oxygen))
        return kla
