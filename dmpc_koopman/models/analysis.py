"""Stability, controllability and observability, and the reduction to a minimal model.

Everything is decided on square roots of the Gramians. They resolve directions down to rounding
error, where the rank of a Krylov matrix is meaningless beyond a dozen states.
"""

from dataclasses import InitVar, dataclass, replace

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._arrays import Values
from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log
from dmpc_koopman.models.initial_states import initial_states
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.modes import delayed_inputs, separate, unit_rows
from dmpc_koopman.models.network import Network
from dmpc_koopman.models.spectrum import MARGIN, Complex, Spectrum

_NEGLIGIBLE = 1e-10  # a singular value below this share of the largest counts as zero
_LASTING = 1e-6  # a mode that decays by less in a step would swamp the Gramians
_CANCELLED = 1e-4  # an effect below this share of its terms may be mostly rounding error


@dataclass(frozen=True)
class Analysis:
    """The stability, controllability, observability and spectrum of a model's latent dynamics.

    Integrators and unstable modes have no Gramians. They are split off and moved into the unit
    circle, which changes neither controllability nor observability. Their Hankel singular values
    then only tell whether they matter.

    The spectrum is that of the dynamics with the inputs held at their training mean. There, the
    free run of a model with a linear decoder is a sum of Koopman modes:

        y(k) = rest + Σ modesᵢ φᵢ(y₀) λᵢᵏ

    Each part of the spectrum is computed when it is first read, and follows the order of
    ``eigenvalues``.

    Attributes:
        spectral_radius: The largest magnitude of an eigenvalue.
        stable: Whether every eigenvalue is inside the unit circle.
        controllable: Whether the inputs reach every state.
        observable: Whether every state shows in the outputs.
        hankel_singular_values: In standardised signals, with the largest first. If an encoder is
            nonlinear or there are no inputs, the initial states across the training range count
            as further inputs, because they excite states that no input reaches.
        minimal_size: The number of those values that are not negligible.

    Examples:
        >>> import dmpc_koopman as dk
        >>> found = dk.analyse(dk.build_model([[0.5, 0], [1, 0.25]], C=np.eye(2), sample_time=1))
        >>> found.time_constants.round(2)
        array([1.44, 0.72])
        >>> amplitudes = found.eigenfunctions([4, 0]) * found.eigenvalues**2
        >>> (found.rest + amplitudes @ found.modes).real.round(6)  # two steps later
        array([1., 3.])
    """

    spectral_radius: float
    stable: bool
    controllable: bool
    observable: bool
    hankel_singular_values: tuple[float, ...]  # largest first, in standardised signals
    minimal_size: int  # how many of them are not negligible
    _spectrum: InitVar[Spectrum | None] = None  # no field, so that equality and asdict skip it

    def __post_init__(self, _spectrum: Spectrum | None) -> None:
        object.__setattr__(self, "_spectrum", _spectrum)

    @property
    def eigenvalues(self) -> Complex:
        """The eigenvalues λ of A, with the largest magnitude, and so the slowest decay, first.

        Conjugate pairs are adjacent, with the positive imaginary part first.
        """
        return self._known_spectrum().eigenvalues

    @property
    def rates(self) -> Complex:
        """The continuous-time eigenvalues log(λ) / sample_time, in 1/s. For λ = 0 it is −inf."""
        return self._known_spectrum().rates

    @property
    def time_constants(self) -> Array:
        """−1 / Re(rate), in seconds: inf on the unit circle, and negative for a growing mode."""
        return self._known_spectrum().time_constants

    @property
    def frequencies(self) -> Array:
        """|Im(rate)| / 2π, in Hz. A negative eigenvalue has half the sampling frequency."""
        return self._known_spectrum().frequencies

    @property
    def rest(self) -> Array:
        """The outputs at the equilibrium, from which modes and eigenfunctions are measured.

        An integrator can rest anywhere, and is taken where it starts from the outputs' mean.
        """
        return self._known_spectrum().rest

    @property
    def modes(self) -> Complex:
        """The Koopman modes in the outputs' units, as (eigenvalues, outputs).

        Each is scaled so that its largest entry is 1 in standardised outputs. A nonlinear decoder
        is linearised at the equilibrium, so its modes describe only small deviations from it.

        The modes of a repeated eigenvalue are one of many bases. If it has too few eigenvectors,
        or is an integrator that drifts, its modes and eigenfunctions are NaN, with a
        ``ModelWarning``; the others are still right. Delay states have too few eigenvectors for
        λ = 0, and get zeros instead. The sum of the modes then holds once they have emptied,
        and a warning says so if the encoder fills them.
        """
        return self._known_spectrum().modes

    @property
    def amplitudes(self) -> Array:
        """How much each mode matters, in standard deviations of the outputs.

        It is the mode's size after a typical start, or after a typical step in the inputs. A
        model can have slow modes that nothing excites, and their time constants mean nothing.
        """
        return self._known_spectrum().amplitudes

    def eigenfunctions(self, y: Values, past: Log | None = None) -> Complex:
        """The value φᵢ(y) of each Koopman eigenfunction, which each step multiplies by λᵢ.

        That holds exactly for the model's latent state, whatever the decoder, and for a plant as
        far as the model is right. Scaling and exceptions are those of ``modes``.

        Args:
            y: The outputs in physical units. A batch of (samples, outputs) gives a result of
                (samples, eigenvalues), with NaN in the row of a missing sample.
            past: The log that ends just before a single ``y``, as for ``Model.encode``.
        """
        return self._known_spectrum().eigenfunctions(y, past)

    def _known_spectrum(self) -> Spectrum:
        spectrum: Spectrum | None = vars(self).get("_spectrum")
        if spectrum is None:
            raise ValueError("this Analysis has no model, and so no spectrum; use analyse(model)")
        return spectrum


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

    if spectral_radius(A) < 1 - MARGIN:
        return A
    T, Q = schur(A)
    for block in np.split(np.arange(len(A)), 1 + np.flatnonzero(T.diagonal(-1) == 0)):
        if (size := spectral_radius(T[np.ix_(block, block)])) >= 1 - MARGIN:
            T[np.ix_(block, block)] *= radius / size
    return Q @ T @ Q.T


