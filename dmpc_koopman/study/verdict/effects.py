"""The effect of each input on each output, as the commands and the report give it."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.models.evidence import WEAK
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import StepResponses, step_responses

_REACH = 0.6  # of the way from each input's mean to the end of its logged range


@dataclass(frozen=True, eq=False)
class Effects:
    """Step responses at the inputs' mean, and for a nonlinear model at "low" and "high" inputs."""

    model: Model
    usual: StepResponses
    elsewhere: dict[str, StepResponses]

    @classmethod
    def of(cls, model: Model) -> "Effects":
        scaler = model.input_scaler
        ends = {"low": scaler.low, "high": scaler.high}
        if model.is_linear or not np.isfinite([scaler.low, scaler.high]).all():
            ends = {}
        elsewhere = {
            name: step_responses(model, scaler.mean + _REACH * (end - scaler.mean))
            for name, end in ends.items()
        }
        return cls(model, step_responses(model), elsewhere)

    @property
    def points(self) -> dict[str, StepResponses]:
        """All operating points, from low to high."""
        points = {"usual": self.usual, **self.elsewhere}
        return {name: points[name] for name in ("low", "usual", "high") if name in points}

    @property
    def weak(self) -> list[tuple[int, int]]:
        """The output and the input of each weak pair. A model without evidence has none."""
        grades = self.model.evidence.grades if self.model.evidence else ()
        return [(i, j) for i, row in enumerate(grades) for j, g in enumerate(row) if g in WEAK]

    @property
    def runaways(self) -> list[str]:
        """The outputs that integrate or are unstable."""
        outputs = zip(self.usual.outputs, self.usual.settles, strict=True)
        return [name for name, settles in outputs if not settles]

    def gains_at(self, point: str) -> Array:
        """NaN where an output settles at only one of this point and the usual one."""
        there = self.points[point]
        comparable = np.equal(there.settles, self.usual.settles)
        return np.where(comparable[:, None], there.gain.value, np.nan)

    def gain_unit(self, i: int, j: int) -> str:
        names = self.model.outputs[i], self.model.inputs[j]
        y, u = (self.model.units.get(name, "") for name in names)
        per = f"({u})" if {*u} & {*"/ ·*"} else u
        ratio = f"{y or 'unit'}/{per or 'unit'}" if y or u else ""
        return ratio if self.usual.settles[i] else f"{ratio} per s".strip()

    def summary(self) -> dict[str, Any]:
        """What ``identify --json`` and ``results.json`` hold."""
        inputs, outputs = self.model.inputs, self.model.outputs
        return {
            "pairs": [self._pair(i, j) for i, j in np.ndindex(len(outputs), len(inputs))],
            "operating_points": {
                name: dict(zip(inputs, point.at, strict=True))
                for name, point in self.points.items()
            },
        }

    def _pair(self, i: int, j: int) -> dict[str, Any]:
        usual = self.usual
        estimates = {
            name: {end: values[i, j] for end, values in getattr(usual, name)._asdict().items()}
            for name in ("gain", "dead_time", "settling_time")
        }
        return {
            "output": usual.outputs[i],
            "input": usual.inputs[j],
            "grade": usual.grades[i][j],
            **estimates,
            "gain_unit": self.gain_unit(i, j),
            "gain_is_slope": not usual.settles[i],
            "gain_at": {name: self.gains_at(name)[i, j] for name in self.points},
        }
