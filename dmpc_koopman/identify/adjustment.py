"""A model brought up to date by a gain and an offset on each input.

Normal operation covers far less than the step tests did, so a model fitted to it alone forgets the
rest of the range. These few parameters keep the old model's dynamics, dead times and curvature.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmpc_koopman._common import Array, plain
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.rates import bridged
from dmpc_koopman.identify.scoring import window_length, windows
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.modes import delayed_inputs

_RIDGE = 0.05  # the standardised RMSE that a change of one in a parameter has to remove


def adjusted(model: Model, logs: Sequence[Log]) -> Model:
    """The model whose standardised inputs act as ``gain · u + offset``, fitted to free runs."""
    from scipy.optimize import least_squares

    if not (runs := windows(model, logs, window_length(model))):
        raise ValueError("the logs hold no complete sample to start a prediction from")
    starts = np.array([model.encode(bridged(run.y)[0]) for run in runs])
    longest = max(map(len, runs))
    u = np.stack([np.pad(r.u, ((0, longest - len(r)), (0, 0)), "edge") for r in runs], axis=1)
    y = np.full((longest, len(runs), len(model.outputs)), np.nan)
    for column, run in enumerate(runs):
        y[: len(run), column] = run.y
    measured = np.isfinite(y)

    def residuals(parameters: Array) -> Array:
        trial, states = _acting(model, *np.split(parameters, 2)), [starts]
        for row in u[:-1]:
            states.append(trial.step(states[-1], row))
        errors = ((trial.decode(np.array(states)) - y) / model.output_scaler.scale)[measured]
        return np.append(errors / np.sqrt(len(errors)), _RIDGE * parameters)

    fitted = least_squares(residuals, np.zeros(2 * len(model.inputs)), bounds=(-3, 3))
    log_gains, offsets = np.split(fitted.x, 2)
    gains, evidence = np.exp(log_gains), model.evidence
    if evidence:
        evidence = replace(evidence, gain=evidence.gain * gains, response=evidence.response * gains)
    others = [_acting(other, log_gains, offsets) for other in model.alternatives]
    new = replace(_acting(model, log_gains, offsets), evidence=evidence, alternatives=others)
    return new.noting(adjusted_gains=plain(dict(zip(model.inputs, gains, strict=True))))


def _acting(model: Model, log_gains: Array, offsets: Array) -> Model:
    """Shift registers go on holding the inputs themselves, so the change is made behind them."""
    gains, held = np.exp(log_gains), delayed_inputs(model)
    source = np.append(held, np.arange(len(gains)))  # the input in each column of [A B]
    rows = np.hstack([model.A, model.B])
    paths = rows * np.outer(held < 0, source >= 0)
    A, B = np.hsplit(rows + paths * (gains[source] - 1), [model.latent_size])
    changes = {"A": A, "B": B, "drift": model.drift + paths @ offsets[source]}
    if model.N is not None:
        changes |= {"A": A + np.tensordot(offsets, model.N, 1), "N": model.N * gains[:, None, None]}
    if model.input_box is not None:
        changes["input_box"] = (model.input_box - offsets) / gains
    return replace(model, **changes, window_encoder=None, alternatives=())  # type: ignore[arg-type]
