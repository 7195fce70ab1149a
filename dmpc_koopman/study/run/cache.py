"""Models kept from earlier runs, found by what they were made from."""

import hashlib
import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path

from dmpc_koopman import __version__
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.options import check_options
from dmpc_koopman.models.model import Model, load_model
from dmpc_koopman.study.file.loading import Study


def cache_path(folder: Path, study: Study, name: str, repeat: int, train: list[Log]) -> Path:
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
