"""The logs, models and plants that a study names."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from dmpc_koopman._parallel import Workers
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.read import read_log
from dmpc_koopman.identify import identify
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.models.idle_inputs import with_idle_inputs
from dmpc_koopman.models.model import Model, load_model, require_inputs
from dmpc_koopman.simulation.builtin import built_in
from dmpc_koopman.simulation.loop import open_loop
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.experiments.step_tests import step_plan
from dmpc_koopman.study.file.schema import PlantSpec, StepTests, StudyTables
from dmpc_koopman.study.file.user_code import called


def study_logs(study: StudyTables) -> tuple[list[Log], list[Log]]:
    """The training logs and the test logs."""
    data = study.data
    if data is None:
        raise ValueError("data: this table is missing; list the logs under train")
    if data.step_tests:
        return [_step_test(study, data.step_tests, 0)], [_step_test(study, data.step_tests, 1)]
    train, test = ([study_log(study, path) for path in paths] for paths in (data.train, data.test))
    for i, log in enumerate(train if data.holdout else ()):
        end = round((1 - data.holdout) * len(log))
        train[i] = log[:end]
        test.append(replace(log[end:], name=f"the last {data.holdout:.0%} of {log.name}"))
    return train, test


def study_log(study: StudyTables, path: Path) -> Log:
    """The study's signals from a file. Readings that are not ``valid`` are missing."""
    reading = study.data.reading if study.data else {}
    log = read_log(path, study.model_inputs, list(study.outputs), **reading)
    study.check_units(log.units, log.name)
    low, high = np.transpose([spec.valid for spec in study.outputs.values()])
    return replace(log, y=np.where((low <= log.y) & (log.y <= high), log.y, np.nan))


def study_model(
    study: StudyTables,
    name: str,
    train: list[Log],
    progress: Report | bool,
    workers: Workers = None,
    repeat: int = 0,
) -> Model:
    spec, step = study.models[name], study.control.sample_time
    if spec.file:
        model = load_model(spec.file).resample(step)
        require_inputs(model.inputs, f"a study (models.{name})")
        model = with_idle_inputs(model, study.idle_loads)
        if (model.inputs, model.outputs) != (study.model_inputs, list(study.outputs)):
            order = ", ".join([*model.inputs, *model.outputs])
            raise ValueError(f"models.{name}: give the study its signals, in its order: {order}")
        return model
    model = identify(
        train,
        spec.kind,
        sample_time=step,
        known=study.known,
        seed=spec.seed + repeat,
        workers=workers,
        progress=progress,
        **spec.options,
    )
    units = {name: signal.unit for name, signal in study.named.items() if signal.unit}
    return replace(model, units={**model.units, **units})


def study_plant(study: StudyTables, name: str, models: Mapping[str, Model]) -> Plant:
    """The plant, with the study's signals in the study's order."""
    if name in models:
        return Plant.learned(models[name])
    spec = study.plants.get(name) or PlantSpec(builtin=name)
    try:
        if spec.file:
            plant = Plant.own(called(spec.file, spec.function), spec.parameters, spec.state)
        else:
            plant = built_in(str(spec.builtin), spec.parameters)
        return plant.arranged(study.model_inputs, list(study.outputs))
    except ValueError as error:
        raise ValueError(f"plants.{name}: {error}") from error


def _step_test(study: StudyTables, tests: StepTests, part: int) -> Log:
    seed, t_step = 2 * tests.seed + part, tests.sample_time or study.control.sample_time
    u = step_plan(study, study.model_inputs, tests.duration, t_step, tests.hold, seed)
    plant, outputs = study_plant(study, tests.plant, {}), list(study.outputs)
    noise = study.scenario.noise if study.scenario else {}
    deviations = [noise.get(*pair) for pair in zip(plant.outputs, plant.noise, strict=True)]
    plant = replace(plant, noise=np.array(deviations))
    return open_loop(plant, u, study.model_inputs, outputs, t_step, seed)
