"""N4SID on any number of logs, from SIPPY's Hankel matrices and projections.

SIPPY's own entry point takes one unbroken experiment. Here the Hankel columns of all stretches
stand side by side, and those that hold a missing sample are left out.
"""

import numpy as np
from sippy_unipi.functionsetSIM import Z_dot_PIort, ordinate_sequence

from dmpc_koopman._common import Array
from dmpc_koopman.identify.dataset import Dataset, Rows, Windows
from dmpc_koopman.identify.options import N4sidOptions
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.models.analysis import spectral_radius
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network

_HORIZONS = (5, 10, 20, 40)
_MOST_WINDOWS = 2000


def fit_n4sid(data: Dataset, options: N4sidOptions, report: Report) -> Model:
    """Fit at several horizons and keep the model with the least multi-step error.

    All candidates have the same few parameters, so the training data can judge them.
    """
    windows = data.windows(data.starts(_MOST_WINDOWS), options.window)
    horizons = _horizons(data, options)
    candidates = []
    for done, horizon in enumerate(horizons):
        report(f"N4SID with horizon {horizon}", done / len(horizons))
        A, B, C = _realise(data, horizon, options)
        encoder, error = _fit_encoder(A, B, C, windows)
        candidates.append(
            data.model(
                kind="n4sid",
                A=A,
                B=B,
                drift=np.zeros(len(A)),
                encoder=encoder,
                decoder=Network.affine(C),
                info={"horizon": horizon, "training_error": error},
            )
        )
    return min(candidates, key=lambda model: model.info["training_error"])


def _horizons(data: Dataset, options: N4sidOptions) -> list[int]:
    """Those that can reveal the order, and whose projection has more columns than unknowns."""
    inputs, outputs = data.u.shape[1], data.y.shape[1]
    shortest = -(-options.order // outputs) + 1
    if options.horizon is not None and options.horizon < shortest:
        raise ValueError(f"order {options.order} needs a horizon of at least {shortest}")
    wanted = sorted({shortest, *(h for h in _HORIZONS if h > shortest)})
    if options.horizon is not None:
        wanted = [options.horizon]
    usable = [h for h in wanted if len(_columns(data, h)) > h * (2 * inputs + outputs) + 1]
    if not usable:
        raise ValueError(
            f"the logs are too short or too broken for n4sid of order {options.order} with "
            f"horizon {wanted[0]}; log for longer, or lower the order or the horizon"
        )
    return usable


def _columns(data: Dataset, horizon: int) -> Rows:
    """The rows that begin 2·horizon complete samples of one stretch."""
    rows = np.flatnonzero(np.arange(len(data.y)) + 2 * horizon <= data.stop)
    missing = np.concatenate([[0], np.cumsum(np.isnan(data.y).any(axis=1))])
    return rows[missing[rows + 2 * horizon] == missing[rows]]


def _realise(data: Dataset, horizon: int, options: N4sidOptions) -> tuple[Array, Array, Array]:
    """A, B and C by least squares on the estimated states."""
    columns = _columns(data, horizon)
    states, observability = _states(data, columns, horizon, options.order)
    u, y = data.u[columns + horizon], data.y[columns + horizon]
    now = np.flatnonzero(np.diff(columns) == 1)
    if len(now) <= options.order + u.shape[1]:
        raise ValueError("the logs have too many gaps for n4sid; use longer unbroken logs")
    C = _regress(y[now], states[now])
    A, B = np.hsplit(_regress(states[now + 1], np.hstack([states, u])[now]), [options.order])
    if options.stable and spectral_radius(A) >= 1:
        # Maciejowski (1995): shifting zeros into the observability matrix gives a stable A.
        shifted = np.vstack([observability[len(C) :], np.zeros_like(C)])
        A = np.linalg.pinv(observability) @ shifted
        B = _regress(states[now + 1] - states[now] @ A.T, u[now])
    return A, B, C


def _states(data: Dataset, columns: Rows, horizon: int, order: int) -> tuple[Array, Array]:
    """States X of unit size and the observability matrix Γ, with Γ Xᵀ ≈ the oblique projection
    of future outputs, along future inputs, onto the past."""
    future_y, past_y = (m[:, columns] for m in ordinate_sequence(data.y.T, horizon, horizon))
    future_u, past_u = (m[:, columns] for m in ordinate_sequence(data.u.T, horizon, horizon))
    past = np.vstack([past_u, past_y])
    weights = _regress(Z_dot_PIort(future_y, future_u).T, Z_dot_PIort(past, future_u).T)
    left, values, right = np.linalg.svd(weights @ past, full_matrices=False)
    size = np.sqrt(len(columns))
    return right[:order].T * size, left[:, :order] * values[:order] / size


def _fit_encoder(A: Array, B: Array, C: Array, windows: Windows) -> tuple[Network, float]:
    """The map z₀ = E y₀ + e that predicts the windows best, and its mean squared error.

    What the inputs leave unexplained at step k is C Aᵏ [E e] [y₀; 1], which is linear in [E e].
    """
    count, length, _ = windows.y.shape
    first = np.column_stack([windows.y[:, 0], np.ones(count)])
    forced, seen = np.zeros((count, len(A))), C
    gains, targets = np.empty((length, *C.shape)), np.empty_like(windows.y)
    for k in range(length):
        gains[k], targets[:, k] = seen, windows.y[:, k] - forced @ C.T
        forced, seen = forced @ A.T + windows.u[:, k] @ B.T, seen @ A

    gains, targets = gains.reshape(-1, len(A)), targets.reshape(count, -1)
    known = np.isfinite(targets)
    moments = np.einsum("wk,wi,wj->kij", known, first, first, optimize=True)
    normal = np.einsum("ka,kb,kij->aibj", gains, gains, moments, optimize=True)
    right = gains.T @ np.where(known, targets, 0).T @ first
    E = np.linalg.lstsq(normal.reshape(right.size, -1), right.ravel())[0].reshape(right.shape)
    error = np.nanmean((targets - first @ E.T @ gains.T) ** 2)
    return Network.affine(E[:, :-1], E[:, -1]), float(error)


def _regress(targets: Array, regressors: Array) -> Array:
    """The least-squares M in targetsₖ ≈ M regressorsₖ."""
    return np.linalg.lstsq(regressors, targets)[0].T
