"""Running a study: identify, score, then every controller on every plant."""

from collections.abc import Mapping
from itertools import product
from time import perf_counter

import numpy as np

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.scoring import score
from dmpc_koopman.models.analysis import analyse
from dmpc_koopman.models.model import Model
from dmpc_koopman.simulation.ledger import ledger, steady_inputs
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.scenario import Scenario
from dmpc_koopman.study.results import Identified, Results, Run
from dmpc_koopman.study.schema import Study
from dmpc_koopman.study.sources import study_logs, study_model, study_plant


def run_study(study: Study, report: Report) -> Results:
    if not study.models:
        raise ValueError("models: the study has none; add a table such as [models.n4sid]")
    train, test = study_logs(study)
    identified = {name: _identify(study, name, train, test, report) for name in study.models}
    models = {name: result.model for name, result in identified.items()}
    runs = []
    if scenario := study.scenario:
        pairs = list(product(scenario.plants, scenario.controllers))
        for i, (plant, controller) in enumerate(pairs):
            report(f"Controlling {plant} with {controller}", i / len(pairs))
            runs.append(_run(study, scenario, models, plant, controller))
    return Results(study, train, test, identified, runs)


def _identify(
    study: Study, name: str, train: list[Log], test: list[Log], report: Report
) -> Identified:
    start = perf_counter()
    model = study_model(study, name, train, report)
    seconds = perf_counter() - start
    return Identified(model, analyse(model), score(model, test or train), seconds)


def _run(
    study: Study, scenario: Scenario, models: Mapping[str, Model], plant: str, controller: str
) -> Run:
    means = dict(zip(study.inputs, models[controller].input_scaler.mean, strict=True))
    u_before = np.array(list((means | scenario.initial_inputs).values()))
    trajectory = closed_loop(
        Controller(models[controller], study),
        study_plant(study, plant, models),
        study,
        scenario,
        u_before,
    )
    costs, steady = ledger(study, trajectory), steady_inputs(study, trajectory)
    return Run(plant, controller, trajectory, costs, steady)
