"""Bringing an estimator's saved state up to the present format and disturbance model."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.disturbance import disturbance_model, output_matrix
from dmpc_koopman.control.estimation.readings import Readings
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.models.model import Model


def upgraded(saved: Mapping[str, Array], model: Model, disturbance: str) -> dict[str, Array]:
    """A state of format version 1, with the entries that version 2 adds.

    Version 1 does not record its disturbance model. That was the study's, where the default was
    "output", and a model with an exact integrator could only run with "state".
    """
    A, p = saved["A"], len(model.outputs)
    if disturbance == "auto":
        integrates = np.abs(np.linalg.eigvals(A) - 1).min() < 1e-9
        disturbance = "state" if integrates else "output"
    E: Any = np.zeros((len(A), p))
    D = np.eye(p)
    if disturbance == "state":
        C = _channel_outputs(model, A)
        E = disturbance_model(model, "state").E if C is None else np.linalg.pinv(C)
        D = np.zeros((p, p))
    readings, unset = Readings(np.ones(p), np.ones(p)), np.zeros(p)
    readings.last = saved["previous"]
    added = {f"readings.{name}": getattr(readings, name) for name in Readings.STATE}
    return {**saved, **added, "following": unset, "unread": unset, "E": E, "D": D}


def converted(
    saved: Mapping[str, Array], A: Array, model: OffsetFreeModel
) -> dict[str, Array] | None:
    """The saved state in the terms of ``model``, or None if ``A`` is that of another model."""
    identified, present = model.identified, model.disturbance
    E, D = saved["E"], saved["D"]
    if A.shape == identified.A.shape and np.allclose(A, identified.A, 1e-9, 1e-12):
        if np.array_equal(E, present.E) and np.array_equal(D, present.D):
            return dict(saved)
        matrix = model.conversion(E, D)
        z, d = np.split(saved["x"], [len(A)])
        y = identified.decode(z) + D @ d
    elif (C := _channel_outputs(identified, A)) is not None:
        matrix = _from_channels(model, A, C, E, D)
        y = identified.output_scaler.mean + np.hstack([C, D]) @ saved["x"]
    else:
        return None
    x = matrix @ saved["x"]
    return {
        **{name: values for name, values in saved.items() if not name.startswith("errors")},
        "x": model.shifted(x, y - model.measure(x)),  # a nonlinear decoder leaves a remainder
        "P": matrix @ saved["P"] @ matrix.T,
        "window.x": saved["window.x"].reshape(-1, matrix.shape[1]) @ matrix.T,
        "window.P": matrix @ saved["window.P"].reshape(-1, *saved["P"].shape) @ matrix.T,
    }


def _channel_outputs(model: Model, A: Array) -> Array | None:
    """C of the transfer matrix before ``from_system`` reduced it, if A is that realisation's."""
    channels = model.info.get("unreduced")
    if channels is None or len(A) != len(channels["diagonal"]):
        return None
    return np.array(channels["C"]) if np.allclose(A.diagonal(), channels["diagonal"]) else None


def _from_channels(model: OffsetFreeModel, A: Array, C: Array, E: Array, D: Array) -> Array:
    """The matrix that takes a state of the unreduced model to one with the same free response."""
    p, identified = len(C), model.identified

    def free_responses(A: Array, C: Array, E: Array, D: Array) -> Array:
        step = np.block([[A, E], [np.zeros((p, len(A))), np.eye(p)]])
        rows = [np.hstack([C, D])]
        for _ in range(2 * model.n_x):
            rows.append(rows[-1] @ step)
        return np.vstack(rows)

    present = model.disturbance
    reduced = free_responses(identified.A, output_matrix(identified), present.E, present.D)
    return np.linalg.lstsq(reduced, free_responses(A, C, E, D))[0].astype(float)
