"""What plans really cost, and how far they pass the outputs' hard limits."""

from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.problem.specification import Problem


class Merit(NamedTuple):
    """One value for each plan.

    Attributes:
        violation: The sum of the excesses, each relative to its output's size.
        turnover: The sum of the cost's terms without their signs, against which it is judged.
    """

    cost: Array
    violation: Array
    turnover: Array


class Judge:
    """The objective that ``state_economics`` gives do-mpc, for plans whose outputs are known."""

    def __init__(self, model: PredictionModel, problem: Problem, preview: Preview) -> None:
        self._model, self._problem, self._preview = model, problem, preview
        moved = problem.inputs
        self._move_costs = np.array([moved[n].move_cost if n in moved else 0 for n in model.inputs])

    def __call__(self, u: Array, y: Array, u_prev: Array, now: float) -> Merit:
        """``u`` is (plans, horizon, inputs), and ``y`` holds the outputs after each step."""
        model, preview = self._model, self._preview
        given = dict(zip(preview.columns, preview.table(now)[:-1].T, strict=True))
        signals = np.concatenate([u, y], axis=-1).transpose(2, 0, 1)
        values = dict(zip([*model.inputs, *model.outputs], signals, strict=True))
        moves = np.diff(u, axis=1, prepend=np.broadcast_to(u_prev, u[:, :1].shape))
        terms, violation = [moves**2 @ self._move_costs], np.zeros(len(u))
        for name, spec in self._problem.signals.items():
            value = values[name]
            terms.append(given[name, "price"] * value)
            if spec.setpoint is not None:
                terms.append(spec.tracking_cost * (value - given[name, "setpoint"]) ** 2)
            for key, sign, _, slope in spec.hinges():
                terms.append(slope * np.maximum(sign * (value - given[name, key]), 0))
            for key, sign in (("min", -1), ("max", 1)):
                if (name, key) in given:
                    excess = np.maximum(sign * (value - given[name, key]), 0).sum(axis=1)
                    violation += excess / model.output_sizes[model.outputs.index(name)]
        return Merit(np.sum(terms, axis=(0, 2)), violation, np.abs(terms).sum(axis=(0, 2)))
