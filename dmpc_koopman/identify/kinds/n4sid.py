"""N4SID on any number of logs, with SIPPY's projections.

SIPPY's own entry point takes one unbroken experiment. Here the Hankel columns of all stretches
stand side by side, and those that hold a missing sample are left out. The subspace gives A
and C; B and the initial state are then fitted to multi-step predictions.
"""

from collections.abc import Sequence
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import lstsq
from sippy_unipi.functionsetSIM import Z_dot_PIort

from dmpc_koopman._common import Array
from dmpc_koopman.identify.options import N4sidOptions
from dmpc_koopman.identify.preparation.coverage import Rows
from dmpc_koopman.identify.preparation.dataset import Dataset, Windows
from dmpc_koopman.identify.progress import Report, silent
from dmpc_koopman.identify.selection.validation import (
    UNUSABLE,
    Errors,
    Fit,
    Fold,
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
_LEAST_EIGENVALUE = 1e-10  # of a Gram matrix, over its trace, that keeps about six digits


def fit_n4sid(data: Dataset, options: N4sidOptions, seed: int, report: Report) -> Fit:
    """Fit the given order, or the lowest that validates about as well as any."""
    if options.order is not None:
        return Fit(_Subspaces(data, options, options.order).fit(options.order))
    order, _, errors = _searched(data, folds(data), options, report)
    return Fit(_Subspaces(data, options, order).fit(order), errors)


def try_n4sid(data: Dataset, fold: Fold, options: N4sidOptions, seed: int) -> Model:
    """The same on one fold, and without its hidden blocks."""
    order, (subspaces,), _ = _searched(data, [fold], options, silent)
    return subspaces.fit(order)


def _searched(
    data: Dataset, splits: Sequence[Fold], options: N4sidOptions, report: Report
) -> tuple[int, list["_Subspaces"], list[Errors]]:
    """The chosen order, and each fold's projections and errors."""
    orders = sorted({*_ORDERS, data.y.shape[1], 2 * data.y.shape[1]})
    parts = [_Subspaces(fold.training, options, orders[-1]) for fold in splits]
    errors = []
    for done, order in enumerate(orders):
        report(f"N4SID of order {order}", done / len(orders))
        errors.append([p.error(order, f.validation) for p, f in zip(parts, splits, strict=True)])
    best = simplest_good(errors, data)
    return orders[best], parts, errors[best]


class _Regressions(NamedTuple):
    """The regressions for C and A, each compressed to a few rows that serve every order."""

    states: Array
    outputs: Array
    before: Array
    inputs: Array
    after: Array
    steps: int  # from a state before to one after


class _Subspaces:
    """One record's projections, each computed once for all orders up to the highest."""

    def __init__(self, data: Dataset, options: N4sidOptions, highest: int) -> None:
        self._data, self._options = data, options
        lengths = [options.window, *[_SHORT_WINDOW] * data.feedback]
        self._windows = [data.windows(data.spread(length), length) for length in lengths]
        self._long_runs = data.windows(data.spread(6 * options.window), 6 * options.window)
        self._regressions = cache(lambda horizon: _regressions(data, horizon, highest))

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
        data, known = self._data, self._regressions(horizon)
        if known.steps <= order + data.u.shape[1]:
            raise ValueError("the logs have too many gaps for n4sid; use longer unbroken logs")
        C = _regress(known.outputs, known.states[:, :order])
        causes = np.hstack([known.before[:, :order], known.inputs])
        A = _regress(known.after[:, :order], causes)[:, :order]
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


def _regressions(data: Dataset, horizon: int, order: int) -> _Regressions:
    rows = data.unbroken(2 * horizon) + horizon
    states, now = _states(data, rows, horizon, order), np.flatnonzero(np.diff(rows) == 1)
    before, inputs, after = _compressed(data, states[now], data.u[rows[now]], states[now + 1])
    states, outputs = _compressed(data, states, data.filled[rows])
    return _Regressions(states, outputs, before, inputs, after, steps=len(now))


def _states(data: Dataset, rows: Rows, horizon: int, order: int) -> Array:
    """The states of unit size at these rows, the most important first.

    They span the oblique projection of future outputs, along future inputs, onto the past.
    """

    def hankel(signals: Array, first: int) -> Array:
        return sliding_window_view(signals, horizon, axis=0).mT[rows + first].reshape(len(rows), -1)

    past = np.hstack([hankel(data.u, -horizon), hankel(data.filled, -horizon)])
    blocks = hankel(data.u, 0), past, hankel(data.filled, 0)
    future_u, short_past, future_y = _compressed(data, *blocks)
    future, known = (Z_dot_PIort(part.T, future_u.T).T for part in (future_y, short_past))
    projection = _regress(future, known)
    left, sizes, _ = np.linalg.svd(projection @ short_past.T, full_matrices=False)
    sizes = np.maximum(sizes[:order], 1e-16 * sizes[0] + 1e-100)  # without noise, some are zero
    return past @ (projection.T @ left[:, :order] / sizes) * np.sqrt(len(rows))


def _compressed(data: Dataset, *blocks: Array) -> list[Array]:
    """The same columns with the same inner products, in no more rows than there are columns.

    They are the R of a QR factorisation. The Gram matrix's Cholesky factor is the same and takes
    a fifth of the time, but is inaccurate where columns nearly depend on each other.
    """
    columns, ends = np.hstack(blocks), np.cumsum([block.shape[1] for block in blocks])
    if not data.u.shape[1]:  # the mean of a transient is no rest point, and would take a state
        columns -= columns.mean(axis=0)
    gram = columns.T @ columns
    try:
        np.linalg.cholesky(gram - _LEAST_EIGENVALUE * gram.trace() * np.eye(len(gram)))
    except np.linalg.LinAlgError:  # so an eigenvalue is below the least
        R = np.asarray(np.linalg.qr(columns, "r"))
    else:
        R = np.linalg.cholesky(gram, upper=True)
    return np.hsplit(R, ends[:-1])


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
    # added[k, w, j] is what column j of [B d E e] multiplies in window w's state k.
    added = np.zeros((length, count, inputs + len(C) + 2))
    added[1:, :, :inputs], added[1:, :, inputs] = windows.u.swapaxes(0, 1)[:-1], 1
    added[0, :, inputs + 1 : -1], added[0, :, -1] = windows.y[:, 0], 1
    # slopes[k, w, i, j] is the derivative of window w's output i by that column.
    slopes = np.tensordot(added, np.einsum("jl,in->jiln", np.eye(added.shape[-1]), C), 1)
    flat = slopes.reshape(length, -1, len(A))
    for k in range(1, length):
        flat[k] += flat[k - 1] @ A
    y = windows.y.swapaxes(0, 1).ravel()
    known = np.isfinite(y)
    return slopes.reshape(len(y), -1).compress(known, axis=0), y[known]


def _regress(targets: Array, regressors: Array, cutoff: float = 1e-10) -> Array:
    """The least-squares M in targetsₖ ≈ M regressorsₖ."""
    return np.asarray(lstsq(regressors, targets, cutoff, lapack_driver="gelsy")[0].T, dtype=float)
