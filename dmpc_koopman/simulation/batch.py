"""Many tunings of a baseline in closed loop at once, which is what makes tuning affordable."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.conventional.regulator import Regulator
from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.models.model import Model
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.simulation.conditions import Conditions
from dmpc_koopman.simulation.loop import Trajectory
from dmpc_koopman.simulation.perfect import ExactModel
from dmpc_koopman.simulation.plant import Plant


class BatchPlant(NamedTuple):
    """A plant in its conditions. Its functions take one state in each row."""

    x0: Array
    advance: Callable[[Array, Array], Array]
    measure: Callable[[Array], Array]
    conditions: Conditions

    @classmethod
    def of(cls, plant: Plant, model: Model | None, problem: Problem, given: Conditions) -> Self:
        """``model`` is the one that a learned plant was made from."""
        x0 = np.ravel(
            plant.initial_state(np.where(np.isnan(given.y0), plant.typical_outputs, given.y0))
        )
        if model:
            return cls(x0, model.step, model.decode, given)
        exact = ExactModel(plant, problem)
        return cls(np.pad(x0, (0, exact.n_x - len(x0))), exact.advance, exact.measure, given)

    def run(self, tunings: Sequence[Baseline], problem: Problem) -> list[Trajectory]:
        given, steps = self.conditions, len(self.conditions.noise)
        regulator, x = Regulator(tunings, problem, steps), np.tile(self.x0, (len(tunings), 1))
        u, y = [np.tile(given.u_before, (len(x), 1))], [self.measure(x) + given.output_upsets[0]]
        for k in range(steps):
            wanted = regulator.step(given.reading(k, y[k]), u[k], given.disturbances[k])
            u.append(given.applied(k, wanted))
            x = self.advance(x, given.acting(k, u[-1]))
            y.append(self.measure(x) + given.output_upsets[k + 1])
        stuck, unrecorded = np.isfinite(given.stuck_at), np.empty(0)
        return [
            Trajectory(
                inputs[0],
                inputs[1:],
                given.disturbances,
                stuck,
                outputs,
                unrecorded,
                [],
                unrecorded,
            )
            for inputs, outputs in zip(np.stack(u, axis=1), np.stack(y, axis=1), strict=True)
        ]
