"""A model and a study as a folder of C that builds by itself."""

import logging
import re
from math import isinf, isnan
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from dmpc_koopman._common import PathLike, replacing
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.control.economics.safeguards import safeguarded
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.embedded.arrays import Arrays
from dmpc_koopman.embedded.daqp import daqp_files
from dmpc_koopman.embedded.generated import c_source
from dmpc_koopman.embedded.mathematics import Mathematics
from dmpc_koopman.embedded.quantities import Quantity
from dmpc_koopman.embedded.refusals import refuse_too_large, refuse_unsupported
from dmpc_koopman.embedded.stage import Stage
from dmpc_koopman.export.c_code import check_name, in_comment
from dmpc_koopman.models.model import Model, require_inputs
from dmpc_koopman.problem.derived import Derived
from dmpc_koopman.problem.specification import Problem

_SOURCES = Path(__file__).parent / "c"


def export_controller(
    model: Model,
    study: Problem,
    folder: PathLike = ".",
    *,
    name: str = "mpc",
    daqp: PathLike | None = None,
) -> list[Path]:
    """Write ``Controller(model, study)`` as C99, and return the files' paths.

    In the folder, ``make lib<name>.so`` builds it, and ``<name>.h`` describes it. What the study
    uses and the C code cannot do raises a ``ValueError`` that names the key.

    Args:
        name: The prefix of the files and of the C functions.
        daqp: The source distribution of the solver DAQP, or a folder with its files. By default
            pip fetches it once, into the user's cache.
    """
    check_name(name)
    if name.lower().startswith(("daqp", "casadi")):
        raise ValueError(f"the name {name!r} would clash with a library's own; choose another")
    require_inputs(model.inputs, "a controller")
    refuse_unsupported(model, study)
    terms = safeguarded(study, OffsetFreeModel(model, study))
    inputs = [name for name in model.inputs if name in study.inputs]
    stage = Stage(terms, inputs, [*model.outputs, *study.derived])
    refuse_too_large(study, len(stage.limits))
    texts = _texts(_after_a_step(model, study), study, stage, name)
    files = {file: text.encode() for file, text in texts.items()}
    _refuse_to_replace(Path(folder), files)
    files |= {f"daqp/{file}": content for file, content in daqp_files(daqp).items()}
    for file, content in files.items():
        with replacing(Path(folder, file)) as scratch:
            scratch.write_bytes(content)
    return [Path(folder, file) for file in files]


def _refuse_to_replace(folder: Path, files: dict[str, bytes]) -> None:
    """Only a folder that holds an earlier export may have files of these names."""
    makefile, mark = folder / "Makefile", files["Makefile"].splitlines()[0]
    if makefile.exists() and makefile.read_bytes().startswith(mark):
        return
    if taken := [folder / file for file in files if (folder / file).exists()]:
        raise ValueError(f"{taken[0]} is not from a controller's export; choose another folder")


def _after_a_step(model: Model, study: Problem) -> Controller:
    """A step from the middle of the training range, whose outcome is of no interest."""
    controller, log = Controller(model, study, solver="daqp"), logging.getLogger("dmpc_koopman")
    was_disabled, log.disabled = log.disabled, True
    try:
        controller.step(model.output_scaler.mean, disturbances=[np.nan] * len(study.disturbances))
    finally:
        log.disabled = was_disabled
    return controller


def _texts(controller: Controller, problem: Problem, stage: Stage, name: str) -> dict[str, str]:
    tables, model = Arrays(controller, problem, stage), controller.model
    functions = [*Mathematics(controller).functions(), *stage.functions()]
    mathematics, signatures = c_source(functions, name)
    units = {signal: spec.unit for signal, spec in problem.named.items() if spec.unit}
    units = {**model.units, **units}

    def listed(signals: list[str]) -> str:
        return in_comment(", ".join(f"{n} [{units[n]}]" if units.get(n) else n for n in signals))

    templates = jinja2.Environment(
        trim_blocks=True, keep_trailing_newline=True, undefined=jinja2.StrictUndefined
    )
    templates.filters |= {"c": _literal, "listed": listed, "described": _described}
    values = {
        "name": name,
        "outputs": model.outputs,
        "inputs": controller.inputs,
        "disturbances": controller.disturbances,
        "derived": [_formula(*signal) for signal in problem.derived.items()],
        "horizon": problem.control.horizon,
        "sample_time": model.sample_time,
        "quantities": tables.quantities,
        "constants": tables.constants(),
        "tables": {key.replace(" ", f" {name}_"): rows for key, rows in tables.arrays().items()},
        "signatures": signatures,
    }
    texts = {f"{name}_math.c": mathematics}
    for path in sorted(_SOURCES.iterdir()):
        text = _prefixed(path.read_text(encoding="utf-8"), name)
        text = templates.from_string(text).render(values) if path.suffix == ".j2" else text
        texts[_prefixed(path.name.removesuffix(".j2"), name)] = text
    return texts


def _prefixed(text: str, name: str) -> str:
    text = re.sub(r"\bMPC_", f"{name.upper()}_", text)
    return re.sub(r"\bmpc(?=_|\.[ch])", name, text)


def _formula(name: str, spec: Derived) -> str:
    return in_comment(f"{name} = {spec.formula()}".replace("−", "-"))


def _described(quantity: Quantity) -> str:
    value = f"{quantity.values[0]:g}" if len(quantity.values) == 1 else "a schedule"
    words = (word for word in quantity.key.split() if not word[-1].isdigit())
    return in_comment(f"{' '.join(words)} of {quantity.signal}, at first {value}")


def _literal(value: Any) -> str:
    if isinstance(value, tuple):
        return f"{{{', '.join(map(_literal, value))}}}"
    if not isinstance(value, float):
        return str(int(value))
    if isinf(value):
        return "INFINITY" if value > 0 else "-INFINITY"
    return "NAN" if isnan(value) else repr(float(value))
