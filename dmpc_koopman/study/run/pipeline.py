"""Running a study: identify, score, then every controller on every plant."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import product
from pathlib import Path
from time import perf_counter
from typing import TypeVar

from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.control.estimation.horizon_errors import score_horizon
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.models.analysis import analyse
from dmpc_koopman.models.model import Model
from dmpc_koopman.qp.availability import try_solver
from dmpc_koopman.simulation.scenario import Scenario
from dmpc_koopman.study.file.dates import warn_of_partial_periods, warn_of_short_schedules
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.cache import cache_path, cached
from dmpc_koopman.study.run.closed_loops import ClosedLoops, Key
from dmpc_koopman.study.run.replay import placed
from dmpc_koopman.study.run.results import Identified, Results
from dmpc_koopman.study.run.sources import study_logs, study_model
from dmpc_koopman.study.verdict.accuracy import free_score
from dmpc_koopman.study.verdict.effects import Effects
from dmpc_koopman.study.verdict.findings import without_model_warnings
from dmpc_koopman.study.verdict.untested import with_untested

T = TypeVar("T")


def evaluate(study: Study, cache: Path, report: Report, workers: Workers) -> Results:
    if not study.models:
        raise ValueError("models: the study has none; add a table such as [models.n4sid]")
    if study.scenario:
        _check_before_training(study, study.scenario)
    report("Reading the data", 0)
    study, replay = placed(study)
    if study.scenario:
        warn_of_short_schedules(study, study.control.sample_time * (study.scenario.steps - 1))
        warn_of_partial_periods(study, study.scenario.steps)
    train, test = study_logs(study)
    paths = {key: cache_path(cache, study, *key, train) for key in _wanted(study)}
    files = {
        name: study_model(study, name, [], False)
        for name, spec in study.models.items()
        if spec.file
    }
    models = {key: m for key, path in paths.items() if (m := files.get(key[0]) or cached(path))}
    reused = {name for name, repeat in models if repeat == 0}
    missing = [key for key in paths if key not in models]
    for key, model in _train_all(study, missing, train, report, workers):
        model.save(paths[key])
        models[key] = model
    report("Scoring", 0)
    identified = {
        name: _assess(study, models[name, 0], train, test, name in reused) for name in study.models
    }
    if study.scenario is None:
        return Results(study, train, test, identified, [])

    loops = ClosedLoops(study, study.scenario, models, replay, [*train, *test])
    names = [name for name in study.scenario.controllers if name in study.baselines]
    tuning = [partial(loops.tuned, name) for name in names]
    baselines = dict(
        zip(names, _with_progress("Tuning the baselines", tuning, report, workers), strict=True)
    )
    own, trials = list(loops.runs(baselines)), list(loops.trials(baselines))
    runs = list(_with_progress("Closed-loop runs", own + trials, report, workers))
    return Results(
        study,
        train,
        test,
        identified,
        runs[: len(own)],
        baselines,
        loops.plausible,
        runs[len(own) :],
        replay.log if replay else None,
    )


def _check_before_training(study: Study, scenario: Scenario) -> None:
    """Training takes minutes, so first find the mistakes that need no model."""
    if late := scenario.too_late():
        warnings.warn(
            f"scenario: the run ends at step {scenario.steps}, before the start of "
            f"{', '.join(late)}; start and stop count steps, not seconds",
            stacklevel=2,
        )
    if fault := try_solver(study.control.solver):
        raise ValueError(f"control.solver: {fault}")
    for name in scenario.plants:
        if name not in study.models:
            study.plant(name)


def _with_progress(
    text: str, tasks: Sequence[Callable[[], T]], report: Report, workers: Workers
) -> Iterator[T]:
    if tasks:
        report(text, 0)
    for done, result in enumerate(run_all(tasks, workers), start=1):
        report(text, done / len(tasks))
        yield result


def _wanted(study: Study) -> list[Key]:
    """Each repeat trains the controllers' models again with the next seed. The plants stay."""
    wanted = [(name, 0) for name in study.models]
    if study.scenario:
        controlling = [name for name in study.scenario.controllers if name in study.models]
        wanted += product(controlling, range(1, study.scenario.repeats))
    return wanted


def _train_all(
    study: Study, wanted: list[Key], train: list[Log], report: Report, workers: Workers
) -> Iterator[tuple[Key, Model]]:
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
) -> Model:
    start = perf_counter()
    try:
        with without_model_warnings():
            model = study_model(study, name, train, progress, workers, repeat)
    except ValueError as error:
        raise ValueError(f"models.{name}: {error}") from error
    return model.noting(seconds=perf_counter() - start)


def _assess(
    study: Study, model: Model, train: list[Log], test: list[Log], reused: bool
) -> Identified:
    model, logs = with_untested(model, study, train, test), test or train
    ahead = score_horizon(model, logs, study.control.horizon, study.estimator)
    free = free_score(model, logs)
    return Identified(model, analyse(model), Effects.of(model), free, ahead, reused)
