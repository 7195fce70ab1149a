"""Models from parts that were identified elsewhere."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dmpc_koopman._arrays import Values, as_vector, in_order, labelled
from dmpc_koopman._common import Array
from dmpc_koopman.export.realisation import (
    Realisation,
    dead_time,
    minimal_realisation,
    resting_states,
)
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network
from dmpc_koopman.models.scaler import Scaler


def build_model(
    A: Any,
    B: Any = None,
    *,
    sample_time: float,
    C: Any = None,
    decoder: Any = None,
    encoder: Any = None,
    input_scaler: Any = None,
    output_scaler: Any = None,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
) -> Model:
    """Assemble a Koopman model from parts that were trained elsewhere.

        z₀ = encoder(y₀)        z⁺ = A z + B u        y = C z  or  y = decoder(z)

    A, B and C are matrices, or affine torch modules such as ``nn.Linear``, whose biases are kept.
    Leave out B for a system without inputs. If B or C is a DataFrame, the columns of B and the
    rows of C are matched to the signals by name. Labelled states are put in the order of A's
    columns, which an encoder or decoder must use.

    Args:
        sample_time: The model's step in seconds.
        decoder: A torch module, method, function or matrix, to give instead of C.
        encoder: Takes the same forms. Without an encoder, the model starts from the smallest
            state that C maps to y₀.
        input_scaler: A fitted affine scikit-learn scaler, if the parts work on scaled inputs.
            One that was fitted to a DataFrame is matched to the signals by name.
        output_scaler: The same for the outputs.
        inputs: The inputs' names, in the order that the parts use. By default they are the
            scaler's column names, or else u1, u2, ...
        outputs: The same for the outputs, with y1, y2, ...
        units: The unit of each signal, by name.
    """
    if (C is None) == (decoder is None):
        raise ValueError("give either C or a decoder")
    inputs, outputs = list(inputs), list(outputs)
    if B is None:
        if inputs or input_scaler is not None:
            raise ValueError("a model without B has no inputs; drop inputs and input_scaler")
        B = np.empty((_state_count(A, C if decoder is None else decoder), 0))
    A, B, C = _with_states_in_order(A, B, C)
    if hasattr(B, "columns") and (names := inputs or _columns(input_scaler)):
        B = in_order(B.reset_index(drop=True), names, "B", rename=True)
    if hasattr(C, "columns") and (names := outputs or _columns(output_scaler)):
        C = in_order(C.T.reset_index(drop=True), names, "C", rename=True).T
    B, input_bias = _affine(B, "B", len(inputs) or _width(B) or len(_columns(input_scaler)))
    A, state_bias = _affine(A, "A", _width(A) or len(B))
    if A.shape != (len(B), len(B)):
        states = f"the {len(B)} rows of B" if B.size else f"{len(B)} states"
        raise ValueError(f"A has shape {A.shape}, but {states} need a square one")
    readout = _network(C if decoder is None else decoder, len(A))
    if readout.input_size != len(A):
        raise ValueError(f"C has {readout.input_size} columns, but A has {len(A)} states")
    if encoder is None:
        if not readout.is_affine:
            raise ValueError("a nonlinear decoder needs an encoder to start from")
        offset, matrix = readout.linearise(np.zeros(len(A)))
        start = Network.affine(np.linalg.pinv(matrix), -np.linalg.pinv(matrix) @ offset)
    else:
        start = _network(encoder, readout.output_size)
    m, p = B.shape[1], readout.output_size
    scaled_inputs = _scaler(input_scaler, m, inputs, outputs, "input")
    scaled_outputs = _scaler(output_scaler, p, outputs, inputs, "output")
    own_inputs, own_outputs = _columns(input_scaler), _columns(output_scaler)
    if set(inputs or own_inputs) & set(outputs or own_outputs):  # names must differ
        own_inputs = own_outputs = []
    return Model(
        kind="imported",
        A=A,
        B=B,
        drift=state_bias + input_bias,
        encoder=start,
        decoder=readout,
        sample_time=float(sample_time),
        inputs=_names(inputs or own_inputs, "u", m),
        outputs=_names(outputs or own_outputs, "y", p),
        input_scaler=scaled_inputs,
        output_scaler=scaled_outputs,
        units=dict(units or {}),
    )


def _with_states_in_order(A: Any, B: Any, C: Any) -> tuple[Any, Any, Any]:
    """DataFrames whose labels name the states, in the order of the columns of A."""
    parts = {"A": A, "B": B, "C": C}
    states: list[str] = []
    for name, axis in (("A", 1), ("A", 0), ("B", 0), ("C", 1)):
        if not hasattr(part := parts[name], "columns"):
            continue
        places = type(part)([range(part.shape[axis])], columns=part.axes[axis])
        if not (labels := [label for label, _ in labelled(places) or ()]):
            continue
        if not states:
            states = labels
        elif labels != states:
            side = f"{name}'s {('index', 'header')[axis]}"
            order = in_order(places, states, side, rename=True).ravel().astype(int)
            if (np.diff(order) < 0).any() and not labelled(A):
                raise ValueError("the states are labelled in different orders; label A's columns")
            parts[name] = part.take(order, axis=axis)
    return parts["A"], parts["B"], parts["C"]


def from_system(
    system: Any,
    *,
    sample_time: float | None = None,
    u0: Values | None = None,
    y0: Values | None = None,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    units: Mapping[str, str] | None = None,
) -> Model:
    """A model from a python-control system or a SIPPY result.

    A transfer matrix gets a minimal realisation. A state-space system keeps its states.

    Args:
        sample_time: Needed for a continuous system, which is discretised with a zero-order hold.
            A discrete system is resampled to it.
        u0: The inputs at the operating point, if the system works on deviations from one. SIPPY
            does not keep the values that its ``centering`` removed, so give them here.
        y0: The outputs at that operating point.
    """
    import control

    system = getattr(system, "G", system)  # SIPPY's results hold a python-control system
    if not isinstance(system, control.StateSpace | control.TransferFunction):
        raise ValueError(
            f"expected a python-control system or a SIPPY result, not {type(system).__name__}"
        )
    given, system = system, _state_space(system)
    if np.any(system.D):
        raise ValueError(
            "the system has direct feedthrough (D ≠ 0), but here y is measured before u acts; "
            "identify it without D, or delay its inputs by one sample"
        )
    timed = system.dt is not True and bool(system.dt)
    if not timed and sample_time is None:
        raise ValueError("the system is continuous, or has no step of its own; give sample_time")
    step: Any = system.dt if timed else sample_time

    inputs = _signal_names(inputs, system.input_labels, "u", "inputs")
    outputs = _signal_names(outputs, system.output_labels, "y", "outputs")
    offsets = _offset(u0, inputs, "u0"), _offset(y0, outputs, "y0")

    def imported(realised: Any) -> Model:
        sampled = realised.sample(step) if realised.isctime(strict=True) else realised
        return build_model(
            sampled.A,
            sampled.B,
            C=sampled.C,
            sample_time=step,
            input_scaler=offsets[0],
            output_scaler=offsets[1],
            inputs=inputs,
            outputs=outputs,
            units=units,
        ).resample(sample_time or step)

    model = imported(system)
    if isinstance(given, control.StateSpace):
        return model
    least = minimal_realisation(given)
    if len(least.A) < model.latent_size:
        # With this note, a controller state that was saved on the unreduced model still loads.
        unreduced = {"diagonal": model.A.diagonal().tolist(), "C": system.C.tolist()}
        reduced = imported(control.ss(*least, system.D, system.dt))
        return _starting_at_rest(reduced, least.C).noting(unreduced=unreduced)
    delayed = any(dead_time(given[place]) for place in np.ndindex(system.D.shape))
    return _starting_at_rest(model, system.C) if delayed else model


def _starting_at_rest(model: Model, C: Array) -> Model:
    """The smallest state that shows y₀ would leave the dead times empty, so y would drop."""
    return replace(model, encoder=Network.affine(resting_states(Realisation(model.A, model.B, C))))


def _state_space(system: Any) -> Any:
    """python-control realises several channels at once only with Slycot, so do each alone."""
    import control

    if isinstance(system, control.StateSpace):
        return system
    p, m = system.noutputs, system.ninputs
    channels = control.append(*(control.ss(system[i, j]) for i in range(p) for j in range(m)))
    spread, gather = np.tile(np.eye(m), (p, 1)), np.kron(np.eye(p), np.ones(m))
    matrices = channels.A, channels.B @ spread, gather @ channels.C, gather @ channels.D @ spread
    return control.ss(
        *matrices, system.dt, inputs=system.input_labels, outputs=system.output_labels
    )


def _signal_names(given: Sequence[str], labels: list[str], letter: str, role: str) -> list[str]:
    """Names may replace the system's labels, but not change places with them."""
    if any(name != label and name in labels for name, label in zip(given, labels, strict=False)):
        raise ValueError(f"the system's {role} are {', '.join(labels)}; give {role} in that order")
    placeholders = not labels or labels[0].endswith("[0]")  # python-control's own
    return _names(given or ([] if placeholders else labels), letter, len(labels))


