"""Giving a model inputs that have no effect, such as a load that only the bill depends on."""

from collections.abc import Sequence
from dataclasses import astuple, replace

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.models.evidence import Evidence
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.scaler import Scaler


def with_idle_inputs(model: Model, names: Sequence[str]) -> Model:
    """Those that it lacks follow its own. They have no range, and the window encoder is dropped."""
    if not (added := [name for name in names if name not in model.inputs]):
        return model

    def padded(values: Array, fill: float = 0.0) -> Array:
        return np.concatenate([values, np.full((*values.shape[:-1], len(added)), fill)], axis=-1)

    def widened(evidence: Evidence) -> Evidence:
        names = "response", "gain", "dead_time", "settling_time"
        grades = [[*row, *["negligible"] * len(added)] for row in evidence.grades]
        return replace(evidence, grades=grades, **{n: padded(getattr(evidence, n)) for n in names})  # type: ignore[arg-type]

    return replace(
        model,
        inputs=[*model.inputs, *added],
        B=padded(model.B),
        N=None if model.N is None else padded(model.N.T).T,
        input_box=None if model.input_box is None else padded(model.input_box),
        input_scaler=Scaler(*map(padded, astuple(model.input_scaler), (0, 1, -np.inf, np.inf))),
        window_encoder=None,
        evidence=model.evidence and widened(model.evidence),
        alternatives=[with_idle_inputs(other, names) for other in model.alternatives],
    )
