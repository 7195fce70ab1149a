"""How well a model predicts logs when it runs freely."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dmpc_koopman._common import Array, frozen
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.rates import bridged, own_readings
from dmpc_koopman.identify.preparation.dataset import as_logs, stretches
from dmpc_koopman.models.model import Model

_WINDOW, _MOST_WINDOWS = 160, 60
_MOST_GROWTH = 3.0  # of an unstable mode within a window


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

    @classmethod
    def of(cls, outputs: Sequence[str], predicted: Array, measured: Array) -> "Score":
        """Pooled over the first axis, where something was measured."""
        known = np.isfinite(measured)  # a prediction that overflows must spoil the score

        def mean(values: Array) -> Array:
            return np.sum(values, axis=0, where=known) / known.sum(axis=0)

        with np.errstate(all="ignore"):
            errors = predicted - measured
            rmse, centre = np.sqrt(mean(errors**2)), mean(measured)
            spread = np.sqrt(mean((measured - centre) ** 2))
            fit = 100 * (1 - rmse / np.where(spread > 1e-12 * np.abs(centre), spread, np.nan))
            return cls(tuple(outputs), frozen(mean(np.abs(errors))), frozen(rmse), frozen(fit))


def free_run(model: Model, log: Log) -> Array:
    """Predictions of ``model.outputs`` for each row of ``log.resample(model.sample_time)``.

    The run starts from the first complete sample, and afresh after each missing input.
    Rows that no run reaches are NaN.
    """
    log = _as_seen_by(model, log)
    predicted = np.full(log.y.shape, np.nan)
    filled = bridged(log.y)
    for rows in stretches(log):
        predicted[rows] = model.simulate(log.u[rows], filled[rows.start])
    return predicted


def score(model: Model, logs: Log | Sequence[Log]) -> Score:
    """The errors of a free run through each log, pooled over all measured samples."""
    logs = [_as_seen_by(model, log) for log in as_logs(logs)]
    runs = [(log, rows) for log in logs for rows in stretches(log)]
    if not runs:
        raise ValueError("the logs hold no complete sample to start a prediction from")
    free = {id(log): free_run(model, log) for log in logs}
    predicted = np.vstack([free[id(log)][rows] for log, rows in runs])
    return Score.of(model.outputs, predicted, np.vstack([log.y[rows] for log, rows in runs]))


def _as_seen_by(model: Model, log: Log) -> Log:
    return own_readings(log.select(model.inputs, model.outputs)).resample(model.sample_time)


def window_length(model: Model) -> int:
    """The steps of a free run in validation, or fewer if the model is unstable."""
    growth = np.log(max(np.abs(np.linalg.eigvals(model.A)).max(), 1 + 1e-9))
    return int(np.clip(np.log(_MOST_GROWTH) / growth, 2, _WINDOW))


def windows(model: Model, logs: Sequence[Log], steps: int) -> list[Log]:
    """Stretches of at most this many steps, spread over the logs, to run freely through."""
    seen = [_as_seen_by(model, log) for log in logs]
    stride = max(steps // 2, sum(map(len, seen)) // _MOST_WINDOWS)
    found = [
        log[start : min(start + steps, rows.stop)]
        for log in seen
        for rows in stretches(log)
        for start in range(rows.start, max(rows.stop - steps, rows.start) + 1, stride)
    ]
    return [window[rows] for window in found for rows in stretches(window)]  # from a whole sample


def window_error(model: Model, logs: Sequence[Log], steps: int) -> Array:
    """Each output's RMSE in free runs through those windows."""
    if not (runs := windows(model, logs, steps)):
        return np.full(len(model.outputs), np.nan)
    with np.errstate(all="ignore"):
        predicted = _simulated(model, runs)
    return Score.of(model.outputs, predicted, np.vstack([run.y for run in runs])).rmse


def _simulated(model: Model, runs: Sequence[Log]) -> Array:
    """``model.simulate`` on all the runs at once, with the results end to end."""
    lengths = np.array([len(run) for run in runs])
    inside = np.arange(lengths.max()) < lengths[:, None]
    u = np.zeros((*inside.shape, len(model.inputs)))
    u[inside] = np.vstack([run.u for run in runs])
    states = [np.array([model.encode(bridged(run.y)[0]) for run in runs])]
    for u_k in u.swapaxes(0, 1)[:-1]:
        states.append(model.step(states[-1], u_k))
    return model.decode(np.stack(states, axis=1)[inside])
