"""Choosing parts of a long record so that the moves of every input are among them."""

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array

Rows = NDArray[np.intp]


def move_shares(u: Array) -> Array:
    """Each row's share of each input's squared moves. A move across a gap counts after it."""
    shares = np.zeros(u.shape)
    for share, values in zip(shares.T, u.T, strict=True):
        rows = np.flatnonzero(np.isfinite(values))
        share[rows[1:]] = np.diff(values[rows]) ** 2
        share /= share.sum() or 1
    return shares


def evenly(starts: Rows, count: int) -> Rows:
    return starts[np.linspace(0, len(starts) - 1, count, endpoint=False).astype(int)]


def covering(u: Array, starts: Rows, length: int, count: int) -> Rows:
    """About ``count`` of the starts, for windows of this length, and at least two for each input.

    Half are evenly spread. Each further one adds the most to the inputs whose moves are least
    covered. A move counts in the first half of a window, so that the response is seen too.

    >>> u = np.zeros((1000, 1))
    >>> u[777:] = 1
    >>> covering(u, np.arange(999), length=40, count=4)
    array([  0, 499, 760])
    """
    cell = max(length // 4, 1)
    moves = np.add.reduceat(move_shares(u), np.arange(0, len(u), cell))
    moves = np.vstack([moves, np.zeros((2, u.shape[1]))])
    cells, firsts = np.unique(starts // cell, return_index=True)
    covered, chosen = np.zeros(u.shape[1]), evenly(starts, count // 2).tolist()

    def take(start: int) -> None:
        seen = slice(start // cell, start // cell + 2)
        covered[:] += moves[seen].sum(axis=0)
        moves[seen] = 0

    for start in chosen:
        take(start)
    for _ in range(max(count - len(chosen), 2 * u.shape[1])):
        gains = np.sqrt(covered + moves[cells] + moves[cells + 1]) - np.sqrt(covered)
        if not gains.any():
            break
        chosen.append(starts[firsts[gains.sum(axis=1).argmax()]])
        take(chosen[-1])
    return np.unique(chosen)
