"""The benchmark's weather: a row every 15 minutes for 14 days, in bsm2-python's 21 columns."""

from importlib.resources import files
from pathlib import Path

import numpy as np
from bsm2_python.bsm2.asm1_bsm2 import SALK, TEMP, TSS, XBA, XBH, XI, XP, XS, Q

ROWS_A_DAY = 96
ROWS = 14 * ROWS_A_DAY
DATA = files("bsm2_python") / "data"


def dry() -> np.ndarray:
    """Dry weather. Its second week repeats its first exactly."""
    return np.loadtxt(str(DATA / "dryinfluent.csv"), delimiter=",")[:, 1:]


def rain() -> np.ndarray:
    """Dry weather with two days of rain in the second week."""

    def flow(cell: str) -> float:
        """The file has a point after the thousands, and three cells such as 30.044.50."""
        return 1000 * float(".".join(cell.split(".")[:2]))

    return np.loadtxt(str(DATA / "raininfluent.csv"), delimiter=",", converters={1 + Q: flow})[
        :, 1:
    ]


def official(path: Path) -> np.ndarray:
    """A file as the IWA task group gives it: time, the 13 components of ASM1, and flow."""
    table = np.loadtxt(path, ndmin=2)[:ROWS]
    if table.shape != (ROWS, 15):
        raise ValueError(f"{path} should have {ROWS} rows of time, 13 components and flow")
    weather = np.zeros((ROWS, 21))
    weather[:, : SALK + 1], weather[:, Q], weather[:, TEMP] = table[:, 1:-1], table[:, -1], 15
    weather[:, TSS] = 0.75 * weather[:, [XI, XS, XBH, XBA, XP]].sum(axis=1)
    return weather


def constant(days: int) -> np.ndarray:
    """The mean load of dry weather."""
    return np.tile(_mean(dry()), (days * ROWS_A_DAY, 1))


def other_fortnight() -> np.ndarray:
    """The first 14 days of BSM2's influent, scaled to BSM1's mean load and at its temperature.

    Both weeks of dry weather are the scored one, so a model has to learn from another record.
    """
    weather = np.loadtxt(str(DATA / "dyninfluent_bsm2.csv"), delimiter=",", max_rows=ROWS)[:, 1:]
    mean, wanted = _mean(weather), _mean(dry())
    weather *= np.divide(wanted, mean, out=np.zeros_like(mean), where=mean > 0)
    weather[:, TEMP] = wanted[TEMP]
    return weather


def _mean(weather: np.ndarray) -> np.ndarray:
    """The mean flow, and the flow-weighted mean concentrations."""
    mean = np.average(weather, axis=0, weights=weather[:, Q])
    mean[Q] = weather[:, Q].mean()
    return mean
