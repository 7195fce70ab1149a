"""The Koopman eigenvalues, modes and eigenfunctions of a model whose inputs rest at their mean.

There the dynamics are z⁺ = A z + c, with an equilibrium z*. A left eigenvector wᵢ of A gives the
eigenfunction φᵢ = wᵢ (z − z*), and the right eigenvector vᵢ with wᵢ vᵢ = 1 gives the mode C vᵢ.
"""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._arrays import Values, as_samples, as_vector, in_order
from dmpc_koopman._common import Array, Indices, Mask, frozen
from dmpc_koopman.data.log import Log
from dmpc_koopman.models.evidence import ModelWarning
from dmpc_koopman.models.initial_states import initial_states
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.modes import separate

Complex = NDArray[np.complex128]

MARGIN = 1e-9  # an eigenvalue this close to the unit circle counts as on it
_ROUNDING = 1e3 * np.finfo(float).eps  # the relative error to expect of a decomposition
_PARALLEL = 1e-4  # unit eigenvectors with a singular value below this are not independent
_TOLERANCE = 1e-6  # the relative error of the sum of the modes that passes without a warning
_CHECKED_STEPS = 10


class _Eigenvectors(NamedTuple):
    """Of A in the balanced states z / scale, with one row for each eigenvalue, slowest first."""

    eigenvalues: Complex
    left: Complex
    right: Complex
    balanced: Array
    scale: Array


class _Expansion(NamedTuple):
    """φ = weights · (z − equilibrium) and y = rest + φ · modes. ``fault`` says where it fails."""

    equilibrium: Array
    weights: Complex
    rest: Array
    modes: Complex
    fault: str = ""


class Spectrum:
    """Computes each part when it is first asked for. ``Analysis`` documents the parts."""

    def __init__(self, model: Model) -> None:
        self._model = model

    @property
    def eigenvalues(self) -> Complex:
        return self._eigenvectors.eigenvalues

    @property
    def rates(self) -> Complex:
        step = self._model.sample_time
        with np.errstate(divide="ignore"):  # in two parts, as complex division spoils log(0)
            growth = np.log(np.abs(self.eigenvalues)) / step
        return growth + 1j * (np.angle(self.eigenvalues) / step)

    @property
    def time_constants(self) -> Array:
        lasting = np.abs(np.abs(self.eigenvalues) - 1) <= MARGIN
        with np.errstate(divide="ignore"):
            return np.where(lasting, np.inf, -1 / self.rates.real)

    @property
    def frequencies(self) -> Array:
        return np.abs(self.rates.imag) / (2 * np.pi)

    @property
    def rest(self) -> Array:
        return self._expansion.rest

    @property
    def modes(self) -> Complex:
        return self._checked_expansion().modes

    @property
    def amplitudes(self) -> Array:
        model, found, u = self._model, self._expansion, self._model.input_scaler
        starts = initial_states(replace(model, window_encoder=None)) - found.equilibrium
        from_starts = np.sqrt(np.mean(np.abs(starts @ found.weights.T) ** 2, axis=0))
        B = model.step_jacobians(found.equilibrium, u.mean)[1] * u.scale
        memory = 1 / np.maximum(np.abs(1 - self.eigenvalues), MARGIN)
        return np.hypot(from_starts, np.linalg.norm(found.weights @ B, axis=1) * memory)

    def eigenfunctions(self, y: Values, past: Log | None) -> Complex:
        model = self._model
        y = np.asarray(in_order(y, model.outputs, "y", model.units), dtype=float)
        is_batch = y.ndim > 1 or (len(model.outputs) == 1 and y.size != 1)
        y = as_samples(y, model.outputs, "y") if is_batch else as_vector(y, model.outputs, "y")
        if past is None:
            z = model.encoder(model.output_scaler.standardise(y))
        elif is_batch:
            raise ValueError("past belongs to a single y; evaluate the samples one at a time")
        else:
            z = model.encode(y, past)
        expansion = self._checked_expansion()
        return (z - expansion.equilibrium) @ expansion.weights.T

    def _checked_expansion(self) -> _Expansion:
        if self._expansion.fault:
            warnings.warn(self._expansion.fault, ModelWarning, stacklevel=4)
        return self._expansion

    @cached_property
    def _eigenvectors(self) -> _Eigenvectors:
        return _eigenvectors(self._model.step_matrices(self._model.input_scaler.mean)[0])

    @cached_property
    def _expansion(self) -> _Expansion:
        with np.errstate(all="ignore"):  # what overflows ends up as a fault
            return _expansion(self._model, self._eigenvectors)


