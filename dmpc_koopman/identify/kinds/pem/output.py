"""The Box–Jenkins model of one output, and the fit of its parameters."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.least_squares import Prior, deviance, minimise, solved
from dmpc_koopman.identify.kinds.pem.signals import Input, Readings

_UNRESTS = (0.01, 1.0, 1e2, 1e4, 1e7)
_LARGEST_GAIN = 30.0  # standard deviations of the output, for a quarter of an input's range
_NUDGE = 1e-7


@dataclass(frozen=True, eq=False, kw_only=True)
class OutputModel:
    """y⁺ = pole · y + Σ effects + offset, with errors that ``noise`` predicts from their past.

    The pole is common to all inputs. It is 0 where there is none, 1 for an integrator, and above
    1 for an unstable plant. Predictions start from the previous reading, so they stay bounded.

    Attributes:
        effects: By the input's position. An input without an entry has no effect.
        second: For an output that runs away in two modes, a further term second · y⁻. ``pole``
            is then the sum of the two poles.
        free_pole: Whether those are parameters.
        pace: The time constant, in samples, that the lags are expected to be near.
        unrest: See ``Readings.settled``.
    """

    effects: Mapping[int, Effect]
    pole: float
    free_pole: bool
    offset: float
    noise: Array
    pace: float
    unrest: float
    second: float | None = None

    @property
    def denominator(self) -> Array:
        """Of the common poles, in q⁻¹."""
        return np.array([1, -self.pole] + ([] if self.second is None else [-self.second]))

    @property
    def settles(self) -> bool:
        return self.second is None and self.pole < 1

    @property
    def pole_places(self) -> range:
        """Where the common poles' parameters are."""
        start = sum(sum(effect.shape) for effect in self.effects.values()) + 1
        return range(start, start + self.free_pole * (len(self.denominator) - 1))

    @property
    def parameters(self) -> Array:
        own = [self.offset, *(-self.denominator[1:] if self.free_pole else ())]
        return np.concatenate([*(e.parameters for e in self.effects.values()), own, self.noise])

    def places(self) -> dict[int, slice]:
        """Where each effect's parameters are."""
        ends = [0, *accumulate(sum(effect.shape) for effect in self.effects.values())]
        return {j: slice(ends[k], ends[k + 1]) for k, j in enumerate(self.effects)}

    def with_parameters(self, values: Array) -> "OutputModel":
        effects = {
            j: self.effects[j].with_parameters(values[at]) for j, at in self.places().items()
        }
        places = self.pole_places
        poles = dict(zip(("pole", "second"), values[places], strict=False))
        offset, noise = values[places.start - 1], values[places.stop :]
        return replace(self, effects=effects, offset=offset, noise=noise, **poles)

    def step_response(self, j: int, steps: int) -> Array:
        """To a unit step of input j. Row 0 is before it acts."""
        if j not in self.effects:
            return np.zeros(steps)
        return lfilter([1], self.denominator, self.effects[j].drive(Input.step(steps)))

    def with_effect(self, j: int, effect: Effect | None) -> "OutputModel":
        effects = {**self.effects, j: effect}
        return replace(self, effects={k: e for k, e in sorted(effects.items()) if e is not None})


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What is known of one output beforehand, in standardised signals and in samples."""

    inputs: list[int]  # those that may have an effect
    gains: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    delays: Mapping[int, tuple[float, float]] = field(default_factory=dict)
    same_sample: Collection[int] = ()  # inputs that may act before the sample ends
    may_settle: bool = True
    may_run_away: bool = True  # integrate, or be unstable

    @property
    def fixes_gains(self) -> bool:
        """Whether a gain is limited by more than its sign."""
        return any(0 < abs(end) < np.inf for ends in self.gains.values() for end in ends)


class Fitter:
    """The prediction errors of models of one output, and their minimisation.

    Attributes:
        clues: Signals, one in each row, that may help to predict the innovations.
    """

    def __init__(self, readings: Readings, limits: Limits, clues: Array | None = None) -> None:
        self.readings, self.limits = readings, limits
        self.longest_delay = min(readings.timeline.length // 8, 250)
        self.clues = np.empty((0, readings.count)) if clues is None else np.linalg.qr(clues.T).Q.T
        self._gain_spreads = _LARGEST_GAIN * 4 / np.ptp(readings.u, axis=1)

    def drive(self, model: OutputModel) -> Array:
        u, timeline = self.readings.inputs, self.readings.timeline
        drives = (effect.drive(u[j]) for j, effect in model.effects.items())
        return sum(drives, np.full(timeline.length, model.offset))

    def errors(self, model: OutputModel, drive: Array | None = None) -> Array:
        drive = self.drive(model) if drive is None else drive
        rises = self.readings.rises(model.pole, model.second or 0)
        return rises - self.readings.gathered(drive, model.pole)

    def innovations(self, model: OutputModel) -> Array:
        return self._cleaned(self.readings.whitened(self.errors(model), model.noise), model)

    def seen(self, drives: Array, model: OutputModel) -> Array:
        """What these changes of the drive would take from the innovations."""
        rises = self.readings.gathered(drives, model.pole)
        return self._cleaned(self.readings.whitened(rises, model.noise), model)

    def slopes(self, model: OutputModel) -> Array:
        """The derivatives of the predictions, one row for each parameter."""
        readings, drive = self.readings, self.drive(model)
        drives = [e.slopes(readings.inputs[j]) for j, e in model.effects.items()]
        rises = [readings.gathered(np.vstack([*drives, np.ones(len(drive))]), model.pole)]
        errors = self.errors(model, drive)
        if model.free_pole:
            nudged = self.errors(replace(model, pole=model.pole + _NUDGE), drive)
            rises.append((errors - nudged) / _NUDGE)
            rises += [] if model.second is None else [readings.earlier]
        whitened = readings.whitened(np.vstack(rises), model.noise)
        return self._cleaned(np.vstack([whitened, readings.memories(errors)]), model)

    def effect_prior(self, j: int, effect: Effect, model: OutputModel) -> Prior:
        inf, spread = np.inf, self._gain_spreads[j]
        low, high = self.limits.gains.get(j, (-inf, inf))
        numerator = [(min(max(0, low), high), spread, low, high), *[(0, spread, -inf, inf)] * 2]
        slowest = np.log(self.readings.timeline.length / 3)
        lag = (np.log(model.pace), 1.5, np.log(0.2), slowest)
        damping = (0, 0.7, np.log(0.03), np.log(20))
        if j in self.limits.gains and len(effect.numerator) > 1:
            # A slow tail could meet the known gain long after a response that contradicts it.
            lag, damping = (*lag[:3], min(np.log(2 * model.pace), slowest)), (*damping[:3], 0.3)
        lags = [lag, damping, lag]
        shortest, longest = self.delay_range(j)
        delay = [(shortest, 1e3, shortest, longest)] * (effect.delay is not None)
        return Prior.of(*numerator[: len(effect.numerator)], *lags[: len(effect.lags)], *delay)

    def delay_range(self, j: int) -> tuple[float, float]:
        shortest, longest = self.limits.delays.get(j, (-(j in self.limits.same_sample), np.inf))
        return shortest, longest if longest < np.inf else shortest + self.longest_delay

    def prior(self, model: OutputModel) -> Prior:
        effects = (self.effect_prior(j, effect, model) for j, effect in model.effects.items())
        wide = (0, 1e3, -np.inf, np.inf)
        highest = 2 if self.limits.may_run_away else 1 - 3 / self.readings.timeline.length
        poles = [(1, 1e3, -0.95, highest)] if model.second is None else [wide, wide]
        return Prior.joined(
            *effects, Prior.of(wide, *poles * model.free_pole, *[wide] * len(model.noise))
        )

    def cost(self, model: OutputModel) -> float:
        """−2 log of the posterior density, up to a constant."""
        prior = self.prior(model).cost(model.parameters)
        return deviance(self.innovations(model)) + prior + self.readings.unrest_cost(model.unrest)

    def refined(
        self,
        model: OutputModel,
        steps: int = 20,
        without: NDArray[np.bool_] | None = None,
        to_beat: float = np.inf,
    ) -> OutputModel:
        """The best parameters near these. The innovations in rows ``without`` do not count."""
        counted = slice(None) if without is None else ~without[self.readings.rows]
        if not len(self.readings.rows[counted]):
            return model
        values, _ = minimise(
            lambda x: self.innovations(model.with_parameters(x))[counted],
            lambda x: self.slopes(model.with_parameters(x))[:, counted],
            model.parameters,
            self.prior(model),
            steps,
            to_beat - self.readings.unrest_cost(model.unrest),
        )
        return model.with_parameters(values)

    def centred(self, model: OutputModel) -> OutputModel:
        """With errors of mean zero. Under a drifting load the innovations leave the offset open."""
        ones = self.readings.gathered(np.ones(self.readings.timeline.length), model.pole)
        return replace(model, offset=model.offset + self.errors(model).sum() / ones.sum())

    def with_best_noise(self, model: OutputModel) -> OutputModel:
        """The noise model and the unrest that suit the errors best. Both are found directly."""
        errors = self.errors(model)
        signals = np.vstack([errors, self.readings.memories(errors)])

        def fitted(unrest: float) -> tuple[float, OutputModel]:
            trial = replace(model, unrest=unrest)
            target, *memories = cleaned = self._cleaned(signals, trial)
            noise = solved(cleaned[1:] @ cleaned[1:].T, memories @ target, 1e-10)
            cost = deviance(target - noise @ memories) + self.readings.unrest_cost(unrest)
            return cost, replace(trial, noise=noise)

        return min(map(fitted, _UNRESTS), key=lambda pair: pair[0])[1]

    def _cleaned(self, values: Array, model: OutputModel) -> Array:
        values = self.readings.settled(values, model.unrest)
        return values - values @ self.clues.T @ self.clues if len(self.clues) else values
