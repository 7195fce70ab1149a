"""State-space realisations of transfer matrices.

Side by side, the channels repeat every pole that they share, and a repeated integrator or
unstable pole makes the model undetectable. The copies are removed with the staircase algorithm.
Its rank decisions depend on scaling, so each result is checked against the frequency response of
every channel, and a state stays when in doubt.
"""

from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.models.modes import separate, unit_rows

Complex = NDArray[np.complex128]

_TOLERANCES = (2, 1e-6, 1e-8, 1e-10, 1e-12)  # of rank decisions; the first drops a cancelled pole
_SAME_RESPONSE = 1e-6  # relative error in any channel, at any frequency


class Realisation(NamedTuple):
    A: Array
    B: Array
    C: Array

    def dual(self) -> "Realisation":
        return Realisation(self.A.T, self.C.T, self.B.T)

    def rescaled(self, scale: Array) -> "Realisation":
        """The same system in the states z / scale."""
        return Realisation(self.A * scale / scale[:, None], self.B / scale[:, None], self.C * scale)

    def response(self, points: Complex) -> Complex:
        """The transfer matrix at each complex point."""
        identity = np.eye(len(self.A))
        return np.array([self.C @ np.linalg.solve(s * identity - self.A, self.B) for s in points])


def dead_time(channel: Any) -> int:
    """The d of the largest factor z⁻ᵈ that leaves a channel strictly proper."""
    numerator, denominator = channel.num[0][0], channel.den[0][0]
    if not (channel.dt and numerator.any()):
        return 0
    at_origin = len(denominator) - len(np.trim_zeros(denominator, "b"))
    return max(0, min(at_origin, len(denominator) - len(numerator) - 1))


def minimal_realisation(system: Any) -> Realisation:
    """Of a strictly proper python-control transfer matrix.

    Dead times become shift registers of past inputs, unless fewer states can hold them.
    """
    p, m, discrete = system.noutputs, system.ninputs, bool(system.dt)
    delays = np.array([[dead_time(system[i, j]) for j in range(m)] for i in range(p)])
    channels = {
        (i, j): _without_dead_time(system[i, j], delays[i, j])
        for i, j in product(range(p), range(m))
        if system[i, j].num[0][0].any()
    }
    if not channels:
        raise ValueError("the transfer matrix is zero, so no input reaches an output")
    points = _frequencies([channel.A for channel in channels.values()], discrete)
    gains = {place: np.median(abs(channel.response(points))) for place, channel in channels.items()}
    output_unit, input_unit = _units(gains, p, m)

    # Each delayed input is an input of its own to the channels.
    taps = sorted({(j, delays[i, j]) for i, j in channels})
    placed = [
        Realisation(
            a,
            b * np.eye(len(taps))[taps.index((j, delays[i, j]))] / input_unit[j],
            np.eye(p)[:, [i]] * c / output_unit[i],
        )
        for (i, j), (a, b, c) in channels.items()
    ]
    response = np.sum([channel.response(points) for channel in placed], axis=0)
    clusters = _by_poles(placed, centre=float(discrete))
    core = _joined([_reduced(cluster, response, points, float(discrete)) for cluster in clusters])

    whole, held = _with_registers(core, taps, m)
    if len(held):
        whole = _reduced(whole, whole.response(points), points, spared=len(held))
    scale = np.ones(len(whole.A))
    if len(held) <= len(scale):
        scale[: len(held)] = input_unit[held]  # so that the registers hold the inputs themselves
    return Realisation(whole.A, whole.B * input_unit, output_unit[:, None] * whole.C).rescaled(
        scale
    )


def resting_states(system: Realisation) -> Array:
    """The matrix that takes y to a state that shows it, and that constant inputs would hold."""
    from scipy.linalg import null_space

    A, B, C = system
    lengths = np.linalg.norm(C, axis=1)
    pseudo_inverse = np.linalg.pinv(unit_rows(C)) / np.where(lengths > 0, lengths, 1)
    equilibria = null_space(np.hstack([np.eye(len(A)) - A, unit_rows(B.T).T]), 1e-12)[: len(A)]
    shown = unit_rows(C) @ equilibria
    at_rest = equilibria @ np.linalg.pinv(shown, 1e-9) @ unit_rows(C) @ pseudo_inverse
    return at_rest + pseudo_inverse @ (np.eye(len(C)) - C @ at_rest)


def _without_dead_time(channel: Any, delay: int) -> Realisation:
    """The controllable canonical form, balanced."""
    from scipy.linalg import companion, matrix_balance

    numerator, denominator = channel.num[0][0], channel.den[0][0]
    A = companion(np.array(denominator[: len(denominator) - delay], dtype=float))
    C = np.pad(numerator / denominator[0], (len(A) - len(numerator), 0))[None]
    # Balancing passes over the states of poles at 0, so they carry on at the slowest pole's scale.
    scale, size = np.ones(len(A)), len(np.trim_zeros(A[0], "b"))
    if size:
        scale[:size] = matrix_balance(A[:size, :size], permute=False, separate=True)[1][0]
        slowest = np.abs(np.linalg.eigvals(A[:size, :size])).min()
        scale[size:] = scale[size - 1] / slowest ** np.arange(1, len(A) - size + 1)
    return Realisation(A, np.eye(len(A), 1), C).rescaled(scale)


