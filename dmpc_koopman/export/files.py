"""A model as files for other tools."""

from collections.abc import Callable
from functools import partial
from pathlib import Path

import casadi as ca

from dmpc_koopman._common import PathLike, replacing, suggestion
from dmpc_koopman.export.c_code import c_sources, check_name
from dmpc_koopman.export.functions import to_casadi
from dmpc_koopman.export.linear import Physical, control_script, write_mat
from dmpc_koopman.models.model import Model

TARGETS = ("casadi", "c", "mat", "control")


def export_model(
    model: Model, to: str, folder: PathLike = ".", *, name: str = "model"
) -> list[Path]:
    """Write files that work without this package, and return their paths.

    Args:
        to: "casadi" for ``<name>_encode.casadi`` and its siblings, "c" for ``<name>.c`` and
            ``<name>.h``; for a linear model also "mat" for ``<name>.mat``, and "control" for
            ``<name>_control.py``.
        name: The prefix of the files and of the C functions.
    """
    if to not in TARGETS:
        raise ValueError(f"cannot export to {to!r}; {suggestion(to, TARGETS)}")
    check_name(name)
    writers = _writers(model, to, name)
    for file, write in writers.items():
        with replacing(Path(folder, file)) as scratch:
            write(scratch)
    return [Path(folder, file) for file in writers]


def _writers(model: Model, to: str, name: str) -> dict[str, Callable[[Path], object]]:
    if to == "mat":
        Physical.of(model)  # refuse before a folder is made
        return {f"{name}.mat": partial(write_mat, model)}
    if to == "control":
        return {f"{name}_control.py": _text(control_script(model))}
    functions = {role: f for role, f in vars(to_casadi(model)).items() if f is not None}
    if to == "c":
        source, header = c_sources(model, functions, name)
        return {f"{name}.c": _text(source), f"{name}.h": _text(header)}
    return {f"{name}_{role}.casadi": partial(_save, f) for role, f in functions.items()}


def _text(content: str) -> Callable[[Path], object]:
    return partial(Path.write_text, data=content)


def _save(function: ca.Function, path: Path) -> None:
    function.save(str(path))
