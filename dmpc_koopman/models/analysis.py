"""Stability, controllability and observability, and the reduction to a minimal model.

Everything is decided on square roots of the Gramians. They resolve directions down to rounding
error, where the rank of a Krylov matrix is meaningless beyond a dozen states.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.modes import delayed_inputs, separate, unit_rows
from dmpc_koopman.models.network import Network

_NEGLIGIBLE = 1e-10  # a singular value below this share of the largest counts as zero
_MARGIN = 1e-9  # an eigenvalue this close to the unit circle counts as on it
_LASTING = 1e-6  # a mode that decays by less in a step would swamp the Gramians


@dataclass(frozen=True)
class Analysis:
    """The stability, controllability and observability of a model's latent dynamics.

    Integrators and unstable modes have no Gramians. They are split off and moved into the unit
    circle, which changes neither controllability nor observability. Their Hankel singular values
    then only tell whether they matter.

    Attributes:
        spectral_radius: The largest magnitude of an eigenvalue.
        stable: Whether every eigenvalue is inside the unit circle.
        controllable: Whether the inputs reach every state.
        observable: Whether every state shows in the outputs.
        hankel_singular_values: In standardised signals, with the largest first.
        minimal_size: The number of those values that are not negligible.
    """

    spectral_radius: float
    stable: bool
    controllable: bool
    observable: bool
    hankel_singular_values: tuple[float, ...]  # largest first, in standardised signals
    minimal_size: int  # how many of them are not negligible


def spectral_radius(A: Array) -> float:
    return float(np.abs(np.linalg.eigvals(A)).max())


def resting_state(model: Model, u: Array) -> Array | None:
    """Where the model settles under these steady inputs, unless it hardly settles at all."""
    origin = np.zeros(model.latent_size)
    A = model.step_jacobians(origin, u)[0]
    if spectral_radius(A) >= 0.9999:
        return None
    return np.linalg.solve(np.eye(len(A)) - A, model.step(origin, u)).astype(float)


def stabilised(A: Array, radius: float) -> Array:
    """A with each eigenvalue on or beyond the unit circle drawn in to ``radius``."""
    from scipy.linalg import schur

    if spectral_radius(A) < 1 - _MARGIN:
        return A
    T, Q = schur(A)
    for block in np.split(np.arange(len(A)), 1 + np.flatnonzero(T.diagonal(-1) == 0)):
        if (size := spectral_radius(T[np.ix_(block, block)])) >= 1 - _MARGIN:
            T[np.ix_(block, block)] *= radius / size
    return Q @ T @ Q.T


def analyse(model: Model) -> Analysis:
    """The model's stability, controllability, observability and Hankel singular values.

    A nonlinear decoder is linearised across the training range, and bilinear dynamics are
    linearised at the inputs' mean.
    """
    B, C = _input_matrix(model), _output_matrix(model)
    reach, sight = _gramian_roots(model.A, B, C)
    hankel = np.linalg.svd(sight.T @ reach, compute_uv=False)
    if not _is_standardised(model):
        reach, sight = _gramian_roots(model.A, *_equalised(B, C))
    minimal_size = _rank(np.linalg.svd(sight.T @ reach, compute_uv=False))
    size, radius = model.latent_size, spectral_radius(model.A)
    # A minimal model is both, however unevenly its states are scaled.
    controllable, observable = (
        size in (minimal_size, _rank(np.linalg.svd(root, compute_uv=False)))
        for root in (reach, sight)
    )
    return Analysis(
        spectral_radius=radius,
        stable=radius < 1 - _MARGIN,
        controllable=controllable,
        observable=observable,
        hankel_singular_values=tuple(hankel.tolist()),
        minimal_size=minimal_size,
    )


def minimal(model: Model) -> Model:
    """The model without the states whose Hankel singular values are negligible.

    This is balanced truncation, so the response to the inputs stays. The initial state becomes
    the one whose free response is nearest to the original's in the least-squares sense: only
    what no input could have caused is lost. A minimal model is returned as it is. Shift
    registers stay as they are, unless fewer states can hold the dead times.
    """
    if model.N is not None:
        raise ValueError("balanced truncation needs linear dynamics, and this model is bilinear")
    A, B, C = model.A, model.B, _output_matrix(model)
    if not _is_standardised(model):
        B, C = _equalised(B, C)
    expand, reduce = _balanced_subspace(A, B, C)
    if len(reduce) == model.latent_size:
        return model
    if len(reduce) == 0:
        raise ValueError("no input of the model reaches an output, so no state would be left")
    core = delayed_inputs(model) < 0
    if core.any() and not core.all():
        from scipy.linalg import block_diag

        fed = np.hstack([B[core], A[np.ix_(core, ~core)]])
        parts = _balanced_subspace(A[np.ix_(core, core)], fed, C[:, core])
        if len(parts[1]) < core.sum():
            order, registers = np.eye(len(A))[np.argsort(~core, stable=True)], np.eye(sum(~core))
            expand = order.T @ block_diag(parts[0], registers)
            reduce = block_diag(parts[1], registers) @ order
    return minimal(_project(model, expand, reduce))


def _balanced_subspace(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """The maps from and to the states that matter."""
    reach, sight = _gramian_roots(A, B, C)
    left, hankel, right = np.linalg.svd(sight.T @ reach)
    size = _rank(hankel)
    # Orthonormal bases of the balanced subspaces keep the states at their present scale.
    expand = np.linalg.qr(reach @ right[:size].T).Q
    test = np.linalg.qr(sight @ left[:, :size]).Q
    return expand, np.linalg.solve(test.T @ expand, test.T)


def _project(model: Model, expand: Array, reduce: Array) -> Model:
    """The model in x, where z = expand·x + rest and the dropped states rest at equilibrium."""
    dropped = np.eye(model.latent_size) - expand @ reduce
    basis = np.linalg.svd(dropped)[0][:, : model.latent_size - len(reduce)]
    decay = basis.T @ dropped @ (basis - model.A @ basis)
    left, rates, right = np.linalg.svd(decay)
    settles = rates > _MARGIN  # an integrator has no equilibrium, and stays at zero
    pushed = left[:, settles].T @ basis.T @ dropped @ model.drift
    rest = basis @ right[settles].T @ (pushed / rates[settles])
    decoder = Network.affine(expand, rest).then(model.decoder)
    if decoder.is_affine:
        bias, weight = decoder.linearise(np.zeros(len(reduce)))
        decoder = Network.affine(weight, bias)
    return replace(
        model,
        A=reduce @ model.A @ expand,
        B=reduce @ model.B,
        drift=reduce @ (model.A @ rest + model.drift),
        encoder=model.encoder.then(Network.affine(reduce)),
        window_encoder=model.window_encoder and model.window_encoder.then(Network.affine(reduce)),
        decoder=decoder,
    )


def _gramian_roots(A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """Square roots of the controllability and the observability Gramian."""
    sizes = np.abs(np.linalg.eigvals(A))
    if sizes.max() < 1 - _LASTING:
        return gramian_root(A, B), gramian_root(A.T, C.T)
    # Rounding spreads a repeated integrator around 1, so split well inside, and between poles.
    edge = max(1 - np.geomspace(3e-4, 3e-3, 9), key=lambda edge: np.abs(sizes - edge).min())
    lasting, decaying = separate(A, lambda pole: abs(pole) > edge)
    # A shift and a factor keep the invariant subspaces, and spread out the poles near 1.
    shifted = lasting.A - np.eye(len(lasting.A))
    lasting = lasting._replace(A=shifted / (1.1 * np.maximum(np.linalg.norm(shifted, 2), 1e-4)))
    parts = [part for part in (lasting, decaying) if len(part.A)]
    return (
        np.hstack([m.expand @ gramian_root(m.A, m.reduce @ B) for m in parts]),
        np.hstack([m.reduce.T @ gramian_root(m.A.T, (C @ m.expand).T) for m in parts]),
    )


def _is_standardised(model: Model) -> bool:
    """An imported model may work in physical units, where a small gain is not a negligible one."""
    return bool(np.isfinite(model.output_scaler.high - model.output_scaler.low).all())


def _equalised(B: Array, C: Array) -> tuple[Array, Array]:
    """B and C without the units of the inputs and outputs."""
    return unit_rows(B.T).T, unit_rows(C)


def _input_matrix(model: Model) -> Array:
    return model.B if model.N is None else np.hstack([model.B, *model.N])


def gramian_root(A: Array, B: Array) -> Array:
    """A square L with L Lᵀ = Σ Aᵏ B Bᵀ Aᵏᵀ. Each round doubles the number of terms."""
    root = np.hstack([B, np.zeros_like(A)])
    for _ in range(64):
        root = np.linalg.qr(np.hstack([root, A @ root]).T).R.T
        A = A @ A
        if np.abs(A).max() < np.finfo(float).eps:
            break
    return root


def _output_matrix(model: Model) -> Array:
    """C, or a nonlinear decoder's Jacobians at sample points, stacked to give their mean CᵀC."""
    if model.decoder.is_affine:
        return model.decoder.linearise(np.zeros(model.latent_size))[1]
    scaler, count = model.output_scaler, 64
    ends = np.clip([scaler.low, scaler.high], *scaler.restore(np.array([[-5.0], [5.0]])))
    points = np.random.default_rng(0).uniform(ends[0], ends[1], (count, len(scaler.low)))
    slopes = model.decoder.linearise(model.encoder(scaler.standardise(points)))[1]
    return slopes.reshape(-1, model.latent_size) / np.sqrt(count)


def _rank(singular_values: NDArray[np.floating]) -> int:
    return int((singular_values > _NEGLIGIBLE * singular_values[0]).sum())
