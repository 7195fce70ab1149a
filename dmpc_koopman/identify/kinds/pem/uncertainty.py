"""How far the data pins down one output's model: plausible step responses, and rival models."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy.signal import freqz, lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.least_squares import Prior, information, solved, variance
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel
from dmpc_koopman.identify.kinds.pem.signals import Input

_OVERLOOKED = 0.1  # of an output's largest effect: the size expected of a lag that was left out
_BLOCKS = 30
_WIDENING = 1.1  # for the choice of the model's form, which the same data made


class Posterior:
    """A Gaussian around the fit.

    The search drops every term that the data does not demand, which says nothing of how small it
    is. So such terms are put back here with weight zero: an effect for each input, a dead time,
    and a faster and a slower lag.
    """

    def __init__(self, fitter: Fitter, model: OutputModel) -> None:
        self._fitter, self._fitted = fitter, model
        for j in fitter.limits.inputs:
            lags = np.empty(0) if model.pole else np.log([model.pace])
            effect = model.effects.get(j) or Effect(np.zeros(1), lags)
            model = model.with_effect(j, replace(effect, delay=effect.delay or 0.0))
        self._model = model = replace(
            model, free_pole=model.free_pole or bool(model.pole == 1 and fitter.limits.may_settle)
        )
        u, timeline = fitter.readings.inputs, fitter.readings.timeline
        self._extras = [(j, extra) for j in model.effects for extra in self._overlooked(j)]
        drives = np.reshape([e.drive(u[j]) for j, e in self._extras], (-1, timeline.length))
        slopes = np.vstack([fitter.slopes(model), fitter.seen(drives, model)])
        innovations, prior = fitter.innovations(model), self._prior()
        self._precision = information(slopes, innovations, prior)
        self._covariance = solved(self._precision, np.eye(len(slopes)))

        # Errors that are not the noise that was assumed show in the scatter between blocks.
        edges = np.unique(np.linspace(0, len(innovations), _BLOCKS, endpoint=False).astype(int))
        pulls = np.add.reduceat(slopes * innovations, edges, axis=1) / variance(innovations)
        self._scatter = self._covariance @ pulls
        self._variance = variance(innovations)

    def responses(self, j: int, steps: int, count: int, random: Generator) -> Array:
        """Plausible unit step responses to input j, as (steps, count), linear in the parameters."""
        model, step = self._model, Input.step(steps)
        centre = model.step_response(j, steps)
        if j not in model.effects:
            return np.tile(centre[:, None], count)
        places = np.arange(len(model.parameters))[model.places()[j]].tolist()
        drives = [*model.effects[j].slopes(step)]
        for place, (k, extra) in enumerate(self._extras, start=len(model.parameters)):
            if k == j:
                places.append(place)
                drives.append(extra.drive(step))
        for age, place in enumerate(model.pole_places, start=1):
            places.append(place)
            drives.append(step.timeline.delayed(centre, age))
        slopes = np.transpose(lfilter([1], model.denominator, drives))
        root = _root(self._covariance[np.ix_(places, places)])
        scatter = np.linalg.norm(slopes @ self._scatter[places]) / np.linalg.norm(slopes @ root)
        half = slopes @ root @ random.normal(size=(len(places), count // 2))
        return centre[:, None] + _WIDENING * max(float(scatter), 1) * np.hstack([half, -half])

    def alternatives(self, count: int, random: Generator) -> list[OutputModel]:
        """Models that explain the data about as well, in opposite pairs. Integrators stay."""
        fitter, model = self._fitter, self._model
        size, prior = len(model.parameters), fitter.prior(model)
        tight = np.zeros(size)  # keeps the draws where the Gaussian is a fair likeness
        for j, place in model.places().items():
            effect = model.effects[j]
            tight[place][len(effect.numerator) : -1] = 0.3**-2
            tight[place][-1] = 2.0**-2 if j in self._fitted.effects else 1e12
        poles = list(model.pole_places)
        tight[poles] = (0.3 * abs(1 - model.pole) + 1e-12) ** -2
        scatter = np.sum(self._scatter**2, axis=1) / self._covariance.diagonal()
        widening = _WIDENING * np.sqrt(max(float(np.median(scatter)), 1))
        precision = self._precision[:size, :size] + np.diag(tight)
        root = widening * _root(solved(precision, np.eye(size)))
        root[poles] *= self._fitted.free_pole
        models = []
        for draw in random.normal(size=(count // 2, size)) @ root.T:
            for sign in (1, -1):
                values = np.clip(model.parameters + sign * draw, prior.low, prior.high)
                models.append(model.with_parameters(values))
        return models

    def noise_spectrum(self, frequency: Array) -> Array:
        """At these cycles per sample. Beyond a slow output's reach it is infinite."""
        readings, model = self._fitter.readings, self._model
        period, angles = readings.period, 2 * np.pi * readings.period * frequency
        b, a = readings.whitening(model.noise)
        whitening = freqz(
            np.convolve(b, [1, -(model.pole**period), -(model.second or 0)]), a, angles
        )[1]
        spectrum = period * self._variance / np.maximum(np.abs(whitening) ** 2, 1e-30)
        return np.where(angles <= np.pi * (1 + 1e-9), spectrum, np.inf)

    def _overlooked(self, j: int) -> Iterator[Effect]:
        effect, model = self._model.effects[j], self._model
        slowest = max(effect.time_scale, 1 / (1 - model.pole) if model.settles else model.pace)
        for tau in (slowest / 4, 4 * slowest):
            yield Effect(np.ones(1), np.log([tau]), effect.delay)

    def _prior(self) -> Prior:
        """No effect is expected to be much larger than the largest that was found."""
        model, ranges = self._model, np.ptp(self._fitter.readings.u, axis=1)
        sizes = [np.abs(e.numerator).max() * ranges[j] for j, e in model.effects.items()]
        largest = (max(sizes, default=0) or 10) / ranges
        own = self._fitter.prior(model)
        spread = np.minimum(own.spread, (own.high - own.low) / 3 + 1e-9)
        for j, place in model.places().items():
            spread[place.start] = min(spread[place.start], largest[j])
        extras = Prior.of(*((0, _OVERLOOKED * largest[j], 0, 0) for j, _ in self._extras))
        return Prior.joined(own._replace(spread=spread), extras)


def _root(covariance: Array) -> Array:
    """A matrix L with L Lᵀ = covariance."""
    scale = np.sqrt(np.abs(covariance.diagonal())) + 1e-150
    values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0))
