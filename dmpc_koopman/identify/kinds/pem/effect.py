"""How one input drives one output: a dead time, up to three lags, and a numerator."""

import cmath
from dataclasses import dataclass
from functools import reduce

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.signals import Input, Section, Timeline

_NUDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Effect:
    """With Δ the backward difference and q⁻¹ one sample's delay, the drive is::

        (c₀ + c₁ τΔ + c₂ (τΔ)²) / F(q) · q^−delay · u

    F has unit gain, so c₀ is the gain. A delay between whole samples is interpolated.

    Attributes:
        numerator: The c.
        lags: Logarithms. One is a time constant τ in samples. Two are the τ and the damping ζ of
            τ² s² + 2 ζ τ s + 1. A third is the time constant of a further lag.
        delay: In samples, or None for no dead time and no parameter for it. It is negative
            where the output shows a move within the same sample.
    """

    numerator: Array
    lags: Array
    delay: float | None = None

    @property
    def parameters(self) -> Array:
        return np.concatenate(
            [self.numerator, self.lags, [] if self.delay is None else [self.delay]]
        )

    def with_parameters(self, values: Array) -> "Effect":
        numerator, lags = values[: len(self.numerator)], values[len(self.numerator) :]
        return Effect(numerator, lags[: len(self.lags)], None if self.delay is None else values[-1])

    @property
    def shape(self) -> tuple[int, int, bool]:
        return len(self.numerator), len(self.lags), self.delay is not None

    @property
    def time_scale(self) -> float:
        return 1 + float(np.exp(self.lags[0])) if len(self.lags) else 1.0

    def time_constants(self) -> list[float]:
        """An oscillating pair counts as two equal lags."""
        times = np.exp(self.lags).tolist()
        if len(times) > 1:
            ratio = times[1] + np.sqrt(times[1] ** 2 - 1) if times[1] > 1 else 1
            times[:2] = times[0] * ratio, times[0] / ratio
        return times

    def sections(self) -> tuple[Section, ...]:
        """The factors of F, as polynomials in q⁻¹."""
        times = np.exp(self.lags)
        sections: list[Section] = [(1.0, -np.exp(-1 / times[-1]))] if len(times) % 2 else []
        if len(times) > 1:
            tau, zeta = times[0], times[1]
            split = cmath.sqrt(zeta**2 - 1)
            slow, fast = np.exp((split - zeta) / tau), np.exp((-split - zeta) / tau)
            sections.append((1.0, -(slow + fast).real, (slow * fast).real))
        return tuple(sections)

    def polynomials(self) -> tuple[Array, Array]:
        """The numerator and the denominator in q⁻¹, without the delay."""
        denominator = reduce(np.convolve, self.sections(), np.ones(1))
        numerator, term = np.zeros(len(self.numerator)), np.array([denominator.sum()])
        for coefficient in self.numerator:
            numerator[: len(term)] += coefficient * term
            term = np.convolve(term, [self.time_scale, -self.time_scale])
        return numerator, denominator

    def taps(self) -> dict[int, float]:
        """The weight of the input that is so many samples old."""
        whole, part = divmod(self.delay or 0, 1)
        return {int(whole): 1 - part, int(whole) + 1: part} if part else {int(whole): 1.0}

    def terms(self, u: Input) -> Array:
        """What each coefficient of the numerator multiplies, before the delay."""
        terms = [u.lagged(self.sections())]
        for _ in range(1, len(self.numerator)):
            terms.append(self.time_scale * (terms[-1] - u.timeline.delayed(terms[-1], 1)))
        return np.array(terms)

    def late_terms(self, u: Input) -> Array:
        return self._late(self.terms(u), u.timeline)

    def drive(self, u: Input) -> Array:
        return self._late(np.dot(self.numerator, self.terms(u)), u.timeline)

    def slopes(self, u: Input) -> Array:
        """The derivatives of the drive, one row for each parameter."""
        return np.concatenate([self.late_terms(u), self.timing_slopes(u)])

    def timing_slopes(self, u: Input) -> Array:
        """The derivatives of the drive by the lags and the delay."""
        timeline, prompt = u.timeline, np.dot(self.numerator, self.terms(u))
        slopes = np.empty((len(self.lags) + (self.delay is not None), timeline.length))
        for row, nudge in enumerate(_NUDGE * np.eye(len(self.lags))):
            nudged = Effect(self.numerator, self.lags + nudge).drive(u)
            slopes[row] = self._late((nudged - prompt) / _NUDGE, timeline)
        if self.delay is not None:
            slopes[-1] = timeline.delayed(timeline.delayed(prompt, 1) - prompt, int(self.delay))
        return slopes

    def _late(self, x: Array, timeline: Timeline) -> Array:
        if not self.delay:
            return x
        return reduce(np.add, (w * timeline.delayed(x, age) for age, w in self.taps().items()))