def analyse(model: Model) -> Analysis:
    """The model's stability, controllability, observability, Hankel singular values and spectrum.

    A nonlinear decoder is linearised across the training range, and bilinear dynamics are
    linearised at the inputs' mean.
    """
    B, C = _input_matrix(model), _output_matrix(model)
    reach, sight = _gramian_roots(model.A, B, C)
    hankel = np.linalg.svd(sight.T @ reach, compute_uv=False)
    if not _is_standardised(model):
        reach, sight = _gramian_roots(model.A, *_equalised(B, C))
    minimal_size = driven_size = _rank(np.linalg.svd(sight.T @ reach, compute_uv=False))
    if _starts_matter(model):
        hankel = _hankel_values(model.A, _with_starts(model, B), C)
        if _is_standardised(model):
            minimal_size = _rank(hankel)
        else:
            minimal_size = _rank(_hankel_values(model.A, *_equalised_with_starts(model, B, C)))
    size, radius = model.latent_size, spectral_radius(model.A)
    # A minimal model is both, however unevenly its states are scaled.
    controllable = size in (driven_size, _rank(np.linalg.svd(reach, compute_uv=False)))
    observable = size in (driven_size, minimal_size, _rank(np.linalg.svd(sight, compute_uv=False)))
    return Analysis(
        spectral_radius=radius,
        stable=radius < 1 - MARGIN,
        controllable=controllable,
        observable=observable,
        hankel_singular_values=tuple(hankel.tolist()),
        minimal_size=minimal_size,
        _spectrum=Spectrum(model),
    )


