"""A measured soft robot arm with three pressures, whose tip is tracked in two coordinates.

The data is that of Bruder, Fu, Gillespie, Remy and Vasudevan, "Data-Driven Control of Soft Robots
Using Koopman Operator Theory".
"""

import numpy as np
from scipy.io import loadmat

import dmpc_koopman as dk
from benchmarks.common import data_folder
from benchmarks.koopman_systems import PAST, Simulate

_STEP = 0.083  # s
_HORIZON = 30


def robot_logs(part: str) -> list[dk.Log]:
    """The 13 runs of "train" or the 4 of "val"."""
    path = data_folder() / "soft_robot/softrobot_train-13_val-4.mat"
    runs = loadmat(path, squeeze_me=True, struct_as_record=False)[part]
    return [dk.Log(u=run.u, y=run.y, sample_time=_STEP) for run in runs]


def robot_error(simulate: Simulate) -> float:
    """The mean distance from the measured tip, over 30 steps from the logged past."""
    distances = []
    for log in robot_logs("val"):
        for k in range(_HORIZON, len(log) - _HORIZON, _HORIZON):
            ahead = log[k : k + _HORIZON]
            predicted = simulate(ahead.u, ahead.y[0], log[k - PAST : k])
            distances.append(np.linalg.norm(predicted - ahead.y, axis=1))
    return float(np.mean(distances))
