"""The steps from logs to a graded model, whatever its kind."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from dmpc_koopman._common import plain
from dmpc_koopman._parallel import Workers
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.evidence.grading import graded
from dmpc_koopman.identify.kinds import fit
from dmpc_koopman.identify.kinds.pem import fit_box_jenkins
from dmpc_koopman.identify.knowledge import Known, check_against
from dmpc_koopman.identify.nonnegative import with_floor
from dmpc_koopman.identify.options import KoopmanOptions, Options
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.dead_time import undelayed
from dmpc_koopman.identify.progress import Report, part_of
from dmpc_koopman.identify.scoring import window_error, window_length, windows
from dmpc_koopman.identify.selection.auto import select, validated_network
from dmpc_koopman.identify.window_encoder import with_window_encoder
from dmpc_koopman.models.analysis import minimal
from dmpc_koopman.models.model import Model


def identified(
    logs: Sequence[Log],
    kind: str,
    options: Options,
    known: Mapping[str, Known],
    sample_time: float,
    seed: int,
    report: Report,
    workers: Workers,
) -> Model:
    """The prediction-error fit comes first. It finds the feedback and the long dead times that
    the other kinds must allow for, and it grades the result.
    """
    data = prepared = Dataset.from_logs(logs, options.fit_sample_time or sample_time)
    check_against(known, data)
    with threadpool_limits(1):  # sums keep their order, so a seed repeats its result
        linear = None
        if logs[0].inputs and (options.grade or kind in ("pem", "auto")):
            stable = kind in ("pem", "auto") and bool(options.stable)
            linear = fit_box_jenkins(data, known, stable, part_of(report, 0, 0.2), workers)
            prepared = replace(data, controlled=tuple(linear.feedback))
            prepared = prepared.delayed(linear.long_dead_times())
        training = part_of(report, 0.2, 0.95)
        if kind == "auto":
            model = select(prepared, linear, known, options, seed, training, workers)
        elif linear and kind == "pem":
            model = linear.model()
        elif linear and isinstance(options, KoopmanOptions):
            model = validated_network(prepared, linear, options, seed, training)
        else:
            model = undelayed(fit(kind, prepared, options, seed, training), prepared)
        if linear and options.grade:
            report("Grading each effect", 0.95)
            model = graded(model, linear, known, seed)
        model = model.resample(sample_time)
        rescaled = sample_time != data.logs[0].sample_time
        if rescaled and model.kind == "koopman-linear":
            model = minimal(model)
        model = with_floor(model, [name for name, facts in known.items() if facts.nonnegative])
        if options.past and model.window_encoder is None:
            coarse = Dataset.from_logs(logs, sample_time, like=model) if rescaled else data
            model = with_window_encoder(model, coarse, options.past)
    report(f"Identified {model.kind}", 1.0)
    notes = {"seed": seed, "options": options.noted()} | dict(model.info)
    notes["expected_error"] = _expected_error(model, logs)
    return model.noting(**notes, logs=[{"name": g.name, "samples": len(g)} for g in data.logs])


def _expected_error(model: Model, logs: Sequence[Log]) -> dict[str, Any]:
    """Of free runs on the logs, raised to the level of cross-validation where that was run."""
    steps = window_length(model)
    rmse = window_error(model, logs, steps)
    if folds := [error for error in model.info.get("validation_errors", ()) if error]:
        overall = np.sqrt(np.mean((rmse / model.output_scaler.scale) ** 2))
        rmse = rmse * max(np.mean(folds) / (overall + 1e-300), 1)
    steps = max((len(window) for window in windows(model, logs, steps)), default=steps)
    return plain({"seconds": steps * model.sample_time, "rmse": rmse})