def _eigenvectors(A: Array) -> _Eigenvectors:
    from scipy.linalg import eig, matrix_balance

    balanced, (scale, _) = matrix_balance(A, permute=False, separate=True)
    eigenvalues, left, right = eig(balanced, left=True)
    eigenvalues = eigenvalues + 0.0  # −0 would have the angle π
    # The sort is stable, and LAPACK lists each conjugate pair together, the upper one first.
    order = np.lexsort([np.abs(np.angle(eigenvalues)), -np.abs(eigenvalues)])
    parts = eigenvalues[order], left.conj().T[order], right.T[order]
    eigenvalues, left, right = (frozen(part, complex) for part in parts)
    return _Eigenvectors(eigenvalues, left, right, balanced, scale)


def _expansion(model: Model, found: _Eigenvectors) -> _Expansion:
    eigenvalues, left, right = found.eigenvalues, found.left.copy(), found.right
    centres, defective = eigenvalues.copy(), np.zeros(len(eigenvalues), dtype=bool)
    for group in _repeated(found):
        centres[group] = eigenvalues[group].mean()  # rounding scatters them, but keeps their mean
        dual = _dual_basis(left[group], right[group])
        left[group], defective[group] = (0, True) if dual is None else (dual, False)
    integrating, vanishing = np.abs(centres - 1) <= MARGIN, np.abs(centres) <= MARGIN

    starts = initial_states(model)
    equilibrium = _equilibrium(model, found, integrating, starts[0])
    drifting = integrating & _drifts(model, equilibrium, left, found.scale)
    rest, C = model.decode_jacobian(equilibrium)
    C = C * found.scale
    sizes = _leading_entries(right, C / model.output_scaler.scale[:, None])[:, None]
    weights, modes = left * sizes / found.scale, right @ C.T / sizes

    # Delay states empty within a few steps, so the other modes add up without them from then on.
    delays, missing = defective & vanishing, (defective & ~vanishing) | drifting
    modes[delays] = 0
    weights[missing] = modes[missing] = np.nan
    expansion = _Expansion(equilibrium, weights, frozen(rest), frozen(modes, complex))
    if missing.any():
        fault = _missing_eigenfunctions(centres[defective & ~vanishing], bool(drifting.any()))
    elif _adds_up(model, starts, eigenvalues, expansion):
        fault = ""
    elif delays.any():
        fault = (
            f"{delays.sum()} delay states with the eigenvalue 0 have no modes of their own, so the "
            f"sum of the modes can differ from the outputs for the first {delays.sum()} steps"
        )
    else:
        fault = (
            "the eigenvectors of A are nearly parallel, so rounding spoils the sum of the modes; "
            "use a model with fewer states"
        )
    return expansion._replace(fault=fault)


def _repeated(found: _Eigenvectors) -> list[Indices]:
    """The eigenvalues in groups, each of which rounding may have made out of a repeated one."""
    from scipy.sparse.csgraph import connected_components

    eigenvalues, left, right = found.eigenvalues, found.left, found.right
    # How far each eigenvalue moves for a relative change in the entries of A, whatever their units.
    moved = np.sum(np.abs(left) @ np.abs(found.balanced) * np.abs(right), axis=1)
    condition = np.nan_to_num(moved / np.abs(np.sum(left * right, axis=1)))
    blur = _ROUNDING * np.maximum(condition, 1)
    close = np.abs(eigenvalues[:, None] - eigenvalues) <= np.minimum.outer(blur, blur)
    count, labels = connected_components(close, directed=False)
    return [np.flatnonzero(labels == label) for label in range(count)]


