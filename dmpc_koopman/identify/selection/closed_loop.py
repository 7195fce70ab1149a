"""Judging predictions of a log that was made under feedback.

The logged inputs answer the loads, so they give away the outputs that are to be predicted. A model
that has learnt the controller would then seem better than the true plant. The cure is to predict
the closed loop: the inputs reply to the predicted outputs, and only the rest of their movement,
such as that for a new setpoint, is taken from the log. The true plant is the best at that.
"""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import local_transients

_ORDER = 8  # past samples in the regression that stands for the controller


def in_closed_loop(misses: Array, model: Model, data: Dataset) -> Array:
    """The misses (origins, steps, outputs), had the controlled inputs replied to them.

    The model's response to those replies is linearised at the inputs' mean.
    """
    count, steps, _ = misses.shape
    controlled, scaler = list(data.controlled), model.input_scaler
    response = local_transients(model, scaler.mean, steps + 1).response[: steps + 1]
    impulse = np.diff(response * scaler.scale / model.output_scaler.scale[:, None], axis=0)
    laws = [_control_law(data, j, steps) for j in controlled]
    on_outputs, on_itself = (np.stack(part, axis=-1) for part in zip(*laws, strict=True))

    looped, replies = misses.copy(), np.zeros((count, steps, len(controlled)))
    for k in range(steps):
        earlier = replies[:, :k][:, ::-1]
        looped[:, k] += np.tensordot(earlier, impulse[:k, :, controlled], ([1, 2], [0, 2]))
        replies[:, k] = np.tensordot(looped[:, k::-1], on_outputs[: k + 1], 2)
        replies[:, k] += (earlier * on_itself[:k]).sum(axis=1)
    return looped


def _control_law(data: Dataset, j: int, steps: int) -> tuple[Array, Array]:
    """The weights of y(k − i) and of uⱼ(k − 1 − i) in uⱼ(k), for each i below ``steps``."""
    delay, p = int(data.dead_times[j]), data.y.shape[1]  # the record's input is that late
    rows = data.unbroken(delay + _ORDER + 1) + delay + _ORDER
    before = rows[:, None] - np.arange(_ORDER)
    outputs = data.filled[before - delay].reshape(len(rows), _ORDER * p)
    regressors = np.column_stack([outputs, data.u[before - 1, j], np.ones(len(rows))])
    weights = np.linalg.lstsq(regressors, data.u[rows, j], rcond=1e-6)[0]
    on_outputs = np.pad(weights[: _ORDER * p].reshape(_ORDER, p), ((delay, steps), (0, 0)))
    return on_outputs[:steps], np.pad(weights[_ORDER * p : -1], (0, steps))[:steps]
