"""From a cycle's readings to what the controller is told."""

from collections.abc import Mapping
from datetime import datetime
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.live.signals.sensors import Effects, Sensor
from dmpc_koopman.problem.signals import Input, Output
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.toml_table import Named
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.study.file.live_schema import Live

_FAR = 10  # logged ranges


class Sample(NamedTuple):
    """One instant, by signal name.

    Attributes:
        read: Without the readings that are missing. An input's is its read-back.
        before: The inputs that are taken to have acted since the last sample.
    """

    date: datetime
    read: Mapping[str, float]
    before: Mapping[str, float]

    def arguments(self, controller: Controller) -> tuple[Array, Array, Array]:
        """The outputs, the inputs and the disturbances, in a controller's order."""
        y, u, w = (
            np.array([values.get(name, np.nan) for name in names], dtype=float)
            for values, names in (
                (self.read, controller.model.outputs),
                (self.before, controller.inputs),
                (self.read, controller.disturbances),
            )
        )
        return y, u, w


class Measurements:
    """Screens the readings.

    Attributes:
        held: Each input's last read-back or, if that came later, its last command.
        valid: For each signal, the readings that can be believed.
    """

    def __init__(self, live: Live, study: Problem, controller: Controller) -> None:
        model, step = controller.estimator.model, study.control.sample_time
        fast = zip(model.outputs, model.output_sizes, model.reading_periods, strict=True)
        sizes = {name: float(size) for name, size, period in fast if period == 1}
        self._tags = {name: tags for name, tags in live.tags.items() if tags.read}
        self._sensors = {n: Sensor(tags, step, sizes.get(n)) for n, tags in self._tags.items()}
        self._study, self.held = study, dict[str, float]()
        self.use(controller)

    def use(self, controller: Controller) -> None:
        model = controller.estimator.model
        self._controller, self._effects = controller, Effects(model)
        self.valid = {
            name: tags.valid or _valid(self._study.named[name], model.logged.get(name))
            for name, tags in self._tags.items()
        }

    def take(
        self, date: datetime, readings: Mapping[str, Reading]
    ) -> tuple[Sample, dict[str, str]]:
        """The sample, and why each reading that it lacks is missing."""
        own = {n: readings[key] for n in self._sensors if (key := f"tags.{n}.read") in readings}
        effects, read, faults = self._expected_effects(own), {}, {}
        for name, reading in own.items():
            fault = self._sensors[name].fault(reading, date.timestamp(), effects.get(name, 0.0))
            low, high = self.valid[name]
            if not fault and not low <= reading.value <= high:
                fault = "it is outside its valid range"
            if fault:
                faults[name] = fault
            else:
                read[name] = reading.value
        self.held |= {name: read[name] for name in self._study.inputs if name in read}
        return Sample(date, read, dict(self.held)), faults

    def _expected_effects(self, readings: Mapping[str, Reading]) -> dict[str, float]:
        controller, model = self._controller, self._controller.model
        if controller.mpc.plan is None or not readings:
            return {}
        known = self.held | {n: r.value for n, r in readings.items() if not r.fault}
        u = np.array([known.get(n, controller.mpc.preview.held(n)) for n in model.inputs])
        unmoved = np.array(
            [
                n in readings and self._sensors[n].value.repeats(readings[n].value)
                for n in model.outputs
            ]
        )
        effects = self._effects(flat(controller.estimator.x0), u, unmoved)
        return dict(zip(model.outputs, effects.tolist(), strict=True))


def _valid(spec: Named, logged: tuple[float, float] | None) -> tuple[float, float]:
    """A hand can take an input beyond its limits, and the weather can pass its records."""
    if isinstance(spec, Output):
        return spec.valid
    ends = [*(logged or ()), *(spec.widest if isinstance(spec, Input) else ())]
    if len(set(ends)) < 2:
        return -np.inf, np.inf
    margin = (max(ends) - min(ends)) * (1 if isinstance(spec, Input) else _FAR)
    return min(ends) - margin, max(ends) + margin
