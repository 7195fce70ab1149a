"""From logs to models."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from dmpc_koopman._common import whole_ratio
from dmpc_koopman._parallel import Workers
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.knowledge import check_known
from dmpc_koopman.identify.options import check_options, positive_number, whole_number
from dmpc_koopman.identify.preparation.dataset import as_logs
from dmpc_koopman.identify.progress import Report, reporting
from dmpc_koopman.models.evidence import ModelWarning
from dmpc_koopman.models.model import Model

__all__ = ["identify"]


def identify(
    logs: Log | Sequence[Log],
    kind: str = "auto",
    *,
    sample_time: float | None = None,
    known: Mapping[str, Mapping[str, Any]] | None = None,
    seed: int = 0,
    progress: Report | bool = True,
    workers: Workers = None,
    **options: Any,
) -> Model:
    """Fit a model to one or several logs of the same signals.

    Missing outputs are skipped, and no prediction crosses a missing input or the end of a log.

    Args:
        logs: The training data, with or without inputs. Validation data is taken from it too.
        kind: ``"pem"``, ``"n4sid"``, ``"edmd"``, ``"koopman-linear"``, ``"koopman-nonlinear"``
            or ``"koopman-bilinear"``. ``"auto"`` picks among them by validation error, and says
            why in ``model.info["selection"]``.
        sample_time: The model's step in seconds; by default that of the coarsest log.
        known: What is known of each output, such as ``{"level": {"integrating": True,
            "no_effect": ["heater"], "gain": {"pump": "positive"}, "dead_time": {"pump": 30}}}``.
        seed: The same seed gives the same model.
        progress: A callback ``(text, fraction)``, True for a bar on a terminal, or False.
        workers: A number of processes or a Dask address; by default every core.
        **options: Fields of the kind's class in ``identify.options``, such as ``order`` or
            ``latent_size``. ``preset="paper"`` starts from the paper's recipe, ``grade=False``
            skips the grading, and ``lifting=`` gives ``edmd`` your own observables.

    A linear Koopman model is reduced until it is minimal, so it can have fewer states than
    ``latent_size``. ``model.info`` records how the model was made, and ``step_responses`` shows
    how far each effect is known. What the logs cannot tell draws a ``ModelWarning``.
    """
    from dmpc_koopman.identify.evidence.cautions import cautions
    from dmpc_koopman.identify.pipeline import identified  # SciPy is slow to import

    settings = check_options(kind, options)
    seed = whole_number(seed, "seed", least=0)
    logs = as_logs(logs)
    facts = check_known(known, logs[0].inputs, logs[0].outputs)
    if not logs[0].inputs and kind == "pem":
        raise ValueError("pem needs inputs, and the logs have none; try auto")
    if any(fact.shapes_dynamics for fact in facts.values()):
        if not logs[0].inputs:
            raise ValueError("known: logs without inputs take only nonnegative; see also stable")
        if not (settings.grade or kind in ("pem", "auto")):
            raise ValueError(f"without grading, {kind} cannot be checked against what is known")
    if sample_time is None:
        sample_time = settings.fit_sample_time or max(log.sample_time for log in logs)
    sample_time = positive_number(sample_time, "sample_time")
    fit_sample_time = settings.fit_sample_time or sample_time
    if whole_ratio(sample_time, fit_sample_time) is None:
        raise ValueError(
            f"sample_time {sample_time:g} s is not a whole multiple of "
            f"fit_sample_time {fit_sample_time:g} s"
        )

    with reporting(progress) as report:
        model = identified(logs, kind, settings, facts, sample_time, seed, report, workers)
    if progress is True and "selection" in model.info:
        print(model.info["selection"], file=sys.stderr)
    findings = model.evidence.findings if model.evidence else ()
    for text in (*(finding.text for finding in findings), *cautions(model, settings)):
        warnings.warn(text, ModelWarning, stacklevel=2)
    return model
