"""One output's readings, and the filters that turn its errors into innovations."""

from collections.abc import Sequence
from functools import cache, cached_property, reduce
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter
from scipy.sparse import block_diag

from dmpc_koopman._common import Array
from dmpc_koopman.data.rates import clipped, reading_period

_FEWEST_READINGS = 10
_SPIKE = 6.0  # times the change between readings that one in twenty exceeds
_NOISE_DELAYS = 3
_NOISE_MEMORIES = (1.5, 5.0, 18.0, 70.0, 280.0, 1100.0)  # in readings


class Timeline:
    """Rows in stretches. Before its stretch, a signal is taken to have been steady."""

    def __init__(self, stretches: Sequence[slice]) -> None:
        self.stretches, self.length = stretches, stretches[-1].stop

    @cached_property
    def _backwards(self) -> "Timeline":
        ends = ((self.length - rows.stop, self.length - rows.start) for rows in self.stretches)
        return Timeline([slice(*pair) for pair in ends][::-1])

    def delayed(self, x: Array, samples: int) -> Array:
        """A delay of −1 looks one sample ahead."""
        if samples < 0:
            return self._backwards.delayed(x[..., ::-1], -samples)[..., ::-1]
        result = np.empty_like(x)
        for rows in self.stretches:
            begun = min(rows.start + samples, rows.stop)
            result[..., rows.start : begun] = x[..., rows.start, None]
            result[..., begun : rows.stop] = x[..., rows.start : rows.start + rows.stop - begun]
        return result

    def lagged(self, x: Array, denominator: Array) -> Array:
        """Through the filter of unit gain that has this denominator."""
        result, gain = np.empty_like(x), [denominator.sum()]
        for rows in self.stretches:
            result[rows] = lfilter(gain, denominator, x[rows] - x[rows.start]) + x[rows.start]
        return result


