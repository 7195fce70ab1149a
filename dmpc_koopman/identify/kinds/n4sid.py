"""N4SID on any number of logs, from SIPPY's Hankel matrices and projections.

SIPPY's own entry point takes one unbroken experiment. Here the Hankel columns of all stretches
stand side by side, and those that hold a missing sample are left out. The subspace gives A
and C; B and the initial state are then fitted to multi-step predictions.
"""

from functools import cache
from itertools import product

import numpy as np
from scipy.linalg import lstsq
from sippy_unipi.functionsetSIM import Z_dot_PIort, ordinate_sequence

from dmpc_koopman._common import Array
from dmpc_koopman.identify.options import N4sidOptions
from dmpc_koopman.identify.preparation.coverage import Rows
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import (
    UNUSABLE,
    Errors,
    Fit,
    folds,
    simplest_good,
    validate,
)
from dmpc_koopman.models.analysis import stabilised
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network

_HORIZONS = (5, 10, 20, 40)
_SHORT_WINDOW = 3  # tried under feedback, where a long free run can learn the controller
_ORDERS = (1, 2, 3, 4, 5, 6, 8, 10, 12)
_MOST_HANKEL_ROWS = 600
_MOST_SLOPES = 10_000_000  # in memory at once


def fit_n4sid(data: Dataset, options: N4sidOptions, seed: int, report: Report) -> Fit:
    """Fit the given order, or the lowest that validates about as well as any."""
    whole = _Subspaces(data, options)
    if options.order is not None:
        return Fit(whole.fit(options.order))
    orders = sorted({*_ORDERS, data.y.shape[1], 2 * data.y.shape[1]})
    splits = [(_Subspaces(fold.training, options), fold.validation) for fold in folds(data)]
    errors = []
    for done, order in enumerate(orders):
        report(f"N4SID of order {order}", done / len(orders))
        errors.append([part.error(order, windows) for part, windows in splits])
    best = simplest_good(errors, data)
    return Fit(whole.fit(orders[best]), errors[best])


