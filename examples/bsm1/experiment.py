"""The identification experiment: 14 days of random oxygen setpoints, with the nitrate loop on."""

import numpy as np
import pandas as pd

import dmpc_koopman as dk

from . import influent
from .protocol import fortnight
from .supervisor import MINUTES_A_STEP, Supervisor, activity_of

INPUTS = ["activity", "inflow", "ammonia_load"]
OUTPUTS = ["transfer", "ammonia_5", "nitrate_5", "ammonia_out"]
LOWEST, HIGHEST = 0.3, 3.0  # mg/l of oxygen


def record(seed: int = 0) -> dk.Log:
    """The log of the experiment, on an influent that is never scored."""
    activities = iter(activity_of(_setpoints(np.random.default_rng(seed))))
    supervisor = Supervisor(lambda _: next(activities))
    fortnight(supervisor, influent.other_fortnight())
    rows = pd.DataFrame(supervisor.rows)
    return dk.Log(
        u=rows[INPUTS].to_numpy(),
        y=rows[OUTPUTS].to_numpy(),
        sample_time=60 * MINUTES_A_STEP,
        inputs=INPUTS,
        outputs=OUTPUTS,
    )


def _setpoints(rng: np.random.Generator) -> np.ndarray:
    """Slow and fast steps on a logarithmic scale, large enough to rest often at both ends."""
    level = 0.58 + 0.3 * _steps(rng, 8, 32) + 0.8 * _steps(rng, 2, 8)
    return LOWEST * (HIGHEST / LOWEST) ** np.clip(level, 0, 1)


def _steps(rng: np.random.Generator, shortest: int, longest: int) -> np.ndarray:
    """Random levels between -1 and 1, each held for a random number of samples."""
    levels = rng.uniform(-1, 1, influent.ROWS)
    return np.repeat(levels, rng.integers(shortest, longest + 1, influent.ROWS))[: influent.ROWS]
