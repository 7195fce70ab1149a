"""Naming each finding once, however many models share it and wherever they were trained."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from dmpc_koopman.models.evidence import Finding, ModelWarning


@contextmanager
def without_model_warnings() -> Iterator[None]:
    """For a caller that names the findings itself."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        yield


def distinct(findings: Mapping[str, Sequence[Finding]]) -> list[str]:
    """The texts of these models' findings. One that some models lack names those that have it."""
    owners: dict[str, list[str]] = {}
    for name, found in findings.items():
        for finding in found:
            owners.setdefault(finding.text, []).append(name)
    return [
        text if len(names) == len(findings) else f"{text} (models: {', '.join(names)})"
        for text, names in owners.items()
    ]
