"""How well a model predicts over a controller's horizon, with the estimator running."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.estimation.estimator import Estimator
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.rates import bridged, own_readings
from dmpc_koopman.identify.preparation.dataset import as_logs, stretches
from dmpc_koopman.identify.scoring import Score
from dmpc_koopman.models.model import Model, require_inputs
from dmpc_koopman.problem.specification import EstimatorSettings, Problem

_MOST_SAMPLES = 20_000


def score_horizon(
    model: Model,
    logs: Log | Sequence[Log],
    horizon: int = 60,
    estimator: EstimatorSettings | None = None,
) -> Score:
    """The errors of predictions 1 to ``horizon`` steps ahead, as (horizon, outputs) arrays.

    A Kalman filter follows the logs, and a prediction starts from each of its estimates, as in
    the controller. Only the first 20,000 samples of long logs are used. A slow output is scored
    only at its readings. A model without inputs has no controller, so judge it with ``score``.

    Args:
        estimator: A study's ``estimator`` settings. The default is that of a study file.
    """
    require_inputs(model.inputs, "the controller's estimator, which score_horizon runs,")
    problem = Problem.model_validate(
        {
            "inputs": {name: {} for name in model.inputs},
            "outputs": {name: {} for name in model.outputs},
            "control": {"sample_time": model.sample_time, "horizon": horizon, "history": 1},
            "estimator": estimator or {},
        }
    )
    augmented = OffsetFreeModel(model, problem)
    kalman, runs, room = Estimator(augmented, problem, "kalman"), [], _MOST_SAMPLES
    for log in as_logs(logs):
        log = _without_repeats(log.select(model.inputs, model.outputs), model)
        log = log.resample(model.sample_time)
        filled = bridged(log.y)
        for rows in stretches(log):
            if len(run := log[rows][:room]):
                runs.append(_predictions(augmented, kalman, run, filled[rows.start], horizon))
                room -= len(run)
    if not runs:
        raise ValueError("the logs hold no complete sample to start a prediction from")
    predicted, measured = (np.concatenate(arrays) for arrays in zip(*runs, strict=True))
    return Score.of(model.outputs, predicted, measured)


def _without_repeats(log: Log, model: Model) -> Log:
    """The log without the values that only hold, or join up, the slow outputs' readings."""
    slow = [name in model.reading_intervals for name in model.outputs]
    return replace(log, y=np.where(slow, own_readings(log).y, log.y)) if any(slow) else log


def _predictions(
    model: OffsetFreeModel, kalman: Estimator, run: Log, y0: Array, horizon: int
) -> tuple[Array, Array]:
    """Predicted and measured outputs, as (starts, horizon, outputs)."""
    x = np.hstack([kalman.start(y0, run.u[0]), *map(kalman.make_step, run.y[1:], run.u)]).T
    u = np.pad(run.u, ((0, horizon), (0, 0)), mode="edge")
    y = np.pad(run.y, ((0, horizon), (0, 0)), constant_values=np.nan)
    predicted = []
    for k in range(horizon):
        x = model.advance(x, u[k : k + len(x)])
        predicted.append(model.measure(x))
    measured = [y[k + 1 : k + 1 + len(x)] for k in range(horizon)]
    return np.stack(predicted, axis=1), np.stack(measured, axis=1)
