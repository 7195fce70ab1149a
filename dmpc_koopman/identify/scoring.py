"""How well a model predicts logs when it runs freely."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmpc_koopman._common import Array, frozen
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.dataset import aligned, as_logs, stretches
from dmpc_koopman.models.model import Model


@dataclass(frozen=True, eq=False)
class Score:
    """One value for each output. MAE and RMSE are in the outputs' own units.

    ``fit`` is 100 (1 − ‖y − ŷ‖ / ‖y − mean(y)‖) per cent: 100 is perfect, and 0 no better than
    the mean. It is NaN for an output that never moves.
    """

    outputs: tuple[str, ...]
    mae: Array
    rmse: Array
    fit: Array


def free_run(model: Model, log: Log) -> Array:
    """Predictions of ``model.outputs`` for each row of ``log.resample(model.sample_time)``.

    The run starts from the first complete sample, and afresh after each missing input.
    Rows that no run reaches are NaN.
    """
    log = _as_seen_by(model, log)
    predicted = np.full(log.y.shape, np.nan)
    for rows in stretches(log):
        predicted[rows] = model.simulate(log.u[rows], log.y[rows.start])
    return predicted


def score(model: Model, logs: Log | Sequence[Log]) -> Score:
    """The errors of a free run through each log, pooled over all measured samples."""
    logs = [_as_seen_by(model, log) for log in as_logs(logs)]
    runs = [log[rows] for log in logs for rows in stretches(log)]
    if not runs:
        raise ValueError("the logs hold no complete sample to start a prediction from")
    measured = np.vstack([run.y for run in runs])
    errors = np.vstack([model.simulate(run.u, run.y[0]) for run in runs]) - measured
    known = np.isfinite(measured)  # a prediction that overflows must spoil the score
    mae = np.mean(np.abs(errors), axis=0, where=known)
    rmse = np.sqrt(np.mean(errors**2, axis=0, where=known))
    moves = np.nanmax(measured, axis=0) > np.nanmin(measured, axis=0)
    fit = 100 * (1 - rmse / np.where(moves, np.nanstd(measured, axis=0), np.nan))
    return Score(tuple(model.outputs), frozen(mae), frozen(rmse), frozen(fit))


def _as_seen_by(model: Model, log: Log) -> Log:
    return aligned(log, model.inputs, model.outputs).resample(model.sample_time)
