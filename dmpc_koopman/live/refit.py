"""A new model from the record, and whether it is worth switching to."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.estimation.horizon_errors import score_horizon
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.read import read_log
from dmpc_koopman.identify import identify
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.scoring import window_error, window_length
from dmpc_koopman.live import record
from dmpc_koopman.live.schedules import LiveStudy
from dmpc_koopman.models.evidence import WEAK
from dmpc_koopman.models.model import Model
from dmpc_koopman.study.findings import without_model_warnings

_HELD_OUT = 0.25
_FEWEST, _MOST = 200, 8000  # samples; the most apply unless a period is given
_CLEARLY, _TOLERATED = 0.8, 1.1  # ratios of the new model's errors to the old one's
_STILL = 0.05  # of an input's standard deviation in the old model's training


class Comparison(NamedTuple):
    """Errors are each output's RMSE on the held-out data, as (old and new, outputs).

    Attributes:
        free: Of free runs, as in validation.
        ahead: Over the horizon, with the estimator running.
        objections: The reasons not to switch.
    """

    model: Model
    trained: int
    tested: int
    free: Array
    ahead: Array
    objections: list[str]


def refit(
    source: LiveStudy, old: Model, kind: str, seconds: float | None, report: Report | bool
) -> Comparison:
    """Train on the record's last period, except for its last quarter, and test on that."""
    study, step = source.study, source.study.control.sample_time
    train, test = _split(_latest(source, round(seconds / step) if seconds else _MOST))
    old = old.resample(step)
    train, test = ([log.select(old.inputs, old.outputs) for log in logs] for logs in (train, test))
    with without_model_warnings():
        new = identify(train, kind, known=study.known, progress=report)
    steps, horizon = min(map(window_length, (old, new))), study.control.horizon
    free = np.array([window_error(model, test, steps) for model in (old, new)])
    scores = (score_horizon(model, test, horizon, study.estimator) for model in (old, new))
    ahead = np.array([np.sqrt(np.nanmean(score.rmse**2, axis=0)) for score in scores])
    new = new.noting(
        expected_error={"seconds": steps * step, "rmse": np.maximum(free[1], _own(new)).tolist()}
    )
    objections = [*_worse(free, ahead, old.output_scaler.scale), *_unknown(source, old, new, test)]
    return Comparison(new, sum(map(len, train)), sum(map(len, test)), free, ahead, objections)


def _own(model: Model) -> Array:
    return np.nan_to_num(np.array(model.info["expected_error"]["rmse"], dtype=float))


def _latest(source: LiveStudy, samples: int) -> list[Log]:
    study, logs = source.study, list[Log]()
    for segment in reversed(record.segments(source.home / "record")):
        if (room := samples - sum(map(len, logs))) > 0 and record.part(segment, "csv").exists():
            with warnings.catch_warnings(action="ignore"):  # of the gaps that faults have left
                log = read_log(record.part(segment, "csv"), study.model_inputs, list(study.outputs))
            logs.insert(0, log[-room:])
    if (found := sum(map(len, logs))) < _FEWEST:
        raise ValueError(
            f"{source.home} has {found} cycles in that period, and a refit needs {_FEWEST}"
        )
    return logs


def _split(logs: Sequence[Log]) -> tuple[list[Log], list[Log]]:
    left, train, test = round((1 - _HELD_OUT) * sum(map(len, logs))), [], []
    for log in logs:
        cut, left = max(left, 0), left - len(log)
        train += [log[:cut]] if cut else []
        test += [log[cut:]] if cut < len(log) else []
    return train, test


def _worse(free: Array, ahead: Array, sizes: Array) -> list[str]:
    def ratio(errors: Array) -> float:
        old, new = np.sqrt(np.nanmean((errors / sizes) ** 2, axis=1))
        return float(new / old)

    if not ratio(ahead) <= _TOLERATED:
        return ["it predicts worse over the horizon"]
    return (
        [] if min(ratio(free), ratio(ahead)) <= _CLEARLY else ["it does not predict clearly better"]
    )


def _unknown(source: LiveStudy, old: Model, new: Model, test: Sequence[Log]) -> list[str]:
    """A model can predict a quiet record well, and know nothing of what the inputs do."""
    spreads = np.nanstd(np.vstack([log.u for log in test]), axis=0) / old.input_scaler.scale
    found = []
    for j, name in enumerate(old.inputs):
        if name not in source.study.inputs:
            continue
        lost = [
            output
            for i, output in enumerate(old.outputs)
            if _weak(new, i, j) and not _weak(old, i, j)
        ]
        if lost:
            found.append(f"the record does not establish the effect of {name} on {', '.join(lost)}")
        elif spreads[j] < _STILL:
            found.append(f"{name} hardly moves in the held-out data, so its effect is untested")
    return found


def _weak(model: Model, output: int, moved: int) -> bool:
    return model.evidence is not None and model.evidence.grades[output][moved] in WEAK
