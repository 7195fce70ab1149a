"""``koopman-linear`` against N4SID on every benchmark log, for each of five seeds.

Both have their default settings. Models start from the first test sample and run freely. The
demos' step tests are simulated, and there each output is judged on its own.
"""

from collections.abc import Callable, Iterator
from functools import partial
from time import perf_counter
from typing import NamedTuple

import numpy as np

import dmpc_koopman as dk
from benchmarks.accuracy import cases
from benchmarks.common import STUDIES, table, verdict
from dmpc_koopman._parallel import run_all
from dmpc_koopman.simulation.builtin import BUILT_IN
from dmpc_koopman.study.run.sources import study_logs

SEEDS = range(5)
MOST_BEHIND = 3  # per cent


class Trial(NamedTuple):
    train: list[dk.Log]
    sample_time: float
    metrics: dict[str, Callable[[dk.Model], float]]


def output_mae(test: list[dk.Log], output: int, model: dk.Model) -> float:
    return float(dk.score(model, test).mae[output])


def trials() -> Iterator[Trial]:
    for case in cases():
        yield Trial([case.train], case.sample_time, {f"{case.name}: {case.metric}": case.error})
    for name in BUILT_IN:
        study = dk.load_study(STUDIES / f"{name}.toml")
        train, test = study_logs(study)
        metrics: dict[str, Callable[[dk.Model], float]] = {
            f"Simulated {name}: MAE of {output}": partial(output_mae, test, i)
            for i, output in enumerate(study.outputs)
        }
        yield Trial(train, study.control.sample_time, metrics)


def train(trial: Trial, kind: str, seed: int) -> tuple[dk.Model, float]:
    start = perf_counter()
    model = dk.identify(
        trial.train, kind, sample_time=trial.sample_time, seed=seed, progress=False, workers=1
    )
    return model, perf_counter() - start


def rows() -> Iterator[list[object]]:
    plan = list(trials())
    runs = [("n4sid", 0), *(("koopman-linear", seed) for seed in SEEDS)]
    results = run_all([partial(train, trial, *run) for trial in plan for run in runs], None)
    for trial in plan:
        n4sid = next(results)[0]
        models, seconds = zip(*(next(results) for _ in SEEDS), strict=True)
        networks = sum(model.info["solution"] == "network" for model in models)
        for name, metric in trial.metrics.items():
            baseline, errors = metric(n4sid), [metric(model) for model in models]
            behind = round(100 * (max(errors) / baseline - 1), 1)
            yield [
                name,
                baseline,
                np.median(errors),
                max(errors),
                behind,
                verdict(max(errors) <= (1 + MOST_BEHIND / 100) * baseline),
                f"{networks} of {len(SEEDS)}",
                round(max(seconds)),
            ]


if __name__ == "__main__":
    errors = ["N4SID", "Linear Koopman, median", "Worst seed", "Worst behind N4SID, %"]
    target = f"Target ≤ {MOST_BEHIND} %"
    table(["Data", *errors, target, "Network kept", "Seconds on one core"], rows())
