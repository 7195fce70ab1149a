"""Choosing where each output's disturbance enters the model, and how fast it may change."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from dmpc_koopman._common import Array
from dmpc_koopman.models.analysis import spectral_radius
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.modes import Modes, delayed_inputs, separate, unit_rows

_SLOW = 200  # steps: a mode with a longer time constant acts as an integrator
_RATE_STEPS = 20  # the time constant of a rate's estimate, before dead time is added
_OFFSET_STEPS = 100  # the longest time constant of an offset's estimate in an imported model
_REGISTER_NOISE = 1e-3  # of another state's standard deviation; the MHE needs it above zero
_NEAR_ONE = 1 + np.pi * 1e-5  # where a steady-state gain is taken, as at 1 it can be infinite


@dataclass(frozen=True)
class DisturbanceModel:
    """``z⁺ = f(z, u) + E d`` and ``y = h(z) + D d``, with one entry of d for each output.

    Attributes:
        shift: Column i changes [z, d] so that output i alone moves, by one unit.
        noise: The covariance of the process noise on [z, d], before the study's tuning scales it.
        rates: The outputs whose disturbance pushes a slow mode.
    """

    E: Array
    D: Array
    shift: Array
    noise: Array
    rates: NDArray[np.bool_]


def disturbance_model(model: Model, kind: str, lags: Array | None = None) -> DisturbanceModel:
    """The disturbance model of a study's ``estimator.disturbance``.

    Args:
        lags: For each output, the steps by which dead time and slow readings delay feedback.
    """
    n, p, C = model.latent_size, len(model.outputs), output_matrix(model)
    deviation = np.where(delayed_inputs(model) >= 0, _REGISTER_NOISE, 1)
    if kind == "auto":
        return _automatic(model, C, deviation, np.zeros(p) if lags is None else lags)
    E: Array
    if kind == "state":
        E, D = np.linalg.pinv(C).astype(float), np.zeros((p, p))
    else:
        E, D = np.zeros((n, p)), np.eye(p)
    noise = np.diag(np.append(deviation, model.output_scaler.scale) ** 2)
    return DisturbanceModel(E, D, np.vstack([E, D]), noise, np.zeros(p, dtype=bool))


def output_matrix(model: Model) -> Array:
    """The Jacobian of the physical outputs, at the middle of the training range."""
    return model.decode_jacobian(model.encode(model.output_scaler.mean))[1]


def _automatic(model: Model, C: Array, deviation: Array, lags: Array) -> DisturbanceModel:
    """Rates for the outputs that integrate, and offsets for the others."""
    n, p, scaler = model.latent_size, len(C), model.output_scaler
    held = delayed_inputs(model)
    core, taps = held < 0, held[:, None] == np.arange(len(model.inputs))
    A, B = model.A[np.ix_(core, core)], (model.B + model.A @ taps)[core]  # without dead time
    E, level, rates = np.zeros((n, p)), np.zeros((n, p)), np.zeros(p, dtype=bool)
    if core.any():
        slow, fast = separate(A, lambda s: s.real > 1 - 1 / _SLOW and s.imag < 1 / _SLOW)
        rates[_integrating(slow, fast, B, C[:, core], C @ taps, lags)] = True
        if rates.any():
            places = np.ix_(core, rates)
            E[places], level[places] = _pushes(slow, B, C[np.ix_(rates, core)])
    D = np.diag(~rates).astype(float)
    shift = np.vstack([level, D]) @ np.linalg.inv(C @ level + D)

    # A rate takes the place of the offset's random walk, so the level itself gets that noise.
    on_states = np.hstack([np.diag(deviation), (shift[:n] * scaler.scale)[:, rates]])
    on_d = np.array(scaler.scale)
    for i in np.flatnonzero(rates):
        response = _relative_response(A, C[i, core], _RATE_STEPS + lags[i])
        E[:, i] /= abs(response @ E[core, i])  # d is in the output's units per step
        on_d[i] = np.linalg.norm(response @ on_states[core]) / (_RATE_STEPS + lags[i])
    # An imported model's states have any scale, and their noise must not drown the offset's.
    for i in np.flatnonzero(~rates & np.isinf(scaler.high - scaler.low) & core.any()):
        response = _relative_response(A, C[i, core], _OFFSET_STEPS)
        on_d[i] = max(on_d[i], np.linalg.norm(response))
    noise = block_diag(on_states @ on_states.T, np.diag(on_d**2))
    return DisturbanceModel(E, D, shift, noise, rates)


def _integrating(
    slow: Modes, fast: Modes, B: Array, C: Array, direct: Array, lags: Array
) -> list[int]:
    """The outputs that get a rate. Of several that show the same slow mode, only one does."""
    if not len(slow.A):
        return []
    z = np.exp(1j / _SLOW)
    by_slow, by_fast = (C @ m.expand @ _resolvent(m.A, z) @ m.reduce @ B for m in (slow, fast))
    rest = np.linalg.norm(by_fast + direct, axis=1) + 1e-3 * np.linalg.norm(by_slow, axis=1)
    chosen = _independent_rows(by_slow / np.where(rest > 0, rest, 1)[:, None], [], lags)

    # An exact integrator is undetectable beside an offset, however weak it is.
    _, distances, directions = np.linalg.svd(np.eye(len(slow.A)) - slow.A)
    shown = C @ slow.expand @ directions[distances < 1e-7].T
    visible = np.linalg.norm(shown, axis=1) > 1e-10 * np.linalg.norm(C, axis=1)
    return _independent_rows(1e6 * unit_rows(shown) * visible[:, None], chosen, lags)


def _independent_rows(rows: Array, chosen: list[int], lags: Array) -> list[int]:
    """``chosen``, and further rows that lie more than 1 from their span. Prompt ones come first."""
    while True:
        residual = rows - rows @ np.linalg.pinv(rows[chosen], 1e-9) @ rows[chosen]
        distance = np.linalg.norm(residual, axis=1)
        distance[chosen] = 0
        if distance.max() <= 1:
            return chosen
        chosen = [*chosen, int(np.argmax((distance > 1) * distance / (1 + lags)))]


def _pushes(slow: Modes, B: Array, C: Array) -> tuple[Array, Array]:
    """For each row of C, a push on the slow modes, and the direction in which it piles up.

    Loads mostly enter where inputs do, so those directions are preferred.
    """
    beyond = max(1.0, spectral_radius(slow.A)) + 1 / _SLOW  # from here, slow poles look alike
    driven = slow.reduce @ B
    candidates = np.hstack([unit_rows(driven.T).T, 0.1 * np.eye(len(slow.A))])
    gains = unit_rows(C @ slow.expand @ _resolvent(slow.A, beyond) @ candidates)
    push = candidates @ np.linalg.pinv(gains)
    return slow.expand @ push, slow.expand @ _resolvent(slow.A, _NEAR_ONE) @ push


def _relative_response(A: Array, c: Array, steps: float) -> Array:
    """An output's response to each state at the frequency 1 / steps, over an integrator's.

    A Kalman filter's estimate of d has about that time constant if, at this frequency, the noise
    on d moves the output as much as the noise on the states does.
    """
    z = np.exp(1j / steps)
    return (z - 1) * c @ _resolvent(A, z)


def _resolvent(A: Array, z: complex) -> Array:
    return np.linalg.inv(z * np.eye(len(A)) - A)
