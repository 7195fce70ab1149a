"""The bands that a planned test would give an output's weak pairs, by Fisher information.

A pair's response is a dead time and a weighted sum of lags around its typical time constant. The
output is linear in the weights, so their covariance follows from the plan and the noise spectrum
(Ljung, *System Identification*, 1999).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import dct
from scipy.signal import lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.models.evidence import GOOD_WIDTH, NEGLIGIBLE
from dmpc_koopman.models.responses import local_transients
from dmpc_koopman.problem.specification import ControlSettings
from dmpc_koopman.study.verdict.effects import Effects

_REACH = 1.645 * 1.6  # of a 90 % band, with a margin as the dynamics are only roughly known
_MINOR_LAG = 0.1  # of the output's largest effect: the size expected of a faster or slower lag
_UNLUCKY = 0.15  # the share of a pair's plausible sizes for which the plan may fall short


class Pair(NamedTuple):
    """Times are in the plan's steps, and sizes are of the response to one unit of the input."""

    input: int
    dead_time: int
    lag: float
    peak: float
    largest: float  # the output's largest response, if this input had caused it
    present: float  # today's band to each side; infinite if it cannot be trusted
    needed: float  # the band to each side that earns the grade good or negligible


class Bands(NamedTuple):
    """To each side, for each pair."""

    response: Array
    gain: Array


@dataclass(frozen=True, eq=False)
class WeakOutput:
    """One output and its weak pairs. ``pole`` is 0 if it settles, as in ``Transients``."""

    index: int
    pairs: list[Pair]
    step: float
    duration: int
    pole: float
    frequency: Array
    noise: Array

    @classmethod
    def of(
        cls, effects: Effects, i: int, inputs: list[int], ranges: Array, control: ControlSettings
    ) -> "WeakOutput":
        """``ranges`` are those that the inputs will have covered after the test.

        An output that shows no effect at all is taken to settle within the controller's horizon.
        """
        model, evidence, step = effects.model, effects.model.evidence, control.sample_time
        assert evidence is not None
        pole = local_transients(model, model.input_scaler.mean).poles[i]
        shows_effects = effects.usual.response.value[:, i].any()
        duration = evidence.durations[i] if shows_effects else control.horizon * step
        return cls(
            index=i,
            pairs=[_pair(effects, i, j, ranges, duration, step) for j in inputs],
            step=step,
            duration=max(round(duration / step), 2),
            pole=pole ** (step / model.sample_time),
            frequency=evidence.frequency,
            noise=evidence.noise[:, i],
        )

    def bands(self, moves: Array) -> Bands:
        """After a test with these (samples, inputs) departures from the usual inputs."""
        samples = len(moves)
        slopes = np.vstack([self._drives(pair, moves[:, pair.input]) for pair in self.pairs])
        start = np.exp(-np.arange(samples) / max(pair.lag for pair in self.pairs))
        # The cosine transform makes the noise independent. Its first term is the unknown offset.
        white = dct(np.vstack([slopes, start]), norm="ortho")[:, 1:] / self._deviations(samples)
        weights, start = white[:-1], white[-1] / (np.linalg.norm(white[-1]) or 1)
        weights = weights - np.outer(weights @ start, start)  # the initial state is unknown too

        steps = [self._step_responses(pair) for pair in self.pairs]
        priors = np.array([_prior(*both) for both in zip(self.pairs, steps, strict=True)])
        weights = weights * priors.reshape(-1, 1)
        values, vectors = np.linalg.eigh(weights @ weights.T)
        roots = (vectors / np.sqrt(1 + np.maximum(values, 0))).reshape(*priors.shape, -1)
        bands = []
        for pair, responses, root in zip(self.pairs, steps, roots * priors[..., None], strict=True):
            reach = _REACH * np.linalg.norm(responses.T @ root, axis=1)
            width = max(reach[-1], np.sqrt(np.mean(reach**2)))
            gain = _REACH * np.linalg.norm(root.sum(axis=0))
            bands.append(np.array([width, gain]) / np.hypot(1, width / pair.present))
        return Bands(*np.transpose(bands))

    def _drives(self, pair: Pair, u: Array) -> Array:
        """What each weight multiplies, before the pole of an output that runs away."""
        late = np.concatenate([np.zeros(pair.dead_time + 1), u])[: len(u)]
        once = _lagged(late, pair.lag)
        twice = _lagged(once, pair.lag)
        lags = np.array([once, twice, _lagged(late, pair.lag / 4), _lagged(late, 4 * pair.lag)])
        return lags * (self.step if self.pole else 1)

    def _step_responses(self, pair: Pair) -> Array:
        steps = max(self.duration, pair.dead_time + 1) + 1
        return lfilter([1], [1, -self.pole], self._drives(pair, np.ones(steps)))

    def _deviations(self, samples: int) -> Array:
        """Of the noise in each cosine term but the first, after the pole is taken out."""
        frequency = np.arange(1, samples) / (2 * samples * self.step)
        turn = np.exp(-2j * np.pi * self.frequency * self.step)
        heard = np.isfinite(self.noise)
        spectrum = self.noise[heard] * np.abs(1 - self.pole * turn[heard]) ** 2 + 1e-200
        logarithm = np.interp(
            np.log(frequency), np.log(self.frequency[heard]), np.log(spectrum), right=np.inf
        )
        return np.sqrt(np.exp(logarithm) / self.step)


