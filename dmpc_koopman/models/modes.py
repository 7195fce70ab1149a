"""The structure of linear dynamics: shift registers, dead times and groups of modes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.models.model import Model


class Modes(NamedTuple):
    """An invariant subspace. Its states x = reduce·z follow x⁺ = A x, and add expand·x to z."""

    A: Array
    expand: Array
    reduce: Array


def separate(A: Array, chosen: Callable[[complex], bool]) -> tuple[Modes, Modes]:
    """The modes whose eigenvalues are chosen, and the others, decoupled from each other.

    The Schur form stays accurate for repeated eigenvalues, where eigenvectors do not.
    """
    from scipy.linalg import matrix_balance, schur, solve_sylvester

    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    T, Q, k = schur(balanced, sort=lambda re, im: chosen(complex(re, abs(im))))
    coupling = np.zeros((k, len(A) - k))
    if coupling.size:
        coupling = solve_sylvester(T[:k, :k], -T[k:, k:], -T[:k, k:])
    expand, reduce = scale[:, None] * Q, Q.T / scale
    return (
        Modes(T[:k, :k], expand[:, :k], reduce[:k] - coupling @ reduce[k:]),
        Modes(T[k:, k:], expand[:, k:] + expand[:, :k] @ coupling, reduce[k:]),
    )


def delayed_inputs(model: Model) -> NDArray[np.intp]:
    """For each state of a shift register, the input whose past it holds. For the others, −1."""
    n = model.latent_size
    rows = np.hstack([model.A, model.B])
    copies = (np.count_nonzero(rows, axis=1) == 1) & (rows.sum(axis=1) == 1) & (model.drift == 0)
    if model.N is not None:
        copies &= ~model.N.any(axis=(0, 2))
    source = rows.argmax(axis=1)
    held = np.concatenate([np.full(n, -1), np.arange(len(model.inputs))])
    while (found := copies & (held[:n] < 0) & (held[source] >= 0)).any():
        held[np.flatnonzero(found)] = held[source[found]]
    return held[:n]


def dead_steps(A: Array, B: Array, C: Array) -> Array:
    """The dead time in steps, as (outputs, inputs), with inf where an input has no effect.

    With a dead time of d steps, u(k) first shows in y(k + d + 1).
    """
    A = A / max(1.0, np.abs(np.linalg.eigvals(A)).max())  # growth would dwarf the first response
    impulse = np.empty((len(A), len(C), B.shape[1]))
    for k in range(len(A)):
        impulse[k], B = np.abs(C @ B), A @ B
    responds = impulse > 1e-9 * impulse.max(axis=0)
    return np.where(responds.any(axis=0), responds.argmax(axis=0), np.inf)


def unit_rows(matrix: Array) -> Array:
    """The matrix with each row scaled to length 1, unless it is zero."""
    lengths = np.linalg.norm(matrix, axis=1, keepdims=True)
    return matrix / np.where(lengths > 0, lengths, 1)
