"""One output's readings, and the filters that turn its errors into innovations."""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise

import numpy as np
from scipy.signal import lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.data.rates import clipped, reading_period
from dmpc_koopman.identify.preparation.coverage import Rows

Section = tuple[float, ...]  # the denominator in q⁻¹ of a filter of unit gain

_REMEMBERED = 16  # filtered versions of each input
_FEWEST_READINGS = 10
_SPIKE = 6.0  # times the change between readings that one in twenty exceeds
_NOISE_DELAYS = 3
_NOISE_MEMORIES = (1.5, 5.0, 18.0, 70.0, 280.0, 1100.0)  # in readings


class Timeline:
    """Rows in stretches. Before its stretch, a signal is taken to have been steady.

    The last axis of every array is the rows.

    Attributes:
        ages: For each row, how many come before it in its stretch.
    """

    def __init__(self, stretches: Sequence[slice]) -> None:
        self.length = stretches[-1].stop
        lengths = np.array([rows.stop - rows.start for rows in stretches])
        own_length = np.repeat(lengths, lengths)
        self._firsts = np.repeat(np.cumsum(lengths) - lengths, lengths)
        self._lasts = self._firsts + own_length - 1
        self.ages = np.arange(self.length) - self._firsts
        self._early: dict[int, tuple[Rows, Rows]] = {}  # the rows younger than each delay
        self._by_length = {n: _compact(np.flatnonzero(own_length == n)) for n in set(lengths)}

    def by_stretch(self, function: Callable[[Array], Array], x: Array) -> Array:
        """Apply the function to each stretch. It gets all those of one length as its rows."""
        if len(self._by_length) == 1:
            return function(x.reshape(-1, *self._by_length)).reshape(x.shape)
        result = np.empty(x.shape)
        for length, rows in self._by_length.items():
            part = x[..., rows]
            result[..., rows] = function(part.reshape(-1, length)).reshape(part.shape)
        return result

    def delayed(self, x: Array, samples: int) -> Array:
        """A delay of −1 looks one sample ahead."""
        if samples < 0:
            return x.take(np.minimum(np.arange(self.length) - samples, self._lasts), axis=-1)
        if samples not in self._early:
            rows = np.flatnonzero(self.ages < samples)
            self._early[samples] = rows, self._firsts[rows]
        result, (rows, firsts) = np.empty_like(x), self._early[samples]
        result[..., samples:] = x[..., : max(self.length - samples, 0)]
        result[..., rows] = x.take(firsts, axis=-1)
        return result

    def lagged(self, x: Array, section: Section) -> Array:
        """Through the filter of unit gain that has this denominator."""
        b, a = np.array([sum(section)]), np.array(section)
        return self.by_stretch(lambda rows: lfilter(b, a, rows - rows[:, :1]) + rows[:, :1], x)


class Input:
    """One input on a timeline.

    A fit filters it through the same lags many times over, so the latest results are kept.
    """

    def __init__(self, values: Array, timeline: Timeline) -> None:
        self._values, self.timeline = values, timeline
        self._latest: dict[tuple[Section, ...], Array] = {}

    @classmethod
    def step(cls, samples: int) -> "Input":
        """A unit step after the first sample."""
        return cls(np.minimum(np.arange(samples), 1.0), Timeline([slice(0, samples)]))

    def lagged(self, sections: tuple[Section, ...]) -> Array:
        """Through these filters in series. The result is shared, and must not be changed."""
        if not sections:
            return self._values
        if (result := self._latest.pop(sections, None)) is None:
            result = self.timeline.lagged(self.lagged(sections[:-1]), sections[-1])
        self._latest[sections] = result
        if len(self._latest) > _REMEMBERED:
            del self._latest[next(iter(self._latest))]
        return result


