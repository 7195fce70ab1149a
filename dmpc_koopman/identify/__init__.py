"""From logs to models."""

import sys
from collections.abc import Sequence
from typing import Any

from dmpc_koopman._common import whole_ratio
from dmpc_koopman._parallel import Workers
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.dataset import Dataset, as_logs
from dmpc_koopman.identify.kinds import fit
from dmpc_koopman.identify.options import check_options, positive_number, whole_number
from dmpc_koopman.identify.progress import Report, reporting
from dmpc_koopman.identify.window_encoder import with_window_encoder
from dmpc_koopman.models.analysis import minimal
from dmpc_koopman.models.model import Model

__all__ = ["identify"]


def identify(
    logs: Log | Sequence[Log],
    kind: str = "auto",
    *,
    sample_time: float | None = None,
    seed: int = 0,
    progress: Report | bool = True,
    workers: Workers = None,
    **options: Any,
) -> Model:
    """Fit a model to one or several logs of the same signals.

    Missing outputs are skipped, and no prediction crosses a missing input or the end of a log.

    Args:
        logs: The training data. Validation data is taken from it too.
        kind: ``"n4sid"``, ``"edmd"``, ``"koopman-linear"``, ``"koopman-nonlinear"`` or
            ``"koopman-bilinear"``. ``"auto"`` picks among them by validation error, and says
            why in ``model.info["selection"]``.
        sample_time: The model's step in seconds; by default that of the coarsest log.
        seed: The same seed gives the same model.
        progress: A callback ``(text, fraction)``, True for a bar on a terminal, or False.
        workers: For ``"auto"``, a number of processes or a Dask address; by default every core.
        **options: Fields of the kind's class in ``identify.options``, such as ``order`` or
            ``latent_size``. ``preset="paper"`` starts from the paper's architecture.

    A linear Koopman model is reduced until it is minimal, so it can have fewer states than
    ``latent_size``. ``model.info`` records how the model was made.
    """
    settings = check_options(kind, options)
    seed = whole_number(seed, "seed", least=0)
    logs = as_logs(logs)
    if sample_time is None:
        sample_time = settings.fit_sample_time or max(log.sample_time for log in logs)
    sample_time = positive_number(sample_time, "sample_time")
    fit_sample_time = settings.fit_sample_time or sample_time
    if whole_ratio(sample_time, fit_sample_time) is None:
        raise ValueError(
            f"sample_time {sample_time:g} s is not a whole multiple of "
            f"fit_sample_time {fit_sample_time:g} s"
        )

    data = Dataset.from_logs(logs, fit_sample_time)
    with reporting(progress) as report:
        if kind == "auto":
            from dmpc_koopman.identify.selection import fit_auto

            model = fit_auto(data, settings, seed, report, workers)
        else:
            model = fit(kind, data, settings, seed, report).model
        model = model.resample(sample_time)
        if model.kind == "koopman-linear":
            model = minimal(model)
        if settings.past and model.window_encoder is None:
            rescaled = sample_time != fit_sample_time
            coarse = Dataset.from_logs(logs, sample_time, like=model) if rescaled else data
            model = with_window_encoder(model, coarse, settings.past)
        report(f"Identified {model.kind}", 1.0)
    if progress is True and "selection" in model.info:
        print(model.info["selection"], file=sys.stderr)
    return model.noting(logs=[{"name": log.name, "samples": len(log)} for log in data.logs])
