"""The benchmark's protocol: settle the plant, run a fortnight, and score its second week."""

from collections.abc import Callable
from copy import deepcopy
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from bsm2_python.bsm2.init.asm1init_bsm1 import QR, QW
from bsm2_python.bsm2.init.plantperformanceinit_bsm1 import PF_QINTR, PF_QR, PF_QW, PP_PAR
from bsm2_python.bsm2.plantperformance import PlantPerformance

from . import influent
from .loops import TANKS, DefaultPI, nitrate_loop
from .plant import KW_PER_KLA, Plant, Readings

Aeration = Callable[[Readings], np.ndarray]  # called each minute, for the KLa of tanks 3 to 5
MINUTES_A_ROW = 15
PERFORMANCE = PlantPerformance(PP_PAR)


class Score(NamedTuple):
    aeration: float  # kWh/d
    quality: float  # the effluent quality index, in kg of pollution units a day
    ammonia_time: float  # % of the time over 4 mg/l
    ammonia_peak: float  # mg/l
    nitrogen_time: float  # % of the time with total nitrogen over 18 mg/l
    pumping: float  # kWh/d


def operate(plant: Plant, aeration: Aeration, weather: np.ndarray) -> pd.DataFrame:
    """Run the plant through the weather with the nitrate loop on, and record every minute."""
    recycle_loop, rows, klas, effluents = nitrate_loop(), [], [], []
    for water in np.repeat(weather, MINUTES_A_ROW, axis=0):
        readings = plant.read(water)
        kla, recycle = aeration(readings), recycle_loop(1 - readings["nitrate_2"])
        plant.advance(water, kla, recycle)
        rows.append(readings | {"recycle": recycle})
        klas.append(kla)
        effluents.append(plant.effluent)
    record, effluent = pd.DataFrame(rows), np.array(effluents)
    record[[f"power_{tank}" for tank in TANKS]] = KW_PER_KLA * np.array(klas)
    record["pollution"] = PERFORMANCE.eqi(effluent)
    record["nitrogen_out"] = PERFORMANCE.advanced_quantities(effluent, ("totalN",))[:, 0]
    return record


@cache
def settled() -> Plant:
    """The plant after 100 days of constant load and 14 of dry weather, under default control."""
    weather = np.vstack([influent.constant(days=100), influent.dry()])
    plant = Plant(weather[0])
    operate(plant, DefaultPI(), weather)
    return plant


def fortnight(aeration: Aeration, weather: np.ndarray) -> pd.DataFrame:
    """The record of one run from the settled plant."""
    return operate(deepcopy(settled()), aeration, weather)


def score(record: pd.DataFrame) -> Score:
    """The benchmark's figures for the last seven days."""
    week = record.tail(7 * 1440)
    return Score(
        aeration=24 * week.filter(like="power").sum(axis=1).mean(),
        quality=week.pollution.mean(),
        ammonia_time=100 * (week.ammonia_out > 4).mean(),
        ammonia_peak=week.ammonia_out.max(),
        nitrogen_time=100 * (week.nitrogen_out > 18).mean(),
        pumping=PF_QINTR * week.recycle.mean() + PF_QR * QR + PF_QW * QW,
    )