class _Subspaces:
    """One record's projections, each computed once for all orders."""

    def __init__(self, data: Dataset, options: N4sidOptions) -> None:
        self._data, self._options = data, options
        lengths = [options.window, *[_SHORT_WINDOW] * data.feedback]
        self._windows = [data.windows(data.spread(length), length) for length in lengths]
        self._long_runs = data.windows(data.spread(6 * options.window), 6 * options.window)
        self._states = cache(lambda horizon: _states(data, horizon))

    def error(self, order: int, windows: Windows) -> Errors:
        try:
            return validate(self.fit(order), windows)
        except ValueError:  # too little data for this order
            return UNUSABLE

    def fit(self, order: int) -> Model:
        """The horizons' models have the same few parameters, so training data can judge them.

        Long runs do, as they expose a slow pole that drifts.
        """
        candidates = [
            self._fit(order, *pair) for pair in product(self._horizons(order), self._windows)
        ]
        return min(candidates, key=lambda model: validate(model, self._long_runs).fair(self._data))

    def _fit(self, order: int, horizon: int, windows: Windows) -> Model:
        data, (rows, states) = self._data, self._states(horizon)
        states, now = states[:, :order], np.flatnonzero(np.diff(rows) == 1)
        if len(now) <= order + data.u.shape[1]:
            raise ValueError("the logs have too many gaps for n4sid; use longer unbroken logs")
        C = _regress(data.filled[rows], states)
        A = _regress(states[now + 1], np.hstack([states, data.u[rows]])[now])[:, :order]
        A = stabilised(A, 1 - 0.1 / self._options.window) if self._options.stable else A
        drive, start, error = _fit_drive(A, C, windows)
        return data.model(
            kind="n4sid",
            A=A,
            B=drive[:, :-1],
            drift=drive[:, -1],
            encoder=Network.affine(start[:, :-1], start[:, -1]),
            decoder=Network.affine(C),
            info={"horizon": horizon, "training_error": error},
        )

    def _horizons(self, order: int) -> list[int]:
        """Those that can reveal the order, and whose projection has more columns than unknowns."""
        data, given = self._data, self._options.horizon
        per_step = 2 * data.u.shape[1] + data.y.shape[1]
        shortest = -(-order // data.y.shape[1]) + 1
        if given is not None and given < shortest:
            raise ValueError(f"order {order} needs a horizon of at least {shortest}")
        longer = (h for h in _HORIZONS if shortest < h <= _MOST_HANKEL_ROWS / per_step)
        wanted = [shortest, *longer] if given is None else [given]
        usable = [h for h in wanted if len(data.unbroken(2 * h + 1)) > h * per_step]
        if not usable:
            raise ValueError(
                f"the logs are too short or too broken for n4sid of order {order} with "
                f"horizon {wanted[0]}; log for longer, or lower the order or the horizon"
            )
        return usable


def _states(data: Dataset, horizon: int) -> tuple[Rows, Array]:
    """Rows of the record and their states of unit size, the most important first.

    They span the oblique projection of future outputs, along future inputs, onto the past.
    """
    columns = data.unbroken(2 * horizon)
    future_y, past_y = (m[:, columns] for m in ordinate_sequence(data.filled.T, horizon, horizon))
    future_u, past_u = (m[:, columns] for m in ordinate_sequence(data.u.T, horizon, horizon))
    past = np.vstack([past_u, past_y])
    future, known = np.vsplit(Z_dot_PIort(np.vstack([future_y, past]), future_u), [len(future_y)])
    right = np.linalg.svd(_regress(future.T, known.T) @ past, full_matrices=False).Vh
    return columns + horizon, right.T * np.sqrt(len(columns))


def _fit_drive(A: Array, C: Array, windows: Windows) -> tuple[Array, Array, float]:
    """[B d] and [E e] that predict the windows best, and the mean squared error, in::

        yₖ = C Aᵏ (E y₀ + e) + Σⱼ C Aᵏ⁻¹⁻ʲ (B uⱼ + d)

    Given A and C this is linear in all four, so one least-squares problem finds them.
    """
    count, _, inputs = windows.u.shape
    unknowns = len(A) * (inputs + len(C) + 2)
    parts = -(-windows.y.size * unknowns // _MOST_SLOPES)
    gram, moments = np.zeros((unknowns, unknowns)), np.zeros(unknowns)
    for part in np.array_split(np.arange(count), min(parts, count)):
        rows, y = _drive_equations(A, C, Windows(windows.u[part], windows.y[part]))
        gram += rows.T @ rows
        moments += y @ rows
    solution = _regress(moments, gram, cutoff=1e-12)
    drive, start = np.hsplit(solution.reshape(-1, len(A)).T, [inputs + 1])
    error = (np.nansum(windows.y**2) - solution @ moments) / np.isfinite(windows.y).sum()
    return drive, start, max(float(error), 0)


def _drive_equations(A: Array, C: Array, windows: Windows) -> tuple[Array, Array]:
    """Each reading's derivatives by [B d E e], and the readings."""
    count, length, inputs = windows.u.shape
    ones = np.ones((count, length, 1))
    held, first = np.dstack([windows.u, ones]), np.hstack([windows.y[:, 0], ones[:, 0]])
    # slopes[k, w, i, j] is the derivative of window w's output i by column j of [B d E e].
    slopes = np.zeros((length, count, len(C), inputs + 1 + first.shape[1], len(A)))
    slopes[0, :, :, inputs + 1 :] = C[:, None] * first[:, None, :, None]
    slopes[1:, :, :, : inputs + 1] = C[:, None] * held.swapaxes(0, 1)[:-1, :, None, :, None]
    flat = slopes.reshape(length, -1, len(A))
    for k in range(1, length):
        flat[k] += flat[k - 1] @ A
    y = windows.y.swapaxes(0, 1).ravel()
    return slopes.reshape(len(y), -1)[np.isfinite(y)], y[np.isfinite(y)]


def _regress(targets: Array, regressors: Array, cutoff: float = 1e-10) -> Array:
    """The least-squares M in targetsₖ ≈ M regressorsₖ."""
    return np.asarray(lstsq(regressors, targets, cutoff, lapack_driver="gelsy")[0].T, dtype=float)
