"""A linear model in physical units, for MATLAB and python-control."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.models.model import Model

CONSTANT = "constant"


class Physical(NamedTuple):
    """z⁺ = A z + B u + state_offset and y = C z + output_offset, with the scaling folded in."""

    A: Array
    B: Array
    C: Array
    state_offset: Array
    output_offset: Array

    @classmethod
    def of(cls, model: Model) -> "Physical":
        if not model.is_linear:
            raise ValueError(f"this {model.kind} model is not linear; export it to casadi or c")
        z, u = np.zeros(model.latent_size), np.zeros(len(model.inputs))
        y, C = model.decode_jacobian(z)
        return cls(*model.step_jacobians(z, u), C, model.step(z, u), y)


def to_control(model: Model) -> Any:
    """A linear model as a python-control ``StateSpace`` in physical units.

    The offsets enter through a last input, "constant", which must be held at 1. Without it,
    ``system[:, :-1]`` is the system in deviations. Start from ``model.encode(y0)``.
    """
    import control

    matrices, keywords = _system(model)
    return control.ss(*matrices, **keywords)


def control_script(model: Model) -> str:
    """A Python file that builds ``to_control(model)`` with python-control alone."""
    arrays, values = _system(model)
    matrices = "".join(f"    {matrix.tolist()},\n" for matrix in arrays)
    keywords = "".join(f"    {key}={value!a},\n" for key, value in values.items())
    return (
        f'"""A linear model in physical units. Hold the last input, "{CONSTANT}", at 1."""\n\n'
        f"import control\n\nsystem = control.ss(\n{matrices}{keywords})\n"
    )


def write_mat(model: Model, path: Path) -> None:
    from scipy.io import savemat

    linear = Physical.of(model)
    content: dict[str, Any] = {**linear._asdict(), "Ts": model.sample_time}
    content["D"] = np.zeros((len(model.outputs), len(model.inputs)))
    for role, names, scaler in (
        ("input", model.inputs, model.input_scaler),
        ("output", model.outputs, model.output_scaler),
    ):
        content[f"{role}_names"] = np.array(names, dtype=object)
        content[f"{role}_units"] = np.array([model.units.get(n, "") for n in names], dtype=object)
        content |= {f"{role}_{part}": values for part, values in vars(scaler).items()}
    if model.encoder.is_affine:
        z, E = model.encoder.linearise(
            model.output_scaler.standardise(np.zeros(len(model.outputs)))
        )
        content |= {"E": E / model.output_scaler.scale, "encoder_offset": z}
    savemat(path, content, oned_as="column")


def _system(model: Model) -> tuple[list[Array], dict[str, Any]]:
    """The arguments of ``control.ss``, which allows no dot in a name."""
    A, B, C, state_offset, output_offset = Physical.of(model)
    D = np.column_stack([np.zeros((len(C), B.shape[1])), output_offset])
    inputs, outputs = (
        [n.replace(".", "_") for n in names] for names in (model.inputs, model.outputs)
    )
    keywords = {"dt": model.sample_time, "inputs": [*inputs, CONSTANT], "outputs": outputs}
    return [A, np.column_stack([B, state_offset]), C, D], keywords
