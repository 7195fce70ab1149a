"""A new model from the record, and whether it is worth switching to."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array, plain
from dmpc_koopman.control.estimation.horizon_errors import score_horizon
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.read import read_log
from dmpc_koopman.identify import identify
from dmpc_koopman.identify.adjustment import adjusted
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.scoring import window_error, window_length
from dmpc_koopman.live.record import files
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.models.evidence import WEAK
from dmpc_koopman.models.model import Model
from dmpc_koopman.study.verdict.findings import without_model_warnings

_HELD_OUT = 0.25
_FEWEST, _MOST = 200, 8000  # samples; the most apply unless a period is given
_CLEARLY, _TOLERATED = 0.8, 1.1  # ratios of the new model's errors to the old one's
_COVERED = 0.6  # of the range that an input had in the old model's training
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
    source: LiveStudy, old: Model, kind: str | None, seconds: float | None, report: Report | bool
) -> Comparison:
    """Train on the record's last period, except for its last quarter, and test on that.

    The kind "adjust" keeps the old model, with new gains. That is also the default, unless the
    record covers enough of the old model's range to identify a new one.
    """
    study, step = source.study, source.study.control.sample_time
    train, test = _split(_latest(source, round(seconds / step) if seconds else _MOST))
    old = old.resample(step)
    train, test = ([log.select(old.inputs, old.outputs) for log in logs] for logs in (train, test))
    narrow, still = _narrow(source, old, train), _still(source, old, test)
    if (kind := kind or ("adjust" if narrow else "auto")) == "adjust":
        new, doubts = adjusted(old, train), still if len(still) == len(study.inputs) else []
    else:
        with without_model_warnings():
            new = identify(train, kind, known=study.known, progress=report)
        doubts = [*narrow, *still, *_lost(source, old, new)]
    steps, horizon = min(map(window_length, (old, new))), study.control.horizon
    free = np.array([window_error(model, test, steps) for model in (old, new)])
    scores = (score_horizon(model, test, horizon, study.estimator) for model in (old, new))
    ahead = np.array([np.sqrt(np.nanmean(score.rmse**2, axis=0)) for score in scores])
    usual = np.array(new.info.get("expected_error", {}).get("rmse", np.nan), dtype=float)
    expected = plain({"seconds": steps * step, "rmse": np.fmax(free[1], usual)})
    new = new.noting(expected_error=expected)
    objections = [*_worse(free, ahead, old.output_scaler.scale), *doubts]
    return Comparison(new, sum(map(len, train)), sum(map(len, test)), free, ahead, objections)


def _latest(source: LiveStudy, samples: int) -> list[Log]:
    study, logs = source.study, list[Log]()
    for segment in reversed(files.segments(source.home / "record")):
        if (room := samples - sum(map(len, logs))) > 0 and files.part(segment, "csv").exists():
            with warnings.catch_warnings(action="ignore"):  # of the gaps that faults have left
                log = read_log(files.part(segment, "csv"), study.model_inputs, list(study.outputs))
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


def _narrow(source: LiveStudy, old: Model, train: Sequence[Log]) -> list[str]:
    """A model of a narrow record is wrong at the next start-up or fault."""
    u, scaler, found = np.vstack([log.u for log in train]), old.input_scaler, []
    for name, values, low, high in zip(old.inputs, u.T, scaler.low, scaler.high, strict=True):
        if np.nanmin(values) == np.nanmax(values):
            found.append(f"{name} does not move in the record")
        elif name in source.study.inputs and 0 < high - low < np.inf:
            share = np.ptp(np.clip(np.nanquantile(values, [0.01, 0.99]), low, high)) / (high - low)
            if share < _COVERED:
                found.append(f"the record covers only {100 * share:.0f} % of {name}'s old range")
    return found


def _still(source: LiveStudy, old: Model, test: Sequence[Log]) -> list[str]:
    """A model can predict a quiet record well, and know nothing of what the inputs do."""
    spreads = np.nanstd(np.vstack([log.u for log in test]), axis=0) / old.input_scaler.scale
    return [
        f"{name} hardly moves in the held-out data, so its effect is untested"
        for name, spread in zip(old.inputs, spreads, strict=True)
        if name in source.study.inputs and spread < _STILL
    ]


def _lost(source: LiveStudy, old: Model, new: Model) -> list[str]:
    return [
        f"the record does not establish the effect of {name} on {output}"
        for j, name in enumerate(old.inputs)
        for i, output in enumerate(old.outputs)
        if name in source.study.inputs and _weak(new, i, j) and not _weak(old, i, j)
    ]


def _weak(model: Model, output: int, moved: int) -> bool:
    return model.evidence is not None and model.evidence.grades[output][moved] in WEAK