def _lagged(u: Array, lag: float) -> Array:
    pole = np.exp(-1 / lag)
    return lfilter([1 - pole], [1, -pole], u)


def _prior(pair: Pair, step_responses: Array) -> Array:
    """The size expected of each weight. Only the first, the gain, is left wholly to the test."""
    minor = _MINOR_LAG * pair.largest
    sizes = [10 * pair.largest, max(pair.peak, pair.needed), minor, minor]
    return np.array(sizes) / step_responses[0, -1]


def _allowed(size: Array, largest: float) -> Array:
    """The widest band with which a response of this size is good or negligible."""
    return np.maximum(GOOD_WIDTH * size, NEGLIGIBLE * largest - size)


def _pair(effects: Effects, i: int, j: int, ranges: Array, duration: float, step: float) -> Pair:
    usual = effects.usual
    value, low, high = (part[usual.time <= duration, i] for part in usual.response)
    peaks = np.abs(value).max(axis=0)
    effects_in_range = peaks * ranges / ranges[j]
    graded = np.isin(usual.grades[i], ("good", "fair"))
    if largest := effects_in_range[graded].max(initial=0) or effects_in_range.max():
        widest = np.argmax(np.maximum(-low[:, j], high[:, j]))
        ends = np.nan_to_num(low[widest, j]), np.nan_to_num(high[widest, j], nan=3 * largest)
        plausible = np.abs(np.linspace(ends[0], ends[1], 101))
        unlucky = np.quantile(_allowed(plausible, largest), _UNLUCKY)
        needed = float(np.minimum(_allowed(peaks[j], largest), unlucky))
    else:  # no effect gives a scale, so suppose that this input explains the output's movement
        largest = effects.model.output_scaler.scale[i] / effects.model.input_scaler.scale[j]
        needed = GOOD_WIDTH * largest
    trusted = usual.grades[i][j] != "unknown"

    typical = int(np.argmax(effects_in_range * (graded if graded.any() else 1)))
    like = j if peaks[j] and trusted else typical
    dead_time = np.nan_to_num(usual.dead_time.value[i, like])
    if usual.settles[i]:
        lag = (np.nan_to_num(usual.settling_time.value[i, like], nan=duration) - dead_time) / 3
    else:
        lag = (duration - dead_time) / 8
    return Pair(
        input=j,
        dead_time=round(dead_time / step),
        lag=max(min(lag, duration / 3) / step, duration / step / 20, 0.5),
        peak=peaks[j],
        largest=largest,
        present=((high[-1, j] - low[-1, j]) / 2 or np.inf) if trusted else np.inf,
        needed=needed,
    )