def _frequencies(dynamics: list[Array], discrete: bool) -> Complex:
    """Points that span the poles' frequencies, just off the axis on which poles may lie."""
    poles = np.concatenate([np.linalg.eigvals(A) for A in dynamics])
    speeds = np.abs(poles - discrete)
    speeds = speeds[speeds > (1e-4 if discrete else 1e-10 * speeds.max())]
    low, high = (speeds.min(), speeds.max()) if speeds.size else (1.0, 1.0)
    s = (1e-3 + 1j) * np.geomspace(low / 7, 3 if discrete else 3 * high, 12)
    return np.exp(s) if discrete else s


def _units(gains: dict[tuple[int, int], Any], p: int, m: int) -> list[Array]:
    """A factor for each output and each input, whose products are nearest to the gains."""
    pairs = np.array([np.append(np.eye(p)[i], np.eye(m)[j]) for i, j in gains])
    exponents = np.linalg.lstsq(pairs, np.log2(list(gains.values())))[0]
    return np.split(2 ** np.round(exponents), [p])


def _with_registers(
    core: Realisation, taps: list[tuple[int, int]], m: int
) -> tuple[Realisation, NDArray[np.intp]]:
    """Shift registers, followed by the core that they feed, and the input that each one holds."""
    lengths = [max((delay for tap, delay in taps if tap == j), default=0) for j in range(m)]
    registers = [(j, delay) for j in range(m) for delay in range(1, lengths[j] + 1)]
    r, n = len(registers), len(registers) + len(core.A)
    column = {tap: k for k, tap in enumerate(registers)} | {(j, 0): n + j for j in range(m)}
    step = np.zeros((n, n + m))
    step[range(r), [column[j, delay - 1] for j, delay in registers]] = 1
    step[r:, r:n], step[r:, [column[tap] for tap in taps]] = core.A, core.B
    whole = Realisation(step[:, :n], step[:, n:], np.pad(core.C, ((0, 0), (r, 0))))
    return whole, np.repeat(np.arange(m), lengths)


def _joined(parts: list[Realisation]) -> Realisation:
    """The sum of the systems."""
    from scipy.linalg import block_diag

    A, B, C = zip(*parts, strict=True)
    return Realisation(block_diag(*A), np.vstack(B), np.hstack(C))


def _by_poles(channels: list[Realisation], centre: float) -> list[Realisation]:
    """The channels' partial fractions, gathered by clusters of poles.

    A long staircase magnifies rounding errors, so each cluster is reduced alone.

    Args:
        centre: An integrator's pole. The distance from it is a pole's speed.
    """
    from scipy.sparse.csgraph import connected_components

    poles = np.concatenate([np.linalg.eigvals(channel.A) for channel in channels])
    poles = poles.real + 1j * np.abs(poles.imag)
    blur = 1e-3 if centre else 1e-10 * np.abs(poles).max()  # rounding splits a repeated pole
    near = np.abs(poles - poles[:, None]) <= 0.1 * np.abs(poles - centre) + blur
    count, labels = connected_components(near, directed=False)

    def among(label: int, pole: complex) -> bool:
        return bool(labels[np.abs(poles - pole).argmin()] == label)

    clusters: list[list[Realisation]] = [[] for _ in range(count)]
    for label, (A, B, C) in product(range(count), channels):
        modes = separate(A, partial(among, label))[0]
        b, c = modes.reduce @ B, C @ modes.expand
        if b.any() and c.any():
            balance = np.sqrt(np.linalg.norm(c) / np.linalg.norm(b))
            clusters[label].append(Realisation(modes.A, b * balance, c / balance))
    return [_joined(parts) for parts in clusters if parts]


def _reduced(
    part: Realisation, response: Complex, points: Complex, centre: float = 0.0, spared: int = 0
) -> Realisation:
    """The boldest reduction of a part that keeps each channel of the whole system's response."""
    size = np.abs(response)
    floor = np.where(size.any(axis=0), 1e-4 * np.median(size, axis=0), 1e-3 * size.max())
    before = part.response(points)
    spread = np.linalg.norm(part.A - centre * np.eye(len(part.A)), 2)
    spread += np.abs(points - centre).min()  # integrators have no spread but rounding errors
    for tolerance in _TOLERANCES:
        reduced = part
        for _ in ("controllable", "observable"):
            least = tolerance * np.linalg.norm(reduced.B)
            reduced = _reachable_part(reduced, tolerance * spread, least, spared).dual()
        if (np.abs(reduced.response(points) - before) <= _SAME_RESPONSE * (size + floor)).all():
            return reduced
    return part


def _reachable_part(
    system: Realisation, least_A: float, least_B: float, spared: int = 0
) -> Realisation:
    """The system on its reachable subspace, in a subset of its own states, so it stays sparse.

    Args:
        least_A, least_B: Smaller couplings between states, and from inputs, count as none.
        spared: So many of the first states are kept rather than the others.
    """
    from scipy.linalg import qr

    A, B, C = system
    basis, block, least = np.empty((len(A), 0)), B, least_B
    while block.size and basis.shape[1] < len(A):
        for _ in range(2):  # one pass of Gram–Schmidt leaves too much behind
            block = block - basis @ (basis.T @ block)
        directions, sizes, _ = np.linalg.svd(block, full_matrices=False)
        new = directions[:, sizes > least]
        basis, block, least = np.hstack([basis, new]), A @ new, least_A
    size = basis.shape[1]
    if size >= len(A):
        return system
    preference = np.where(np.arange(len(A)) < spared, 1e3, 1)
    kept = np.sort(qr(basis.T * preference, pivoting=True)[2][:size])
    expand = basis @ np.linalg.inv(basis[kept])
    expand[np.abs(expand) < 1e-14], expand[kept] = 0, np.eye(size)
    return Realisation(A[kept] @ expand, B[kept], C @ expand)
