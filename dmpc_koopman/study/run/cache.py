"""Models kept from earlier runs, found by what they were made from."""

import hashlib
import json
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from time import perf_counter

from dmpc_koopman import __version__
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.evidence.cautions import cautions
from dmpc_koopman.identify.options import check_options
from dmpc_koopman.models.evidence import ModelWarning
from dmpc_koopman.models.model import Model, load_model
from dmpc_koopman.study.file.schema import ModelSpec, StudyTables
from dmpc_koopman.study.run.sources import study_logs, study_model


def cache_path(folder: Path, study: StudyTables, name: str, repeat: int, train: list[Log]) -> Path:
    """It depends on the samples and on the model's settings, and on nothing else in the study."""
    spec, digest = study.models[name], hashlib.sha256()
    settings = [
        __version__,
        spec.kind,
        spec.seed + repeat,
        asdict(check_options(spec.kind, spec.options)),
        study.known,
        study.control.sample_time,
        [signal.unit for signal in study.named.values()],
        [(log.sample_time, log.inputs, log.outputs, log.units, len(log)) for log in train],
    ]
    digest.update(json.dumps(settings).encode())
    for log in train:
        digest.update(log.u.data)
        digest.update(log.y.data)
    return folder / f"{digest.hexdigest()[:24]}.npz"


def cached(path: Path) -> Model | None:
    with suppress(OSError, ValueError):  # a missing or damaged one is simply made again
        return load_model(path)
    return None


def reused_or_trained(study: StudyTables, name: str, folders: Sequence[Path]) -> Model:
    """From the cache of one of these folders or of a folder in them, or else kept in the first."""
    train = study_logs(study)[0]
    if not folders:
        return study_model(study, name, train, progress=True)
    path = cache_path(Path(".cache"), study, name, 0, train)
    for folder in folders:
        for place in (folder / path, *folder.glob(f"*/{path.as_posix()}")):
            if model := cached(place):
                _warn_as_training_did(model, study.models[name])
                return model
    start = perf_counter()
    model = study_model(study, name, train, progress=True)
    with suppress(OSError):  # in a folder that cannot be written, it is trained again next time
        model.noting(seconds=perf_counter() - start).save(folders[0] / path)
    return model


def _warn_as_training_did(model: Model, spec: ModelSpec) -> None:
    findings = [finding.text for finding in model.evidence.findings] if model.evidence else []
    for text in (*findings, *cautions(model, check_options(spec.kind, spec.options))):
        warnings.warn(text, ModelWarning, stacklevel=4)
