"""How the inputs of a record moved: under feedback, together, or of their own accord."""

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.dataset import Dataset

_SURE = 5.5  # standard deviations of a correlation, of which some thousands may be tried
_BUSY = 0.2  # the share of samples in which an input moves
_ARX_ORDER = 8
_COLLINEAR = 0.005  # the share of an input's variance that the others leave unexplained
_LONGEST_COPY = 20  # samples
_OWN_SHARE = 0.1  # of an input's moves, that must not be replies to the outputs
_REPLY_MEMORIES = (0.1, 2.0, 6.0, 20.0, 60.0, 200.0, np.inf)


def under_feedback(data: Dataset, innovations: Array) -> list[int]:
    """The inputs whose moves follow from the outputs' earlier innovations.

    Nothing but a controller or an operator can know those. An input that seldom moves is not
    compared with the same sample, where an error in the timing would look like a reply.
    """
    moves = _moves(data)
    smooth = [lfilter([0, 1], [1, -pole], innovations, axis=0) for pole in (0, 0.8, 0.97)]
    found = []
    for j, move in enumerate(moves.T):
        busy = np.mean(move != 0) > _BUSY
        news = np.hstack([innovations, *smooth] if busy else smooth)
        products = (_surprises(data.u[:, j]) if busy else move)[:, None] * news
        scores = products.sum(axis=0) / (np.linalg.norm(products, axis=0) + 1e-300)
        found += [j] * bool(np.abs(scores).max() > _SURE)
    return found


def same_sample_effects(data: Dataset) -> list[tuple[int, int]]:
    """The (output, input) pairs in which the output already shows a move of the same sample.

    A controller also links the two within a sample. But it moves against the effect that follows,
    and its link is almost free of noise.
    """
    rows = data.unbroken(_ARX_ORDER + 1) + _ARX_ORDER
    (m, p), lags = (data.u.shape[1], data.y.shape[1]), np.arange(_ARX_ORDER + 1)
    if len(rows) < 3 * len(lags) * (m + 1):
        return []
    busy, found = np.mean(_moves(data) != 0, axis=0) > _BUSY, []
    inputs = data.u[rows[:, None] - lags].reshape(len(rows), -1)
    for i in (i for i in range(p) if data.periods[i] == 1):
        y = data.filled[:, i]
        regressors = np.hstack([inputs, y[rows[:, None] - lags[1:]], np.ones((len(rows), 1))])
        inverse = np.linalg.pinv(regressors.T @ regressors, 1e-10, hermitian=True)
        weights = inverse @ (y[rows] @ regressors)
        noise = np.mean((y[rows] - regressors @ weights) ** 2) + 1e-8
        scores = weights[:m] / np.sqrt(noise * inverse.diagonal()[:m] + 1e-300)
        poles = np.append(1, -weights[inputs.shape[1] : -1])
        for j in np.flatnonzero(np.abs(scores) > _SURE):
            response = lfilter(weights[j : inputs.shape[1] : m], poles, np.ones(4 * _ARX_ORDER))
            growth = (response[[3, -1]] / response[0]).min()
            exact = scores[j] ** 2 > 25 * len(rows)
            if (growth > 1.1 and not exact) or (growth > 0.5 and not busy[j]):
                found.append((i, int(j)))
    return found


def only_replies(data: Dataset, innovations: Array, feedback: list[int]) -> list[int]:
    """Those of these inputs that noise and loads alone explain, as no setpoint moved enough."""
    if not feedback:
        return []
    poles = np.exp(-1 / np.array(_REPLY_MEMORIES))
    memories = [lfilter([1], [1, -pole], innovations, axis=0) for pole in poles]
    regressors = np.hstack([*memories, np.ones((len(data.u), 1))])
    shares = _unexplained(data.u[:, feedback], regressors)
    return [j for j, share in zip(feedback, shares, strict=True) if share < _OWN_SHARE]


def clearly_moved(data: Dataset, j: int) -> bool:
    """Whether the input did more than jitter around one value."""
    u, scaler = data.u[:, j], data.input_scaler
    wide = scaler.high[j] - scaler.low[j] > 0.05 * abs(scaler.mean[j])
    return bool(wide and np.mean(np.diff(u) ** 2) < u.var())


def collinear(data: Dataset) -> list[list[int]]:
    """The groups of inputs in which each is nearly a combination of the others."""
    correlation = np.atleast_2d(np.corrcoef(data.u.T))
    inverse = np.linalg.inv(correlation + 1e-9 * np.eye(len(correlation)))
    inflation = inverse.diagonal()
    linked = np.abs(inverse) > 0.1 * np.maximum(inflation[:, None], inflation)
    linked &= inflation[:, None] > 1 / _COLLINEAR
    groups: list[set[int]] = []
    for j, partners in enumerate(linked | _copies(data.u)):
        group = {j, *np.flatnonzero(partners).tolist()}
        touching = [other for other in groups if other & group]
        groups = [other for other in groups if not other & group] + [group.union(*touching)]
    return [sorted(group) for group in groups if len(group) > 1]


def _copies(u: Array) -> NDArray[np.bool_]:
    """Which inputs follow which others by a few samples, as an unknown dead time could."""
    found = np.zeros((u.shape[1],) * 2, dtype=bool)
    for lag in range(1, min(_LONGEST_COPY, len(u) // 10) + 1):
        late, early = (part - part.mean(axis=0) for part in (u[lag:], u[:-lag]))
        energies = np.outer((late**2).sum(axis=0), (early**2).sum(axis=0))
        found |= (late.T @ early) ** 2 > (1 - _COLLINEAR) * energies
    return found


def _moves(data: Dataset) -> Array:
    moves = np.diff(data.u, axis=0, prepend=data.u[:1])
    moves[[rows.start for rows in data.stretches()]] = 0
    return np.where(np.abs(moves) > 1e-9, moves, 0)


def _surprises(u: Array) -> Array:
    """What an input's own past does not predict, with a setpoint's large kicks cut down."""
    earlier = u[np.maximum(np.arange(len(u))[:, None] - np.arange(1, _ARX_ORDER + 1), 0)]
    left = u - earlier @ np.linalg.lstsq(earlier, u)[0]
    limit = 2 * np.quantile(np.abs(left), 0.9)
    return np.clip(left, -limit, limit)


def _unexplained(targets: Array, regressors: Array) -> Array:
    regressors = regressors / (np.linalg.norm(regressors, axis=0) + 1e-300)
    left = targets - regressors @ np.linalg.lstsq(regressors, targets)[0]
    return left.var(axis=0) / targets.var(axis=0)
