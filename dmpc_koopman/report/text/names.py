"""What the report calls models, plants and signals."""

from collections.abc import Iterable

from dmpc_koopman.models.model import same_model
from dmpc_koopman.simulation.scenario import LOGGED, PERFECT
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.results import Results

_KINDS = {
    "pem": "Prediction-error",
    "n4sid": "N4SID",
    "koopman-linear": "Linear Koopman",
    "koopman-nonlinear": "Nonlinear Koopman",
    "koopman-bilinear": "Bilinear Koopman",
    "edmd": "EDMD",
}


def model_label(results: Results, name: str) -> str:
    """The study's label, or else the kind, with the name if that alone would be ambiguous."""
    if name == PERFECT:
        return "Perfect model"
    if name == LOGGED and results.replayed:
        return "Logged operation"
    if baseline := results.study.baselines.get(name):
        return baseline.label or _baseline_label(results, name)
    if label := results.study.models[name].label:
        return label
    kind = results.models[name].model.kind
    alone = [m.model.kind for m in results.models.values()].count(kind) == 1
    return _KINDS.get(kind, kind) + ("" if alone else f" ({name})")


def distinct_labels(results: Results, names: Iterable[str]) -> dict[str, str]:
    """The labels of what is to be drawn. One model under several names gets a joint label."""
    groups: dict[str, list[str]] = {}
    for name in names:
        first = next((other for other in groups if _twins(results, name, other)), name)
        groups.setdefault(first, []).append(model_label(results, name))
    return {name: " = ".join(labels) for name, labels in groups.items()}


def _twins(results: Results, *names: str) -> bool:
    models = [results.models[name].model for name in names if name in results.models]
    return len(models) == 2 and same_model(*models)


def _baseline_label(results: Results, name: str) -> str:
    loops = [
        loop for inner in results.study.baselines[name].inputs.values() for loop in inner.chain()
    ]
    kinds = {loop.kind for loop in loops}
    pid = "PID control" if any(loop.derivative_time for loop in loops) else "PI control"
    kind = pid if "pid" in kinds else "On/off control" if "on-off" in kinds else "Fixed inputs"
    return kind + ("" if len(results.study.baselines) == 1 else f" ({name})")


def plant_label(results: Results, name: str) -> str:
    if name in results.models:
        return f"{model_label(results, name)} model as the plant"
    spec = results.study.plants.get(name)
    return (spec and spec.label) or f"Equations of the {name.replace('_', ' ')} as the plant"


def with_unit(study: Study, name: str) -> str:
    unit = study.tables[name].unit
    return f"{name} ({unit})" if unit else name


def signal_name(study: Study, name: str) -> str:
    label = study.tables[name].label
    return f"{label}, {name}" if label and label != name else name


def signal_title(study: Study, name: str) -> str:
    return signal_name(study, name) + with_unit(study, name).removeprefix(name)