def _offset(values: Values | None, names: Sequence[str], argument: str) -> Scaler | None:
    return None if values is None else _unbounded(as_vector(values, names, argument), 1.0)


def _unbounded(mean: Array, scale: Array | float) -> Scaler:
    return Scaler(*np.broadcast_arrays(mean, scale, -np.inf, np.inf))


def _names(given: Sequence[str], letter: str, count: int) -> list[str]:
    return list(given) or [f"{letter}{i + 1}" for i in range(count)]


def _matrix(values: Any) -> Array:
    values = values.detach().cpu().numpy() if hasattr(values, "detach") else values
    return np.atleast_2d(np.asarray(values, dtype=float))


def _network(part: Any, input_size: int) -> Network:
    if not callable(part):
        return Network.affine(_matrix(part))
    from dmpc_koopman.export.torch_graph import torch_to_network

    return torch_to_network(part, input_size)


def _width(part: Any) -> int:
    """The input size of a module's first linear layer, or 0 if it has none."""
    sizes = (getattr(layer, "in_features", 0) for layer in getattr(part, "modules", list)())
    return next(filter(None, sizes), 0)


def _state_count(A: Any, readout: Any) -> int:
    """The number of states of a model without B, from A or else from what reads the states."""
    for part in (A, readout):
        if count := _width(part) if callable(part) else _matrix(part).shape[1]:
            return count
    raise ValueError("the size of the module A is unclear; give its matrix")


