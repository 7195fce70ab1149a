"""All that a scenario does to a plant, as arrays."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.control.estimation.readings import reading_periods
from dmpc_koopman.problem.schedule import over_steps
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.simulation.scenario import Scenario


@dataclass(frozen=True)
class Conditions:
    """Rows are steps, and columns follow the study's order of signals."""

    y0: Array  # NaN where the plant's typical output will do
    u_before: Array
    disturbances: Array  # the measured ones
    stuck_at: Array  # NaN where an input obeys
    input_upsets: Array  # of the inputs and disturbances; one row more than the steps
    output_upsets: Array  # likewise
    noise: Array
    overruled: Mask  # where a sensor does not show the output
    shown: Array  # what it shows there

    @classmethod
    def of(
        cls,
        plant: Plant,
        problem: Problem,
        scenario: Scenario,
        typical: Array,
        reading_intervals: Mapping[str, float],
    ) -> Self:
        """``typical`` holds the inputs before the first step and the disturbances' defaults."""
        inputs, outputs, steps = list(problem.inputs), list(problem.outputs), scenario.steps
        plant = plant.arranged(problem.model_inputs, outputs)
        usual = dict(zip(problem.model_inputs, typical, strict=True))
        deviation = [scenario.noise.get(*pair) for pair in zip(outputs, plant.noise, strict=True)]
        random = np.random.default_rng([scenario.seed, 1])  # apart from the step tests' noise
        overruled, shown = scenario.dropped(outputs)
        periods = reading_periods(outputs, reading_intervals, problem)
        waiting = np.arange(steps)[:, None] % periods >= 1
        return cls(
            y0=np.array([scenario.initial_outputs.get(name, np.nan) for name in outputs]),
            u_before=np.array([scenario.initial_inputs.get(name, usual[name]) for name in inputs]),
            disturbances=_disturbances(problem, scenario, usual),
            stuck_at=scenario.stuck(inputs),
            input_upsets=scenario.added(problem.model_inputs),
            output_upsets=scenario.added(outputs)
            + (0 if plant.background is None else plant.background),
            noise=random.normal(0, deviation, (steps, len(outputs))),
            overruled=overruled | waiting,
            shown=np.where(waiting, np.nan, shown),
        )

    def reading(self, k: int, y: Array) -> Array:
        return np.where(self.overruled[k], self.shown[k], y + self.noise[k])

    def applied(self, k: int, wanted: Array) -> Array:
        return np.where(np.isnan(self.stuck_at[k]), wanted, self.stuck_at[k])

    def acting(self, k: int, u: Array) -> Array:
        """What the plant gets: the inputs, or each row of them, and the disturbances."""
        w = np.broadcast_to(self.disturbances[k], (*u.shape[:-1], self.disturbances.shape[1]))
        return np.concatenate([u, w], axis=-1) + self.input_upsets[k]


def _disturbances(problem: Problem, scenario: Scenario, usual: dict[str, float]) -> Array:
    """As the scenario says, or else as forecast, or else at their usual values."""
    step = problem.control.sample_time
    times = step * np.arange(scenario.steps)
    values = np.empty((len(times), len(problem.disturbances)))
    for i, (name, spec) in enumerate(problem.disturbances.items()):
        expected = usual[name] if spec.forecast is None else spec.forecast
        values[:, i] = over_steps(scenario.disturbances.get(name, expected), times, step)
    return values
