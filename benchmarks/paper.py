"""The paper's comparison on the measured laboratory runs, as medians of three seeds.

The plant is the nonlinear Koopman model of each seed. The nonlinear controller takes the model of
the next seed, so that it is never the plant itself.
"""

from functools import partial
from time import perf_counter

import numpy as np

import dmpc_koopman as dk
from benchmarks.common import SEEDS, laboratory_study, loop, table, verdict
from dmpc_koopman._parallel import run_all
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.file.schema import ModelSpec
from dmpc_koopman.study.run.results import Run
from dmpc_koopman.study.run.sources import study_logs, study_model

MAE_TARGETS = {"n4sid": 3.2, "koopman": 2.5, "nonlinear": 1.7, "auto": 1.55}
SAVING_TARGETS = {"koopman": 0, "nonlinear": 20}


def train(study: dk.Study, name: str, seed: int) -> tuple[dk.Model, float]:
    logs, start = study_logs(study)[0], perf_counter()
    return study_model(study, name, logs, False, 1, seed), perf_counter() - start


def control(study: dk.Study, model: dk.Model, plant: dk.Model) -> Run:
    return loop(dk.Controller(model, study), Plant.learned(plant), study, model)


def main() -> None:
    study = laboratory_study()
    study = study.model_copy(update={"models": {**study.models, "auto": ModelSpec()}})
    keys = [(name, seed) for name in MAE_TARGETS for seed in SEEDS]
    trained = dict(
        zip(keys, run_all([partial(train, study, *key) for key in keys], None), strict=True)
    )
    test = study_logs(study)[1]
    mae = np.reshape([dk.score(trained[key][0], test).mae.mean() for key in keys], (-1, len(SEEDS)))
    table(
        [
            "Model",
            "MAE on run 1, °C",
            "By seed",
            "Below N4SID, %",
            "Target",
            "",
            "Seconds on one core",
        ],
        (
            [
                name,
                np.median(row),
                row.round(2).tolist(),
                100 * (1 - np.median(row) / mae[0, 0]),
                target,
                verdict(np.median(row) <= target),
                round(max(trained[name, seed][1] for seed in SEEDS)),
            ]
            for (name, target), row in zip(MAE_TARGETS.items(), mae, strict=True)
        ),
    )

    tasks = []
    for name, seed in keys:
        own = (seed + (name == "nonlinear")) % len(SEEDS)
        tasks.append(partial(control, study, trained[name, own][0], trained["nonlinear", seed][0]))
    runs = list(run_all(tasks, None))
    cost = np.reshape([run.total for run in runs], mae.shape)
    power = np.reshape([run.steady_inputs["u3"] for run in runs], mae.shape)
    rows = []
    for i, name in enumerate(MAE_TARGETS):
        saving, energy = (100 * (1 - values[i] / values[0]) for values in (cost, power))
        target = SAVING_TARGETS.get(name)
        met = "" if target is None else f"> {target}: {verdict(np.median(saving) > target)}"
        rows.append(
            [
                name,
                np.median(cost[i]),
                np.median(saving),
                saving.round(1).tolist(),
                met,
                np.median(power[i]),
                np.median(energy),
            ]
        )
    table(
        [
            "Controller",
            "Cost",
            "Below N4SID, %",
            "By seed",
            "Target",
            "Steady power, kW",
            "Below N4SID, %",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
