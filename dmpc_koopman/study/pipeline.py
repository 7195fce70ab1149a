"""Running a study: identify, score, then every controller on every plant."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from time import perf_counter
from typing import TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.control.foresight import score_horizon
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.scoring import score
from dmpc_koopman.models.analysis import analyse
from dmpc_koopman.models.model import Model
from dmpc_koopman.simulation.ledger import ledger, steady_inputs
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.perfect import PerfectController
from dmpc_koopman.simulation.scenario import PERFECT, Scenario
from dmpc_koopman.study.results import Identified, Results, Run
from dmpc_koopman.study.schema import Study
from dmpc_koopman.study.sources import study_logs, study_model, study_plant

T = TypeVar("T")
Models = Mapping[tuple[str, int], Model]  # by name and repeat


def run_study(study: Study, report: Report, workers: Workers = None) -> Results:
    if not study.models:
        raise ValueError("models: the study has none; add a table such as [models.n4sid]")
    report("Reading the data", 0)
    train, test = study_logs(study)
    trained = dict(_train_all(study, train, report, workers))
    models = {key: model for key, (model, _) in trained.items()}
    report("Scoring", 0)
    identified = {name: _assess(study, *trained[name, 0], test or train) for name in study.models}
    tasks = list(_loops(study, study.scenario, models)) if study.scenario else []
    runs = list(_with_progress("Closed-loop runs", tasks, report, workers))
    return Results(study, train, test, identified, runs)


def _with_progress(
    text: str, tasks: Sequence[Callable[[], T]], report: Report, workers: Workers
) -> Iterator[T]:
    report(text, 0)
    for done, result in enumerate(run_all(tasks, workers), start=1):
        report(text, done / len(tasks))
        yield result


def _train_all(
    study: Study, train: list[Log], report: Report, workers: Workers
) -> Iterator[tuple[tuple[str, int], tuple[Model, float]]]:
    """Each repeat trains the controllers' models again with the next seed. The plants stay."""
    wanted = [(name, 0) for name in study.models]
    if study.scenario:
        wanted += product(study.scenario.controllers, range(1, study.scenario.repeats))
    searches = [key for key in wanted if study.models[key[0]].kind == "auto"]  # parallel inside
    plain = [key for key in wanted if key not in searches]
    tasks = [partial(_train, study, *key, train, False, 1) for key in plain]
    yield from zip(plain, _with_progress("Identifying models", tasks, report, workers), strict=True)
    for key in searches:
        yield key, _train(study, *key, train, report, workers)


def _train(
    study: Study,
    name: str,
    repeat: int,
    train: list[Log],
    progress: Report | bool,
    workers: Workers,
) -> tuple[Model, float]:
    start = perf_counter()
    model = study_model(study, name, train, progress, workers, repeat)
    return model, perf_counter() - start


def _assess(study: Study, model: Model, seconds: float, logs: list[Log]) -> Identified:
    ahead = score_horizon(model, logs, study.control.horizon, study.estimator)
    return Identified(model, analyse(model), score(model, logs), ahead, seconds)


def _loops(study: Study, scenario: Scenario, models: Models) -> Iterator[Callable[[], Run]]:
    for repeat, plant in product(range(scenario.repeats), scenario.plants):
        for controller in scenario.controllers:
            yield partial(_run, study, scenario, models, plant, controller, repeat)
        if plant not in study.models and scenario.perfect:
            yield partial(_run, study, scenario, models, plant, PERFECT, repeat)


def _run(
    study: Study, scenario: Scenario, models: Models, plant_name: str, name: str, repeat: int
) -> Run:
    plant = study_plant(study, plant_name, {key: models[key, 0] for key in study.models})
    baseline = models[scenario.controllers[0], 0]
    means = dict(zip(baseline.inputs, baseline.input_scaler.mean, strict=True))
    u_before = np.array([scenario.initial_inputs.get(u, means[u]) for u in study.inputs])
    with threadpool_limits(1):  # the matrices are too small to share out
        controller = (
            PerfectController(plant, study)
            if name == PERFECT
            else Controller(models[name, repeat], study)
        )
        trajectory = closed_loop(controller, plant, study, scenario.repeated(repeat), u_before)
    costs, steady = ledger(study, trajectory), steady_inputs(study, trajectory)
    return Run(plant_name, name, repeat, trajectory, costs, steady)
