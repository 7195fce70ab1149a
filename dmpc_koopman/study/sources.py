"""The logs and plants that a study names."""

from collections.abc import Mapping
from dataclasses import replace

from dmpc_koopman._parallel import Workers
from dmpc_koopman.data.design import step_test
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.read import read_log
from dmpc_koopman.identify import identify
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.models.model import Model
from dmpc_koopman.simulation.builtin import built_in
from dmpc_koopman.simulation.loop import open_loop
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.schema import StepTests, Study


def study_logs(study: Study) -> tuple[list[Log], list[Log]]:
    """The training logs and the test logs."""
    data = study.data
    if data is None:
        raise ValueError("data: this table is missing; list the logs under train")
    if data.step_tests:
        train, test = (_step_test(study, data.step_tests, part) for part in range(2))
        return [train], [test]
    signals = list(study.inputs), list(study.outputs)
    train_logs, test_logs = (
        [read_log(path, *signals, time=data.time, sample_time=data.sample_time) for path in paths]
        for paths in (data.train, data.test)
    )
    return train_logs, test_logs


def study_model(
    study: Study,
    name: str,
    train: list[Log],
    progress: Report | bool,
    workers: Workers = None,
    repeat: int = 0,
) -> Model:
    spec = study.models[name]
    model = identify(
        train,
        spec.kind,
        sample_time=study.control.sample_time,
        seed=spec.seed + repeat,
        workers=workers,
        progress=progress,
        **spec.options,
    )
    units = {signal: spec.unit for signal, spec in study.signals.items() if spec.unit}
    return replace(model, units={**model.units, **units})


def study_plant(study: Study, name: str, models: Mapping[str, Model]) -> Plant:
    if name in models:
        return Plant.learned(models[name])
    spec = study.plant_spec(name)
    return built_in(spec.builtin, spec.parameters)


def _step_test(study: Study, tests: StepTests, part: int) -> Log:
    seed = 2 * tests.seed + part
    t_step = tests.sample_time or study.control.sample_time
    limits = {name: (spec.min, spec.max) for name, spec in study.inputs.items()}
    hold = tests.hold or study.default_hold
    u = step_test(limits, round(tests.duration / t_step), hold / t_step, seed)
    plant = study_plant(study, tests.plant, {})
    return open_loop(plant, u, list(study.inputs), list(study.outputs), t_step, seed)