class Readings:
    """The readings of one output that follow another closely enough to be predicted from it.

    They need not be evenly spaced. The noise model counts time in readings, not in samples.
    """

    def __init__(self, u: Array, y: Array, stretches: Sequence[slice], name: str) -> None:
        self.u, self.timeline = np.ascontiguousarray(u.T), Timeline(stretches)
        self.inputs = [Input(values, self.timeline) for values in self.u]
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
        self._runs = Timeline([slice(start, stop) for start, stop in pairwise(edges)])
        self.earlier = self._runs.delayed(self._before, 1)  # two readings back
        self.unbroken = bool(self._gaps.max() == 1)
        self._previous = self.rows - 1
        self._firsts = np.cumsum(self._gaps) - self._gaps
        self._ages = np.repeat(np.cumsum(self._gaps), self._gaps) - 1 - np.arange(self._gaps.sum())
        self._between = np.repeat(self.rows, self._gaps) - 1 - self._ages

        lengths = np.diff(edges).tolist()
        longest = max(lengths)
        self._poles = np.exp([-1 / m for m in _NOISE_MEMORIES if m < min(longest, self.count / 2)])
        self._delays = int(np.clip(self.count // 60, 1, _NOISE_DELAYS))
        self.noise_order = self._delays + len(self._poles)
        self._denominator, self._numerators = self._noise_basis()
        self._transients = {length: self._transient_basis(length) for length in set(lengths)}
        self._strengths = np.concatenate([self._transients[length][1] for length in lengths])

    def rises(self, pole: float, second: float = 0) -> Array:
        """Each reading, less what the poles keep of those before. Two need ``unbroken``."""
        rises = self._now - (pole if self.unbroken else pole**self._gaps) * self._before
        return rises - second * self.earlier if second else rises

    def gathered(self, drive: Array, pole: float) -> Array:
        """The rises of y⁺ = pole · y + drive. The last axis of ``drive`` is the samples."""
        if pole == 0 or self.unbroken:
            return drive.take(self._previous, axis=-1)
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
        b, a = self.whitening(noise)
        way = -1 if transposed else 1
        return self._runs.by_stretch(lambda runs: lfilter(b, a, runs[:, ::way])[:, ::way], errors)

    def memories(self, errors: Array) -> Array:
        """What predicts each error: the latest few, and their averages over several spans."""
        runs, lags = self._runs, range(1, self._delays + 1)
        latest = (np.where(runs.ages < lag, 0, runs.delayed(errors, lag)) for lag in lags)
        filters = (partial(lfilter, [0, 1 - pole], [1, -pole]) for pole in self._poles)
        return np.array([*latest, *(runs.by_stretch(average, errors) for average in filters)])

    def settled(self, values: Array, unrest: float) -> Array:
        """Without the transients with which each run begins.

        ``unrest`` is the variance expected of their amplitudes, relative to that of the noise.
        """

        def without_transients(runs: Array) -> Array:
            directions, strengths = self._transients[runs.shape[1]]
            removed = 1 - 1 / np.sqrt(1 + unrest * strengths)
            return runs - (runs @ directions.T * removed) @ directions

        return self._runs.by_stretch(without_transients, values)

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

    def _transient_basis(self, length: int) -> tuple[Array, Array]:
        """Orthonormal rows along which a run's unknown initial states show, and their energies."""
        decays = self._poles ** np.arange(length)[:, None]
        shapes = np.hstack([np.eye(length, self._delays), decays])
        directions, sizes, _ = np.linalg.svd(shapes, full_matrices=False)
        return np.ascontiguousarray(directions.T), sizes**2


def _compact(rows: Rows) -> Rows | slice:
    """Consecutive rows as a slice, which selects them without a copy."""
    return slice(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


def _without_spikes(y: Array) -> Array:
    """Without the readings that leap away from two neighbours which agree with each other."""
    read, y = np.flatnonzero(np.isfinite(y)), y.copy()
    changes = np.diff(y[read])
    if np.count_nonzero(changes) > len(changes) / 10:
        leaps = np.minimum(np.abs(changes[:-1]), np.abs(changes[1:]))
        returns = np.abs(changes[:-1] + changes[1:]) < leaps / 2
        y[read[1:-1][returns & (leaps > _SPIKE * np.quantile(np.abs(changes), 0.95))]] = np.nan
    return y
