"""The findings that only a study can make: what its test data and its limits leave untested."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from dmpc_koopman.data.log import Log
from dmpc_koopman.models.evidence import Finding
from dmpc_koopman.models.model import Model
from dmpc_koopman.study.file.loading import Study

_HARDLY = 0.1  # of the range in training
_SMALL_PART = 0.25  # of the range from min to max


def with_untested(model: Model, study: Study, train: list[Log], test: list[Log]) -> Model:
    """The model with this study's findings, in place of those from any earlier study.

    A model without evidence keeps them in ``info``.
    """
    found = list(_still_in_test(model.inputs, train, test))
    if model.evidence is None:
        return model.noting(untested=[list(finding) for finding in found])
    kept = [finding for finding in model.evidence.findings if finding.cause != "untested"]
    findings = [*kept, *found, *_narrow_in_training(model, study)]
    return replace(model, evidence=replace(model.evidence, findings=findings))


def findings_of(model: Model) -> Sequence[Finding]:
    if model.evidence:
        return model.evidence.findings
    return [Finding(c, tuple(names), text) for c, names, text in model.info.get("untested", ())]


def _still_in_test(inputs: Sequence[str], train: list[Log], test: list[Log]) -> Iterator[Finding]:
    for name in inputs if test else ():
        tested, trained = (max(_span(log, name) for log in logs) for logs in (test, train))
        if tested <= _HARDLY * trained:
            text = (
                f"{name} {'hardly' if tested else 'never'} moves in the test data, so its effect "
                "is untested; test on a log in which it moves"
            )
            yield Finding("untested", (name,), text)


def _narrow_in_training(model: Model, study: Study) -> Iterator[Finding]:
    scaler = model.input_scaler
    for name, low, high in zip(model.inputs, scaler.low, scaler.high, strict=True):
        spec = study.inputs.get(name)
        if spec is None or spec.pinned is not None:
            continue
        least, most = spec.widest
        if min(high, most) - max(low, least) < _SMALL_PART * (most - least) < np.inf:
            text = (
                f"{name} was logged only from {low:.4g} to {high:.4g}, but may move from "
                f"{least:g} to {most:g}, so its effect is untested over most of that range; log "
                "larger steps, or narrow its min and max"
            )
            yield Finding("untested", (name,), text)


def _span(log: Log, name: str) -> float:
    values = log.u[:, log.inputs.index(name)]
    values = values[np.isfinite(values)]
    return float(np.ptp(values)) if len(values) else 0.0
