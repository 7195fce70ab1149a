"""From logs to models. Each method imports its libraries only when it is used."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

from dmpc_koopman._common import whole_ratio
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.dataset import Dataset, as_logs
from dmpc_koopman.identify.options import (
    KoopmanOptions,
    N4sidOptions,
    Options,
    check_options,
    positive_number,
    whole_number,
)
from dmpc_koopman.identify.progress import Report, reporting
from dmpc_koopman.models.analysis import minimal
from dmpc_koopman.models.model import Model

__all__ = ["identify"]


def identify(
    logs: Log | Sequence[Log],
    kind: str,
    *,
    sample_time: float | None = None,
    seed: int = 0,
    progress: Report | bool = True,
    **options: Any,
) -> Model:
    """Fit a model to one or several logs of the same signals.

    Missing outputs are skipped, and no prediction crosses a missing input or the end of a log.

    Args:
        logs: The training data. Validation data is taken from it too.
        kind: ``"n4sid"``, ``"koopman-linear"`` or ``"koopman-nonlinear"``.
        sample_time: The model's step in seconds; by default that of the coarsest log.
        seed: The same seed gives the same model.
        progress: A callback ``(text, fraction)``, True for a bar on a terminal, or False.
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
        model = _fit(data, settings, seed, report).resample(sample_time)
        if kind == "koopman-linear":
            model = minimal(model)
        report(f"Identified {kind}", 1.0)
    origin = {
        "seed": seed,
        "options": {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(settings).items()},
        "logs": [{"name": log.name, "samples": len(log)} for log in data.logs],
    }
    return replace(model, info={**origin, **model.info})


def _fit(data: Dataset, settings: Options, seed: int, report: Report) -> Model:
    match settings:
        case N4sidOptions():
            from dmpc_koopman.identify.n4sid import fit_n4sid

            return fit_n4sid(data, settings, report)
        case KoopmanOptions():
            from dmpc_koopman.identify.koopman import fit_koopman

            return fit_koopman(data, settings, seed, report)
    raise TypeError(f"no method takes {type(settings).__name__}")
