"""Aeration of the simulated wastewater benchmark BSM1: default PI, a cascade and the MPC."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

import dmpc_koopman as dk
from benchmarks.common import table, verdict
from examples.bsm1 import experiment, influent, mpc
from examples.bsm1.loops import Cascade, DefaultPI
from examples.bsm1.protocol import Aeration, Score, fortnight, score

TARGET = 15  # % less aeration than the default PI, in dry weather
STORM = "bsm1/Inf_storm_2006.txt"
HEADER = (
    "Control",
    "Aeration, kWh/d",
    "Saving, %",
    "Effluent quality index",
    "Ammonia over 4 mg/l, % of time",
    "Ammonia peak, mg/l",
    "Nitrogen over 18 mg/l, % of time",
    "Pumping, kWh/d",
)


def weathers() -> dict[str, np.ndarray]:
    """Dry and rain come with bsm2-python. The storm is run only if the data folder has it."""
    found = {"Dry": influent.dry(), "Rain": influent.rain()}
    folder = os.environ.get("DMPC_KOOPMAN_DATA")
    if folder and Path(folder, STORM).exists():
        return found | {"Storm": influent.official(Path(folder, STORM))}
    print(f"Storm skipped: bsm2-python has no storm file, and DMPC_KOOPMAN_DATA has no {STORM}.")
    return found


def saving(week: Score, default: Score) -> float:
    return 100 * (1 - week.aeration / default.aeration)


def row(name: str, week: Score, default: Score) -> list[str]:
    shares = (week.ammonia_time, week.ammonia_peak, week.nitrogen_time)
    return [
        name,
        f"{week.aeration:,.0f}",
        f"{saving(week, default):.1f}",
        f"{week.quality:,.0f}",
        *(f"{value:.1f}" for value in shares),
        f"{week.pumping:.0f}",
    ]


def judge(ours: Score, default: Score) -> None:
    targets = {
        f"At least {TARGET} % less aeration": saving(ours, default) >= TARGET,
        "Effluent quality index no worse": ours.quality <= default.quality,
        "Time with ammonia over 4 mg/l no longer": ours.ammonia_time <= default.ammonia_time,
    }
    table(["MPC against default PI, dry", ""], ([k, verdict(met)] for k, met in targets.items()))


def main() -> None:
    model, study = mpc.identify(experiment.record()), dk.load_study(mpc.STUDY)
    controls: dict[str, Callable[[], Aeration]] = {
        "Default PI": DefaultPI,
        "Cascade": Cascade,
        "MPC": lambda: mpc.economic_mpc(model, study),
    }
    for weather, rows in weathers().items():
        weeks = {name: score(fortnight(control(), rows)) for name, control in controls.items()}
        default = weeks["Default PI"]
        print(f"\n{weather} weather, days 7 to 14, simulated")
        table(HEADER, (row(name, week, default) for name, week in weeks.items()))
        if weather == "Dry":
            judge(weeks["MPC"], default)


if __name__ == "__main__":
    main()
