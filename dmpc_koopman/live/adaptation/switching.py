"""Asking a running controller to take another model, or to go back to the one before."""

from hashlib import sha256
from pathlib import Path

from dmpc_koopman._common import replacing
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.models.model import Model, load_model

_REQUEST, _PREVIOUS = "switch", "previous.npz"


def model_file(source: LiveStudy) -> Path:
    if source.live.model is None:
        raise ValueError("live.model: this key is missing; name a model file, as identify saves it")
    return source.live.model


def switch(source: LiveStudy, new: Path | None) -> Path:
    """Make ``new``, or else the previous model, the study's. Returns where the old one is kept."""
    present, previous = model_file(source), source.home / _PREVIOUS
    if new is None and not previous.exists():
        raise ValueError("no model has been switched, so there is none to go back to")
    Controller(load_model(new or previous), source.study)  # which checks that it fits
    content, old = (new or previous).read_bytes(), present.read_bytes()
    if content == old:
        raise ValueError(f"{new or previous} is the model in use")
    kept = source.home / "models" / f"{sha256(old).hexdigest()[:12]}.npz"
    request = sha256(content).hexdigest().encode()
    for path, data in (
        (kept, old),
        (previous, old),
        (present, content),
        (source.home / _REQUEST, request),
    ):
        with replacing(path) as scratch:
            scratch.write_bytes(data)
    return kept


def requested(source: LiveStudy) -> Model | None:
    """The model that a person has switched to, once. Overwriting its file alone does nothing."""
    request = source.home / _REQUEST
    if not request.exists():
        return None
    wanted = request.read_text()
    request.unlink()
    if sha256(model_file(source).read_bytes()).hexdigest() != wanted:
        raise ValueError(f"{model_file(source)} has changed since")
    return load_model(model_file(source))