class Readings:
    """The readings of one output that follow another closely enough to be predicted from it.

    They need not be evenly spaced. The noise model counts time in readings, not in samples.
    """

    def __init__(self, u: Array, y: Array, stretches: Sequence[slice], name: str) -> None:
        self.u, self.timeline = np.ascontiguousarray(u.T), Timeline(stretches)
        y = _without_spikes(np.where(clipped(y), np.nan, y))
        self.period = reading_period(y)
        read = np.flatnonzero(np.isfinite(y))
        stretch = np.searchsorted([rows.stop for rows in stretches], read, "right")
        follows = (np.diff(stretch) == 0) & (np.diff(read) <= 10 * self.period)
        self.rows, self._gaps = read[1:][follows], np.diff(read)[follows]
        self._now, self._before = y[self.rows], y[self.rows - self._gaps]
        self.count = len(self.rows)
        if self.count < _FEWEST_READINGS:
            raise ValueError(
                f"the logs are too short: {name} has {self.count} readings that follow another, "
                f"but at least {_FEWEST_READINGS} are needed; log for longer, or leave it out"
            )

        breaks = np.flatnonzero(self.rows[1:] - self._gaps[1:] != self.rows[:-1]) + 1
        edges = [0, *breaks.tolist(), self.count]
        self.runs = [slice(start, stop) for start, stop in pairwise(edges)]
        self.earlier = Timeline(self.runs).delayed(self._before, 1)  # two readings back
        self.unbroken = bool(self._gaps.max() == 1)
        self._firsts = np.cumsum(self._gaps) - self._gaps
        self._ages = np.repeat(np.cumsum(self._gaps), self._gaps) - 1 - np.arange(self._gaps.sum())
        self._between = np.repeat(self.rows, self._gaps) - 1 - self._ages

        longest = max(run.stop - run.start for run in self.runs)
        self._poles = np.exp([-1 / m for m in _NOISE_MEMORIES if m < min(longest, self.count / 2)])
        self._delays = int(np.clip(self.count // 60, 1, _NOISE_DELAYS))
        self.noise_order = self._delays + len(self._poles)
        self._denominator, self._numerators = self._noise_basis()
        self._transients, self._strengths = self._transient_basis()

    def rises(self, pole: float, second: float = 0) -> Array:
        """Each reading, less what the poles keep of those before. Two need ``unbroken``."""
        return self._now - pole**self._gaps * self._before - second * self.earlier

    def gathered(self, drive: Array, pole: float) -> Array:
        """The rises of y⁺ = pole · y + drive. The last axis of ``drive`` is the samples."""
        if pole == 0 or len(self._between) == self.count:
            return drive.take(self.rows - 1, axis=-1)
        weighted = drive.take(self._between, axis=-1) * pole**self._ages
        return np.add.reduceat(weighted, self._firsts, axis=-1)

    def scattered(self, values: Array, pole: float) -> Array:
        """The transpose of ``gathered``."""
        result = np.zeros(self.timeline.length)
        result[self._between] = np.repeat(values, self._gaps) * pole**self._ages
        return result

    def whitening(self, noise: Array) -> tuple[Array, Array]:
        """The filter that takes from each error its prediction, ``noise @ memories``."""
        return self._denominator - noise @ self._numerators, self._denominator

    def whitened(self, errors: Array, noise: Array, transposed: bool = False) -> Array:
        result, (b, a) = np.empty_like(errors), self.whitening(noise)
        way = -1 if transposed else 1
        for run in self.runs:
            result[..., run] = lfilter(b, a, errors[..., run][..., ::way])[..., ::way]
        return result

    def memories(self, errors: Array) -> Array:
        """What predicts each error: the latest few, and their averages over several spans."""
        result = np.zeros((self.noise_order, self.count))
        for run in self.runs:
            for lag in range(1, min(self._delays + 1, run.stop - run.start)):
                result[lag - 1, run.start + lag : run.stop] = errors[run.start : run.stop - lag]
            for row, pole in enumerate(self._poles, start=self._delays):
                result[row, run] = lfilter([0, 1 - pole], [1, -pole], errors[run])
        return result

    def settled(self, values: Array, unrest: float) -> Array:
        """Without the transients with which each run begins.

        ``unrest`` is the variance expected of their amplitudes, relative to that of the noise.
        """
        removed = 1 - 1 / np.sqrt(1 + unrest * self._strengths)
        return values - (values @ self._transients.T * removed) @ self._transients

    def unrest_cost(self, unrest: float) -> float:
        """What allowing for those transients adds to −2 log likelihood."""
        return float(np.log1p(unrest * self._strengths).sum())

    def _noise_basis(self) -> tuple[Array, Array]:
        """The filters of ``memories`` over their common denominator."""

        def product(poles: Array) -> Array:
            return reduce(np.convolve, ([1, -pole] for pole in poles), np.ones(1))

        numerators = np.zeros((self.noise_order, 1 + self.noise_order))
        common = product(self._poles)
        for lag in range(1, self._delays + 1):
            numerators[lag - 1, lag : lag + len(common)] = common
        for i, pole in enumerate(self._poles):
            others = product(np.delete(self._poles, i))
            numerators[self._delays + i, 1 : 1 + len(others)] = (1 - pole) * others
        return np.pad(common, (0, self._delays)), numerators

    def _transient_basis(self) -> tuple[NDArray, Array]:
        """Orthonormal rows along which unknown initial states show, and their energies."""

        @cache
        def basis(length: int) -> tuple[Array, Array]:
            decays = self._poles ** np.arange(length)[:, None]
            shapes = np.hstack([np.eye(length, self._delays), decays])
            directions, sizes, _ = np.linalg.svd(shapes, full_matrices=False)
            return directions.T, sizes**2

        parts, strengths = zip(*(basis(run.stop - run.start) for run in self.runs), strict=True)
        sparse = block_diag(parts, "csr")
        return sparse.toarray() if len(parts) < 4 else sparse, np.concatenate(strengths)


def _without_spikes(y: Array) -> Array:
    """Without the readings that leap away from two neighbours which agree with each other."""
    read, y = np.flatnonzero(np.isfinite(y)), y.copy()
    changes = np.diff(y[read])
    if np.count_nonzero(changes) > len(changes) / 10:
        leaps = np.minimum(np.abs(changes[:-1]), np.abs(changes[1:]))
        returns = np.abs(changes[:-1] + changes[1:]) < leaps / 2
        y[read[1:-1][returns & (leaps > _SPIKE * np.quantile(np.abs(changes), 0.95))]] = np.nan
    return y
