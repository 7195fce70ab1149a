"""BSM1: two anoxic tanks, three aerated tanks and a settler.

The equations and parameters are those of bsm2-python. Its own plant class integrates one unit
after another with an ODE solver. Here one compiled loop steps them together, which is much faster.
"""

import numpy as np
from bsm2_python.bsm2.asm1_bsm2 import SNH, SNO, SO, TEMP, TSS, XI, XP, Q, asm1equations
from bsm2_python.bsm2.init.asm1init_bsm1 import PAR1, QR, QW, SOSAT3, VOL1, VOL2, VOL3, VOL4, VOL5
from bsm2_python.bsm2.init.settler1dinit_bsm2 import DIM, LAYER, SETTLERPAR, settlerinit
from bsm2_python.bsm2.settler1d_bsm2 import get_output, settlerequations
from numba import njit

MINUTE = 1 / 1440  # the benchmark counts time in days
EULER_STEPS = 10  # in a minute
VOLUMES = np.array([VOL1, VOL2, VOL3, VOL4, VOL5], dtype=float)  # m³
KW_PER_KLA = SOSAT3 * VOL3 / 1800 / 24  # the benchmark's aeration energy, for one aerated tank

Readings = dict[str, float]


def oxygen_transfer(kla: np.ndarray, oxygen: np.ndarray) -> float:
    """The kg/h of oxygen that this KLa puts into aerated tanks with these concentrations."""
    return float(VOL3 * kla @ (SOSAT3 - oxygen)) / 1000 / 24


class Plant:
    """The plant's state. It starts from a rough seed of sludge, and needs months to settle."""

    def __init__(self, influent: np.ndarray) -> None:
        self.tanks = np.tile(influent, (5, 1))
        self.tanks[:, XI : XP + 1] = 1150, 60, 2550, 150, 450
        self.tanks[:, TSS] = 0.75 * self.tanks[:, XI : XP + 1].sum(axis=1)
        self.settler = settlerinit.copy()
        self.effluent = influent.copy()

    def advance(self, influent: np.ndarray, kla: np.ndarray, recycle: float) -> None:
        """One minute with this KLa (1/d) in tanks 3 to 5, and this internal recycle (m³/d)."""
        self.effluent = _minute(self.tanks, self.settler, influent, kla, recycle, EULER_STEPS)

    def read(self, influent: np.ndarray) -> Readings:
        """The sensors, without noise or delay, in mg/l, m³/d and kg/d."""
        return {
            "inflow": influent[Q],
            "ammonia_load": influent[Q] * influent[SNH] / 1000,
            "nitrate_2": self.tanks[1, SNO],
            "oxygen_3": self.tanks[2, SO],
            "oxygen_4": self.tanks[3, SO],
            "oxygen_5": self.tanks[4, SO],
            "ammonia_5": self.tanks[4, SNH],
            "nitrate_5": self.tanks[4, SNO],
            "ammonia_out": self.effluent[SNH],
        }


@njit
def _minute(
    tanks: np.ndarray,
    settler: np.ndarray,
    influent: np.ndarray,
    kla: np.ndarray,
    recycle: float,
    steps: int,
) -> np.ndarray:
    """Move the tanks and the settler on in place, and return the effluent."""
    step, flow = MINUTE / steps, influent[Q] + QR + recycle
    tanks[:, Q] = flow
    for _ in range(steps):
        feed = tanks[4].copy()
        feed[Q] = flow - recycle
        sludge = _outflows(settler, feed)[0]
        mixed = (influent[Q] * influent + QR * sludge + recycle * feed) / flow
        mixed[Q], mixed[TEMP] = flow, influent[TEMP]
        settler += step * settlerequations(
            0.0, settler, feed, SETTLERPAR, DIM, LAYER, QR, QW, False, 0
        )
        for i in range(4, -1, -1):  # against the flow, so that each sees its inlet's old value
            inlet, air = tanks[i - 1] if i else mixed, kla[i - 2] if i >= 2 else 0.0
            tanks[i] += step * asm1equations(
                0.0, tanks[i], inlet, PAR1, air, VOLUMES[i], False, False
            )
            tanks[i, TSS] = 0.75 * tanks[i, XI : XP + 1].sum()
    return _outflows(settler, feed)[1]


@njit
def _outflows(settler: np.ndarray, feed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The returned sludge and the effluent."""
    streams = get_output(settler, feed, LAYER[1], False, QR, QW, DIM, PAR1, SETTLERPAR)
    return streams[0], streams[2]
