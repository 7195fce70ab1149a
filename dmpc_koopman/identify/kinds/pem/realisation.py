"""The outputs' transfer functions as one small state-space model.

Its states are a block for each output, then a shift register for each input that has a dead time.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.output import OutputModel
from dmpc_koopman.identify.kinds.pem.signals import Timeline
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.dead_time import Tap, registers
from dmpc_koopman.models.analysis import gramian_root
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network

_NEGLIGIBLE = 3e-4  # of the largest Hankel singular value


class _Block(NamedTuple):
    """z⁺ = A z + B v + drift and y = C z + bias, where v holds the taps."""

    A: Array
    B: Array
    C: Array
    drift: Array
    bias: float
    states: Array  # (samples, states), through the training data


def realised(outputs: Sequence[OutputModel], data: Dataset) -> Model:
    """Dead times by which the record's inputs have already been delayed are left out."""

    def taps(model: OutputModel, j: int) -> list[tuple[Tap, float]]:
        ages = model.effects[j].taps().items()
        return [(Tap(j, max(age - int(data.dead_times[j]), 0)), weight) for age, weight in ages]

    weights = [{j: taps(model, j) for j in model.effects} for model in outputs]
    used = sorted({tap for row in weights for pairs in row.values() for tap, _ in pairs})
    timeline, m = Timeline(data.stretches()), data.u.shape[1]
    signals = np.reshape(
        [timeline.delayed(data.u[:, j], age) for j, age in used], (-1, len(data.u))
    ).T
    blocks = []
    for model, row, y in zip(outputs, weights, data.filled.T, strict=True):
        mixing = np.zeros((len(row), len(used)))
        for k, pairs in enumerate(row.values()):
            for tap, weight in pairs:
                mixing[k, used.index(tap)] += weight
        blocks.append(_block(model, mixing, signals, y))

    held, shift, fill, select = registers(used, m)
    own = block_diag(*(block.A for block in blocks))
    drive = np.vstack([block.B for block in blocks]) @ select
    A = np.block([[own, drive[:, m:]], [np.zeros((len(held), len(own))), shift]])
    B, C = np.vstack([drive[:, :m], fill]), block_diag(*(block.C for block in blocks))
    C, bias = np.pad(C, ((0, 0), (0, len(held)))), np.array([block.bias for block in blocks])
    drift = np.concatenate([*(block.drift for block in blocks), np.zeros(len(held))])

    rows = data.starts()[:: 1 + len(data.u) // 4000]
    past = np.reshape(
        [timeline.delayed(data.u[:, j], age)[rows] for j, age in held], (-1, len(rows))
    )
    states = np.hstack([*(block.states[rows] for block in blocks), past.T])
    lasts = np.cumsum([len(block.A) for block in blocks]) - 1
    unstable = [
        last
        for last, model in zip(lasts, outputs, strict=True)
        if model.pole > 1 and model.second is None
    ]
    kept, C, bias = _shared_modes(A, B, C, bias, states, unstable)
    return data.model(
        kind="pem",
        A=A[np.ix_(kept, kept)],
        B=B[kept],
        drift=drift[kept],
        encoder=_encoder(states[:, kept], data.filled[rows], C[:, kept], bias),
        decoder=Network.affine(C[:, kept], bias),
    )


def _block(model: OutputModel, mixing: Array, signals: Array, y: Array) -> _Block:
    """``mixing`` turns the taps into each effect's delayed input.

    Stable states get unit variance, which the estimator's tuning expects. An output that runs
    away is its own last state.
    """
    A, B, C, D = _drives(model)
    B, D, pole = B @ mixing, D @ mixing, model.pole
    sizes = np.ptp(signals, axis=0)
    if model.settles:
        A, B = np.block([[A, np.zeros((len(A), 1))], [C, pole]]), np.vstack([B, D])
        C = np.eye(1, len(A), len(A) - 1)
    if len(A):
        A, B, C = _truncated(A, B * sizes, C)
        B = B / np.where(sizes > 0, sizes, 1)
    states = _simulated(A, signals @ B.T)
    scale = np.where(states.any(axis=0), states.std(axis=0), 1)
    A, B, C, states = A * scale / scale[:, None], B / scale[:, None], C * scale, states / scale
    if model.settles:
        return _Block(A, B, C, np.zeros(len(A)), model.offset / (1 - pole), states)
    if model.second is not None:  # its change since the sample before is a state too
        return _with_two_modes(
            model, A, B, C, D, np.column_stack([states, np.diff(y, prepend=y[0]), y])
        )
    last = np.eye(1, len(A) + 1, len(A))
    A, B = np.block([[A, np.zeros((len(A), 1))], [C, pole]]), np.vstack([B, D])
    return _Block(A, B, last, model.offset * last[0], 0.0, np.column_stack([states, y]))


def _with_two_modes(
    model: OutputModel, A: Array, B: Array, C: Array, D: Array, states: Array
) -> _Block:
    """Append v = y − y⁻ and y to the states of the drive C z + D taps."""
    n, (_, first, second) = len(A), model.denominator
    change = np.array([second, -1 - first - second])
    modes = np.array([change, change + np.array([0, 1])])
    A = np.block([[A, np.zeros((n, 2))], [np.vstack([C, C]), modes]])
    drift = np.append(np.zeros(n), [model.offset] * 2)
    return _Block(
        A, np.vstack([B, D, D]), np.eye(1, n + 2, n + 1), drift, 0.0, np.nan_to_num(states)
    )


def _drives(model: OutputModel) -> tuple[Array, Array, Array, Array]:
    """The effects side by side in observer form, with one input for each."""
    parts = []
    for effect in model.effects.values():
        b, a = effect.polynomials()
        b, n = np.pad(b, (0, len(a) - len(b))), len(a) - 1
        A = np.eye(n, k=1) - np.outer(a[1:], np.eye(1, n))
        parts.append((A, (b[1:] - b[0] * a[1:])[:, None], np.eye(1, n), b[:1, None]))
    if not parts:
        return np.empty((0, 0)), np.empty((0, 0)), np.empty((1, 0)), np.empty((1, 0))
    As, Bs, Cs, Ds = zip(*parts, strict=True)
    return block_diag(*As), block_diag(*Bs), np.hstack(Cs), np.hstack(Ds)


def _truncated(A: Array, B: Array, C: Array) -> tuple[Array, Array, Array]:
    """Balanced truncation, with B corrected so that the gains stay exactly."""
    reach, sight = gramian_root(A, B), gramian_root(A.T, C.T)
    left, hankel, right = np.linalg.svd(sight.T @ reach)
    if not (size := int((hankel > _NEGLIGIBLE * hankel[0] + 1e-12).sum())):
        return np.zeros((1, 1)), np.zeros((1, B.shape[1])), np.ones((1, 1))
    gains = C @ np.linalg.solve(np.eye(len(A)) - A, B)
    expand = reach @ right[:size].T / np.sqrt(hankel[:size])
    project = (sight @ left[:, :size] / np.sqrt(hankel[:size])).T
    A, B, C = project @ A @ expand, project @ B, C @ expand
    steady = C @ np.linalg.inv(np.eye(size) - A)
    return A, B + np.linalg.pinv(steady) @ (gains - steady @ B), C


def _simulated(A: Array, pushes: Array) -> Array:
    """zₖ₊₁ = A zₖ + pushesₖ from rest under the first push. Each round doubles the memory."""
    states = np.vstack([np.linalg.solve(np.eye(len(A)) - A, pushes[0]), pushes[:-1]])
    for reach in 2 ** np.arange(int(np.log2(len(states))) + 1):
        states[reach:] += states[:-reach] @ A.T
        A = A @ A
    return states


def _shared_modes(
    A: Array, B: Array, C: Array, bias: Array, states: Array, unstable: list[int]
) -> tuple[list[int], Array, Array]:
    """The states to keep, and the new C and bias, where outputs show the same unstable mode.

    No input could steer two copies of that mode apart, so no controller could hold them both.
    """
    kept, C, bias = list(range(len(A))), C.copy(), bias.copy()

    def mode(state: int) -> Array:
        """The left eigenvector that is 1 at this state, on which no other state depends."""
        pencil = A[state, state] * np.eye(len(A)) - A
        pencil[:, unstable] = np.eye(len(A))[:, unstable]
        return np.linalg.solve(pencil.T, np.eye(len(A))[state])

    for first, second in combinations(unstable, 2):
        rates = A[first, first] - 1, A[second, second] - 1
        if {first, second} <= set(kept) and min(rates) > 0.7 * max(rates):
            one, other = mode(first), mode(second)
            ratio = np.linalg.lstsq((one @ B)[:, None], other @ B)[0][0]
            if np.linalg.norm((other - ratio * one) @ B) < 0.2 * np.linalg.norm(other @ B):
                output, gap = C[:, second].argmax(), other - ratio * one
                C[output] -= gap
                bias[output] += np.mean(states @ gap)
                kept.remove(second)
    return kept, C, bias


def _encoder(states: Array, y: Array, C: Array, bias: Array) -> Network:
    """The likeliest state given the outputs, moved so that it reproduces them."""
    regressors = np.column_stack([y, np.ones(len(y))])
    gram = regressors.T @ regressors + 1e-4 * len(y) * np.diag([*[1] * y.shape[1], 0])
    law = np.linalg.solve(gram, regressors.T @ states).T
    spread = np.atleast_2d(np.cov((states - regressors @ law.T).T)) + 1e-3 * np.eye(len(law))
    misses = np.column_stack([np.eye(len(C)), -bias]) - C @ law
    law += spread @ C.T @ np.linalg.pinv(C @ spread @ C.T, 1e-8) @ misses
    return Network.affine(law[:, :-1], law[:, -1])