def minimal(model: Model) -> Model:
    """The model without the states whose Hankel singular values are negligible.

    This is balanced truncation, so the response to the inputs stays. If an encoder is nonlinear
    or there are no inputs, so does the free response from anywhere in the training range.
    Otherwise the initial state becomes the one whose free response is nearest to the original's
    in the least-squares sense: only what no input could have caused is lost.

    A minimal model is returned as it is. Shift registers stay as they are, unless fewer states
    can hold the dead times.
    """
    if model.N is not None:
        raise ValueError("balanced truncation needs linear dynamics, and this model is bilinear")
    A, B, C = model.A, model.B, _output_matrix(model)
    starts_matter = _starts_matter(model)
    if not _is_standardised(model):
        B, C = _equalised_with_starts(model, B, C) if starts_matter else _equalised(B, C)
    elif starts_matter:
        B = _with_starts(model, B)
    expand, reduce = _balanced_subspace(A, B, C)
    if len(reduce) == model.latent_size or (starts_matter and len(reduce) == 0):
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


def _starts_matter(model: Model) -> bool:
    """Whether the encoders count as a way to reach states.

    A lifted state such as x² can be out of every input's reach and still carry the free response.
    """
    encoders = filter(None, [model.encoder, model.window_encoder])
    return not model.inputs or not all(encoder.is_affine for encoder in encoders)


def _free_states(model: Model, any_size: bool = False) -> tuple[Array, Array]:
    """The central initial state, and as columns the other initial states and its successor.

    Every free run stays within what A makes of their differences from the central state. The
    successor accounts for the drift, even where there is no equilibrium.
    """
    starts = initial_states(model, any_size=any_size)
    following = model.step(starts[0], model.input_scaler.mean)
    return starts[0][:, None], np.vstack([starts[1:], following]).T


def _with_starts(model: Model, B: Array) -> Array:
    """B with further columns, whose product with their transpose is the initial states' spread."""
    centre, states = _free_states(model)
    return np.hstack([B, (states - centre) / np.sqrt(states.shape[1])])


def _equalised_with_starts(model: Model, B: Array, C: Array) -> tuple[Array, Array]:
    """The same in unknown units, where every input and initial state gets an equal effect."""
    C = unit_rows(C)
    sight = _gramian_roots(model.A, B, C)[1]
    centre, states = _free_states(model, any_size=True)
    columns, terms = np.hstack([B, states - centre]), np.hstack([abs(B), abs(states) + abs(centre)])
    effects = np.maximum(
        np.linalg.norm(sight.T @ columns, axis=0),
        _CANCELLED * np.linalg.norm(abs(sight.T) @ terms, axis=0),
    )
    return columns / np.where(effects > 0, effects, np.inf), C


def _hankel_values(A: Array, B: Array, C: Array) -> NDArray[np.floating]:
    reach, sight = _gramian_roots(A, B, C)
    return np.linalg.svd(sight.T @ reach, compute_uv=False)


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
    """The model in x, where z = expand·x + rest and the dropped states are constant."""
    dropped = np.eye(model.latent_size) - expand @ reduce
    if _starts_matter(model):  # what is dropped never leaves its initial value, or never shows
        rest = dropped @ initial_states(model)[0]
    else:
        rest = _dropped_equilibrium(model, dropped, model.latent_size - len(reduce))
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


def _dropped_equilibrium(model: Model, dropped: Array, count: int) -> Array:
    """Where the ``count`` states come to rest on which ``dropped`` projects."""
    basis = np.linalg.svd(dropped)[0][:, :count]
    decay = basis.T @ dropped @ (basis - model.A @ basis)
    left, rates, right = np.linalg.svd(decay)
    settles = rates > MARGIN  # an integrator has no equilibrium, and stays at zero
    pushed = left[:, settles].T @ basis.T @ dropped @ model.drift
    return basis @ right[settles].T @ (pushed / rates[settles])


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