def _dual_basis(left: Complex, right: Complex) -> Complex | None:
    """An eigenvalue's left eigenvectors with wᵢ vⱼ = δᵢⱼ, or None if it is defective."""
    if np.linalg.svd(right, compute_uv=False)[-1] < _PARALLEL:
        return None
    try:
        dual = np.linalg.solve(left @ right.T, left).astype(complex)
    except np.linalg.LinAlgError:
        return None
    return dual if np.isfinite(dual).all() else None


def _equilibrium(model: Model, found: _Eigenvectors, integrating: Mask, start: Array) -> Array:
    """The state at rest. An integrator can rest anywhere, and keeps its value in ``start``."""
    A, c = model.step_matrices(model.input_scaler.mean)
    if not integrating.any():
        return np.linalg.solve(np.eye(len(A)) - found.balanced, c / found.scale) * found.scale
    free, others = separate(A, lambda pole: integrating[np.abs(found.eigenvalues - pole).argmin()])
    settled = np.linalg.solve(np.eye(len(others.A)) - others.A, others.reduce @ c)
    return free.expand @ free.reduce @ start + others.expand @ settled


def _drifts(model: Model, z: Array, left: Complex, scale: Array) -> Mask:
    """For each left eigenvector, whether its coordinate moves in a step from z."""
    c = model.step_matrices(model.input_scaler.mean)[1]
    move = (model.step(z, model.input_scaler.mean) - z) / scale
    size = np.linalg.norm(z / scale) + np.linalg.norm(c / scale)
    return np.abs(left @ move) > MARGIN * size * np.linalg.norm(left, axis=1)


def _leading_entries(right: Complex, C: Array) -> Complex:
    """The largest entry of each mode C v, or of v itself if no output shows it."""

    def largest(rows: Complex) -> Complex:
        sizes = np.abs(rows)
        tied = sizes >= (1 - _TOLERANCE) * sizes.max(axis=1, keepdims=True)
        return rows[np.arange(len(rows)), tied.argmax(axis=1)]  # rounding must not break a tie

    modes = right @ C.T
    shown = np.abs(modes) > _ROUNDING * np.abs(right) @ np.abs(C.T)
    return np.where(shown.any(axis=1), largest(modes * shown), largest(right))


def _adds_up(model: Model, starts: Array, eigenvalues: Complex, expansion: _Expansion) -> bool:
    """Whether the modes give the first steps of the free run from each of these states."""
    A, scale = model.step_matrices(model.input_scaler.mean)[0], model.output_scaler.scale
    C, modes = model.decoder.linearise(expansion.equilibrium)[1], expansion.modes / scale
    deviations = starts - expansion.equilibrium
    amplitudes, outputs, sums = deviations @ expansion.weights.T, [], []
    rounding = _ROUNDING * (np.abs(deviations) @ np.abs(C.T)).max()
    for _ in range(_CHECKED_STEPS):
        outputs.append(deviations @ C.T)
        sums.append(amplitudes @ modes)
        deviations, amplitudes = deviations @ A.T, amplitudes * eigenvalues
    errors = np.abs(np.subtract(sums, outputs)).max(axis=(0, 2))
    return bool((errors <= _TOLERANCE * np.abs(outputs).max(axis=(0, 2)) + rounding).all())


def _missing_eigenfunctions(defective: Complex, drifting: bool) -> str:
    values = dict.fromkeys(
        f"{value.real if abs(value.imag) <= MARGIN else value:.4g}" for value in defective
    )
    causes = [f"the eigenvalue {value} repeats without enough eigenvectors" for value in values]
    if drifting:
        causes.append("an integrator drifts while the inputs are at their mean")
    return f"{', and '.join(causes)}; the modes and eigenfunctions concerned are NaN"
