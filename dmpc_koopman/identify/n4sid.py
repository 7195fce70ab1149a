"""N4SID on any number of logs, from SIPPY's Hankel matrices and projections.

SIPPY's own entry point takes one unbroken experiment. Here the Hankel columns of all stretches
stand side by side, and those that hold a missing sample are left out. The subspace gives A
and C; B and the initial state are then fitted to multi-step predictions.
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
_MOST_WINDOWS = 500


def fit_n4sid(data: Dataset, options: N4sidOptions, report: Report) -> Model:
    """Fit at several horizons and keep the model with the least multi-step error.

    All candidates have the same few parameters, so the training data can judge them.
    """
    windows = data.windows(data.starts(_MOST_WINDOWS), options.window)
    horizons = _horizons(data, options)
    candidates = []
    for done, horizon in enumerate(horizons):
        report(f"N4SID with horizon {horizon}", done / len(horizons))
        A, C = _realise(data, horizon, options)
        drive, start, error = _fit_drive(A, C, windows)
        candidates.append(
            data.model(
                kind="n4sid",
                A=A,
                B=drive[:, :-1],
                drift=drive[:, -1],
                encoder=Network.affine(start[:, :-1], start[:, -1]),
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


def _realise(data: Dataset, horizon: int, options: N4sidOptions) -> tuple[Array, Array]:
    """A and C by least squares on the estimated states."""
    columns = _columns(data, horizon)
    states, observability = _states(data, columns, horizon, options.order)
    u, y = data.u[columns + horizon], data.y[columns + horizon]
    now = np.flatnonzero(np.diff(columns) == 1)
    if len(now) <= options.order + u.shape[1]:
        raise ValueError("the logs have too many gaps for n4sid; use longer unbroken logs")
    C = _regress(y[now], states[now])
    A = _regress(states[now + 1], np.hstack([states, u])[now])[:, : options.order]
    if options.stable and spectral_radius(A) >= 1:
        # Maciejowski (1995): shifting zeros into the observability matrix gives a stable A.
        shifted = np.vstack([observability[len(C) :], np.zeros_like(C)])
        A = np.linalg.pinv(observability) @ shifted
    return A, C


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


def _fit_drive(A: Array, C: Array, windows: Windows) -> tuple[Array, Array, float]:
    """[B d] and [E e] that predict the windows best, and the mean squared error, in::

        yₖ = C Aᵏ (E y₀ + e) + Σⱼ C Aᵏ⁻¹⁻ʲ (B uⱼ + d)

    Given A and C this is linear in all four, so one least-squares problem finds them.
    """
    count, length, inputs = windows.u.shape
    ones = np.ones((count, length, 1))
    held, first = np.dstack([windows.u, ones]), np.hstack([windows.y[:, 0], ones[:, 0]])
    # slopes[w, i, j] is the derivative of window w's output i by column j of [B d E e].
    slopes = np.zeros((count, len(C), inputs + 1 + first.shape[1], len(A)))
    slopes[:, :, inputs + 1 :] = C[:, None] * first[:, None, :, None]
    unknowns = slopes[0, 0].size
    triangle = np.zeros((unknowns + 1, unknowns + 1))  # all equations so far, compressed by QR
    for k in range(length):
        rows = np.column_stack([slopes.reshape(-1, unknowns), windows.y[:, k].ravel()])
        triangle = np.linalg.qr(np.vstack([triangle, rows[np.isfinite(rows[:, -1])]])).R
        slopes = slopes @ A
        slopes[:, :, : inputs + 1] += C[:, None] * held[:, k, None, :, None]
    solution = _regress(triangle[:, -1], triangle[:, :-1])
    error = np.sum((triangle @ np.append(solution, -1)) ** 2) / np.isfinite(windows.y).sum()
    drive, start = np.hsplit(solution.reshape(-1, len(A)).T, [inputs + 1])
    return drive, start, float(error)


def _regress(targets: Array, regressors: Array) -> Array:
    """The least-squares M in targetsₖ ≈ M regressorsₖ."""
    return np.asarray(np.linalg.lstsq(regressors, targets)[0].T, dtype=float)
