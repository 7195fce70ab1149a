"""A study's closed loops: on its own plants, on the plausible ones, and to tune its baselines."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from itertools import islice, product

import numpy as np
from threadpoolctl import threadpool_limits

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.control.conventional.regulator import Regulator
from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.data.log import Log
from dmpc_koopman.models.model import Model
from dmpc_koopman.simulation.batch import BatchPlant
from dmpc_koopman.simulation.conditions import Conditions
from dmpc_koopman.simulation.ledger import ledger, steady_inputs
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.perfect import PerfectController, has_exact_model
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.simulation.scenario import LOGGED, PERFECT, Scenario
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.plausible import disturbed, plausible_models
from dmpc_koopman.study.run.replay import Replay
from dmpc_koopman.study.run.results import Run
from dmpc_koopman.study.run.sources import study_plant
from dmpc_koopman.study.run.tuning import tuned

Key = tuple[str, int]  # a model's name and the repeat
Baselines = Mapping[str, Baseline]

_TUNING_PLANTS = 3


class ClosedLoops:
    """Its tasks can be sent to other processes, so each builds its own plant.

    Attributes:
        plausible: The models that stand in for the plant, if the first plant is itself a model.
    """

    def __init__(
        self,
        study: Study,
        scenario: Scenario,
        models: Mapping[Key, Model],
        replay: Replay | None,
        logs: Sequence[Log],
    ) -> None:
        self._study, self._scenario, self._models, self._replay = study, scenario, models, replay
        self._reference = models[study.reference, 0]
        self._firsts = {name: models[name, 0] for name in study.models}
        self.plausible: dict[str, Model] = {}
        if scenario.plants[0] in study.models and len(scenario.controllers) > 1:
            self.plausible = plausible_models(study, self._firsts, logs, scenario.plausible)

    def tuned(self, name: str) -> Baseline:
        """On the first plant if it has explicit equations, and else on some plausible ones."""
        study, first = self._study, self._scenario.plants[0]
        plants: list[tuple[Plant, Model | None]]
        if self.plausible:
            some = islice(self.plausible.items(), _TUNING_PLANTS)
            plants = [(self._stand_in(label, tuning=True), model) for label, model in some]
        elif first in self._firsts or has_exact_model(study.plant(first)):
            plants = [(self._own(first), self._firsts.get(first))]
        else:
            plants = [(self._own(study.reference), self._reference)]
        typical, intervals = self._reference.input_scaler.mean, self._reference.reading_intervals
        batches = [
            BatchPlant.of(
                plant, model, study, Conditions.of(plant, study, self._scenario, typical, intervals)
            )
            for plant, model in plants
        ]
        with threadpool_limits(1):
            return tuned(study.baselines[name], study, self._reference, batches)

    def runs(self, baselines: Baselines) -> Iterator[Callable[[], Run]]:
        study, scenario = self._study, self._scenario
        for repeat, plant in product(range(scenario.repeats), scenario.plants):
            perfect = scenario.perfect and plant not in study.models
            extra = [PERFECT] if perfect and has_exact_model(study.plant(plant)) else []
            for name in (*scenario.controllers, *extra):
                yield partial(self._run, self._own, plant, name, repeat, baselines)

    def trials(self, baselines: Baselines) -> Iterator[Callable[[], Run]]:
        for plant, name in product(self.plausible, self._scenario.controllers):
            yield partial(self._run, self._stand_in, plant, name, 0, baselines)

    def _own(self, name: str) -> Plant:
        plant = study_plant(self._study, name, self._firsts)
        return self._replay.fitted(plant) if self._replay else plant

    def _stand_in(self, name: str, tuning: bool = False) -> Plant:
        """Each has disturbances of its own, and other ones while a baseline is tuned on it."""
        model, scenario = self.plausible[name], self._scenario
        if self._replay:
            return self._replay.fitted(Plant.learned(model))
        evidence = next((m.evidence for m in self._firsts.values() if m.evidence), None)
        seed = scenario.seed, list(self.plausible).index(name), int(tuning)
        return disturbed(model, evidence, scenario.steps, seed)

    def _run(
        self,
        build: Callable[[str], Plant],
        where: str,
        name: str,
        repeat: int,
        baselines: Baselines,
    ) -> Run:
        study, reference = self._study, self._reference
        if name == LOGGED and self._replay:
            trajectory = self._replay.trajectory
        else:
            plant, scenario = build(where), self._scenario.repeated(repeat)
            with threadpool_limits(1):  # the matrices are too small to share out
                trajectory = closed_loop(
                    self._controller(name, repeat, plant, baselines),
                    plant,
                    study,
                    scenario,
                    np.array(reference.input_scaler.mean),
                    reference.reading_intervals,
                )
        costs, steady = ledger(study, trajectory), steady_inputs(study, trajectory)
        return Run(where, name, repeat, trajectory, costs, steady)

    def _controller(
        self, name: str, repeat: int, plant: Plant, baselines: Baselines
    ) -> Controller | PerfectController | Regulator:
        if name == PERFECT:
            return PerfectController(plant, self._study)
        if name in baselines:
            return Regulator([baselines[name]], self._study, self._scenario.steps)
        return Controller(self._models[name, repeat], self._study)
