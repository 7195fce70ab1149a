"""A controller's numbers, as the constants and tables that ``c/mpc_private.h`` describes."""

from itertools import accumulate
from math import isfinite, isinf
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller, input_screen
from dmpc_koopman.control.economics import line_search, relinearising
from dmpc_koopman.control.economics.move_limits import move_limits
from dmpc_koopman.control.economics.mpc import signal_sizes
from dmpc_koopman.control.estimation import screening
from dmpc_koopman.embedded.quantities import quantities
from dmpc_koopman.embedded.stage import Row, Stage
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.base import is_money

# The tuning that the C code takes from the Python controller.
_SHARED = {
    screening: ("GATE", "PATIENCE", "ABSURD", "LEAP", "FROZEN", "FAULT_CODE"),
    line_search: ("SHORTENING", "SHORTER_STEPS", "TRUSTED", "EASING", "SETTLED", "TOLERATED"),
    relinearising: ("ITERATIONS", "FIRST_ITERATIONS", "OVERRUN"),
}


def blocks(problem: Problem) -> list[int]:
    """For each step of the horizon, the block that it lies in."""
    starts = move_limits(problem, list(problem.inputs))[:, 0] > 0
    return (np.cumsum(starts) - 1).tolist()


class Arrays:
    """The controller must have made a step, so that it has chosen its QP's units."""

    def __init__(self, controller: Controller, problem: Problem, stage: Stage) -> None:
        self._controller, self._problem, self._stage = controller, problem, stage
        self._blocks, inputs = blocks(problem), controller.inputs
        self._moved = [controller.model.inputs.index(name) for name in inputs]
        units, self._limit_units = controller.mpc.units()
        self._units = units[self._moved]
        self._signals = [*inputs, *controller.model.outputs, *problem.derived]
        self._rates = [problem.inputs[name].rate_limit or np.inf for name in inputs]
        keys = [(name, key) for key in ("min", "max", "pinned") for name in inputs]
        keys += [(name, "forecast") for name in controller.disturbances]
        further = {(name, key): getattr(problem.named[name], key) for name, key in keys}
        self.quantities = quantities(problem, stage.quantities | further)

    def constants(self) -> dict[str, Any]:
        model, stage, count = self._controller.model, self._stage, 1 + self._blocks[-1]
        firsts = len(stage.quantities) + len(self._moved) * np.arange(4)
        priced = [(limit.price, self._limit_units[limit.name]) for limit in stage.limits]
        return {
            "LATENT": model.latent_size,
            "IS_LINEAR": model.is_linear,
            "BLOCKS": count,
            "DERIVED": len(self._problem.derived),
            "LIMITS": len(stage.limits),
            "PRICES_VARY": stage.prices_vary,
            "LIMITS_INPUTS": any(map(self._is_on_inputs, stage.limits)),
            "RATE_LIMITS": sum(map(isfinite, self._rates)),
            **dict(zip(("MINIMA", "MAXIMA", "PINS", "FORECASTS"), firsts.tolist(), strict=True)),
            "LARGEST_PRICE": max((p * unit for p, unit in priced if isfinite(p)), default=0.0),
            "LARGEST_HARD_UNIT": max((unit for p, unit in priced if isinf(p)), default=0.0),
            **{name: getattr(module, name) for module, names in _SHARED.items() for name in names},
        }

    def arrays(self) -> dict[str, list[Any]]:
        """By their types and names."""
        controller, stage, count = self._controller, self._stage, len(self._moved)
        by_name = signal_sizes(controller.estimator.model, self._problem)
        sizes = [by_name[name] for name in self._signals]
        inputs = self._units, sizes[:count], stage.move_costs, self._rates, self._least_curvatures()
        return {
            "Input inputs": list(zip(*inputs, strict=True)),
            "Sensor sensors": self._sensors(),
            "Limit limits": [self._limit(row, sizes[row.signal]) for row in stage.limits],
            "Quantity quantities": self._quantities(),
            "double schedules": np.concatenate([q.values for q in self.quantities]).tolist(),
            "double curvatures": stage.curvatures.tolist(),
            "double weights": self._weights(),
            "int blocks": self._blocks,
            "int block_starts": [self._blocks.index(block) for block in sorted(set(self._blocks))],
            "int rate_limited": [i for i in range(count) if isfinite(self._rates[i])],
        }

    def _limit(self, row: Row, size: float) -> tuple[Any, ...]:
        unit = self._limit_units[row.name]
        return row.signal, self._is_on_inputs(row), row.sign, unit, row.price, size

    def _is_on_inputs(self, row: Row) -> bool:
        return isinf(row.price) and self._problem.lead(self._signals[row.signal]) == 0

    def _weights(self) -> list[float]:
        controller, sums = self._controller, self._problem.derived.values()
        parts = [*controller.inputs, *controller.disturbances, *controller.model.outputs]
        return [spec.sum.get(name, 0.0) for spec in sums for name in parts]

    def _least_curvatures(self) -> Array:
        count, stage = 1 + self._blocks[-1], self._stage
        smoothest = 4 * np.sin(np.pi / (4 * count + 2)) ** 2  # the least eigenvalue of Σ move²
        moving = 2 * smoothest * np.array(stage.move_costs)
        return (moving + stage.curvatures[: len(self._moved)]) * self._units**2

    def _sensors(self) -> list[tuple[Any, ...]]:
        """The outputs, the inputs and the disturbances."""
        controller, model = self._controller, self._controller.model
        drivers = [model.inputs.index(n) for n in [*controller.inputs, *controller.disturbances]]
        rows: list[tuple[Any, ...]] = []
        for typical, screen in (
            (model.output_scaler.mean, controller.estimator.screen),
            (model.input_scaler.mean[drivers], input_screen(model, self._problem, drivers)),
        ):
            columns = typical, *screen.valid, screen.span, screen.absurd, screen.least_gate
            rows += zip(*np.broadcast_arrays(*columns, screen.ramps), strict=True)
        return rows

    def _quantities(self) -> list[tuple[Any, ...]]:
        places = {(q.signal, q.key): i for i, q in enumerate(self.quantities)}
        firsts = accumulate((len(q.values) for q in self.quantities), initial=0)
        rows = []
        for first, (name, key, _, values, periodic) in zip(firsts, self.quantities, strict=False):
            side, other = {"min": (-1, "max"), "max": (1, "min")}.get(key, (0, ""))
            delay = self._problem.lead(name) > 0 and not is_money(key)
            rows.append((first, len(values), periodic, delay, side, places.get((name, other), -1)))
        return rows
