"""EDMD's dictionaries: functions of the standardised outputs, as networks."""

from collections.abc import Callable
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.options import EdmdOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.models.network import Network, NetworkBuilder
from dmpc_koopman.models.scaler import Scaler

_DEPENDENT = 1e-10  # of a function's size, that the functions before it leave unexplained


def dictionary_of(data: Dataset, options: EdmdOptions, seed: int) -> Network | None:
    """None if the user's functions are all linear, which is plain DMD."""
    outputs = data.filled[np.isfinite(data.filled).all(axis=1)]
    if options.lifting is not None:
        return _own(options.lifting, outputs, data.output_scaler)
    if options.dictionary == "rbf":
        return _gaussians(outputs, options.centres, seed)
    return _monomials(outputs, options.degree)


def _own(lifting: Callable[..., Any], outputs: Array, scaler: Scaler) -> Network | None:
    """The user's functions of the physical outputs.

    The state holds the outputs and the dynamics have a constant, so functions that repeat those
    or each other are left out. They would only add eigenvalues that mean nothing.
    """
    from dmpc_koopman.export.torch_graph import torch_to_network

    try:
        traced = torch_to_network(lifting, outputs.shape[1])
    except ValueError as error:
        raise ValueError(f"lifting: {error}") from error
    network = Network.affine(np.diag(scaler.scale), scaler.mean).then(traced)
    with np.errstate(all="ignore"):
        values = network(outputs)
    if not np.isfinite(values).all():
        row, function = np.argwhere(~np.isfinite(values))[0]
        raise ValueError(
            f"lifting: result {function} is {values[row, function]} for the logged outputs "
            f"{scaler.restore(outputs[row])}; it must be finite for all of them"
        )
    basis, kept = np.linalg.qr(np.column_stack([np.ones(len(outputs)), outputs])).Q, []
    for function, column in enumerate(values.T):
        new = column - basis @ (column @ basis)
        new -= basis @ (new @ basis)  # a second pass removes the rounding errors of the first
        if np.linalg.norm(new) > _DEPENDENT * np.linalg.norm(column):
            basis = np.column_stack([basis, new / np.linalg.norm(new)])
            kept.append(function)
    if not kept:
        return None
    # Orthonormal combinations span the same functions, whatever their units and offsets.
    added = np.sqrt(len(outputs)) * basis[:, -len(kept) :]
    builder = NetworkBuilder(outputs.shape[1])
    builder.add("concat", 0, builder.add("take", builder.apply(network, 0), index=kept))
    observables = _standardised(builder.build(), outputs)
    return observables.then(Network.affine(np.linalg.lstsq(observables(outputs), added)[0].T))


def _monomials(outputs: Array, degree: int) -> Network:
    """All products of two to ``degree`` outputs, standardised."""
    builder, terms = NetworkBuilder(outputs.shape[1]), []
    for power in range(2, degree + 1):
        factors = np.array(list(combinations_with_replacement(range(outputs.shape[1]), power)))
        term = builder.add("take", 0, index=factors[:, 0])
        for column in factors.T[1:]:
            term = builder.add("mul", term, builder.add("take", 0, index=column))
        terms.append(term)
    builder.add("concat", *terms)
    return _standardised(builder.build(), outputs)


def _gaussians(outputs: Array, count: int, seed: int) -> Network:
    """exp(−‖y − c‖² / p) for p outputs, with centres c drawn from the data."""
    centres, p = np.random.default_rng(seed).choice(outputs, count), outputs.shape[1]
    builder = NetworkBuilder(p)
    gaps = builder.add("linear", 0, weight=np.tile(np.eye(p), (count, 1)), bias=-centres.ravel())
    sums = np.kron(np.eye(count), np.full(p, -1 / p))
    squares = builder.add("mul", gaps, gaps)
    builder.add("exp", builder.add("linear", squares, weight=sums, bias=np.zeros(count)))
    return builder.build()


def _standardised(network: Network, outputs: Array) -> Network:
    values, builder = network(outputs), NetworkBuilder(network.input_size)
    mean, spread = values.mean(axis=0), values.std(axis=0)
    scale = np.where(spread > _DEPENDENT * np.abs(mean), spread, 1)
    builder.add("scale", builder.apply(network, 0), weight=1 / scale, bias=-mean / scale)
    return builder.build()