def _affine(part: Any, name: str, input_size: int) -> tuple[Array, Array]:
    """The matrix and bias of a matrix or of an affine module."""
    if callable(part) and not input_size:
        raise ValueError(f"the size of the module {name} is unclear; give inputs, or its matrix")
    network = _network(part, input_size)
    if not network.is_affine:
        raise ValueError(f"{name} must be a matrix or an affine module, and this one is not linear")
    bias, matrix = network.linearise(np.zeros(network.input_size))
    return matrix, bias


def _columns(fitted: Any) -> list[str]:
    """The column names of the DataFrame that a scaler was fitted to, if it was."""
    return [str(name) for name in getattr(fitted, "feature_names_in_", ())]


def _scaler(fitted: Any, size: int, names: list[str], others: list[str], role: str) -> Scaler:
    """Read off any affine scaler by what it does, and check that it is one.

    ``names`` are those given for the scaler's own signals, and ``others`` those of the other role.
    """
    if fitted is None or isinstance(fitted, Scaler):
        return fitted or _unbounded(np.zeros(size), 1.0)
    known: Any = getattr(fitted, "n_features_in_", None)
    order = _order(_columns(fitted), names, others, role)
    if order is None and known != size:
        raise ValueError(f"{role}_scaler must be a scaler fitted to {size} signals, not to {known}")
    mean, scale = _shift_and_scale(fitted, known, role)
    limits = getattr(fitted, "data_min_", -np.inf), getattr(fitted, "data_max_", np.inf)
    arrays = np.broadcast_arrays(mean, scale, *limits)
    return Scaler(*(array if order is None else array[order] for array in arrays))


def _shift_and_scale(fitted: Any, size: int, role: str) -> tuple[Array, Array]:
    """Both directions are checked in scaled units, where a large mean hides nothing."""
    fault = ValueError(f"{role}_scaler must scale and shift each signal, as StandardScaler does")
    if not hasattr(fitted, "inverse_transform"):
        raise fault
    probes = np.vstack([np.zeros(size), np.ones(size), np.random.default_rng(0).random((4, size))])
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # of missing names
        physical = np.asarray(fitted.inverse_transform(probes.copy()), dtype=float)
        if physical.shape != probes.shape or not np.isfinite(physical).all():
            raise fault
        mean, scale = physical[0], physical[1] - physical[0]
        errors = [(physical - mean) / scale - probes]
        if hasattr(fitted, "transform"):
            errors.append(np.asarray(fitted.transform(physical.copy()), dtype=float) - probes)
        if not (np.abs(errors) <= 1e-6 + 1e-14 * np.abs(mean / scale)).all():
            raise fault
    return mean, scale


def _order(columns: list[str], names: list[str], others: list[str], role: str) -> list[int] | None:
    """The scaler's column for each signal, or None if they can only be matched by position."""
    if not columns or columns == names:
        return None
    facts = f"{role}_scaler was fitted to {', '.join(columns)}"
    if names and set(names) <= set(columns):
        order = [columns.index(name) for name in names]
        if order != sorted(order):
            warnings.warn(
                f"{facts}, and is matched by name to the {role}s {', '.join(names)}; "
                f"the matrices and modules must use the order of the {role}s",
                stacklevel=4,
            )
        return order
    if set(columns) <= set(others):
        raise ValueError(f"{facts}, which are not {role}s; the two scalers may be swapped")
    if len(names) == len(columns):
        own, given = ([name.strip().casefold() for name in group] for group in (columns, names))
        if any(a != b and a in given for a, b in zip(own, given, strict=True)):
            raise ValueError(f"{facts}, but the {role}s are {', '.join(names)}; use the same names")
        warnings.warn(
            f"{facts}, but the {role}s are {', '.join(names)}, so they are matched by position; "
            "check the order, or use the same names",
            stacklevel=4,
        )
    return None
