"""Choosing the form of one output's model by the Bayesian information criterion."""

from dataclasses import replace

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.least_squares import deviance, minimise, solved
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel
from dmpc_koopman.identify.kinds.pem.proposals import neighbours, scanned

_SWEEPS = 4
_HOPELESS = 150.0  # a lead in the criterion that further sweeps do not make up
_LEAST_GAIN = 0.002  # of the variance, that a parameter beyond a gain and a lag must explain


def best_model(fitter: Fitter) -> OutputModel:
    """Search with and without a common pole, then ask whether that pole is an integrator."""
    limits = fitter.limits
    starts = []
    if limits.may_settle:
        starts.append(_start(fitter, pole=0.0, free_pole=False))
        if not limits.fixes_gains:  # a common pole would scale them
            starts.append(_start(fitter, pole=0.9, free_pole=True))
    else:
        starts.append(_start(fitter, pole=1.0, free_pole=False))
    models = [_sweep(fitter, model, list(limits.inputs))[0] for model in starts]
    least = min(criterion(fitter, model) for model in models)
    behind = max(_HOPELESS, 0.05 * fitter.readings.count)
    models = [improved(fitter, m) for m in models if criterion(fitter, m) < least + behind]
    for model in [m for m in models if m.free_pole and m.pole > 0.9 and limits.may_run_away]:
        level = fitter.refined(replace(model, pole=1.0, free_pole=False))
        if criterion(fitter, level) < criterion(fitter, model) + 20:
            models.append(improved(fitter, level))
    sound = [model for model in models if not (limits.may_settle and _idle_pole(fitter, model))]
    return min(sound or [improved(fitter, starts[0])], key=lambda model: criterion(fitter, model))


def _idle_pole(fitter: Fitter, model: OutputModel) -> bool:
    """Whether the model runs away, but no input drives it there, so that only the noise does."""
    steps, ranges = fitter.readings.timeline.length // 10 + 2, np.ptp(fitter.readings.u, axis=1)
    if model.pole < 1 - 0.3 / steps:
        return False
    level = replace(model, pole=1.0)
    ramps = [abs(effect.numerator[0]) * steps * ranges[j] for j, effect in model.effects.items()]
    peaks = [np.abs(level.step_response(j, steps)).max() * ranges[j] for j in model.effects]
    return max(ramps, default=0) <= 0.7 * max(peaks, default=0)


def improved(fitter: Fitter, model: OutputModel) -> OutputModel:
    """Revisit the effects one at a time until none changes its form."""
    inputs = list(fitter.limits.inputs)
    for _ in range(_SWEEPS):
        model, changed = _sweep(fitter, model, inputs)
        if not changed:
            break
        inputs = inputs if len(inputs) < 6 else changed
    return model


def criterion(fitter: Fitter, model: OutputModel) -> float:
    sizes = sum(_penalty(fitter, j, effect) for j, effect in model.effects.items())
    return fitter.cost(model) + sizes + model.free_pole * np.log(fitter.readings.count)


def _penalty(fitter: Fitter, j: int, effect: Effect) -> float:
    """A long dead time is one of many that were tried, so it needs more evidence."""
    count, (shortest, longest) = fitter.readings.count, fitter.delay_range(j)
    size = len(effect.parameters) - (effect.delay is not None and shortest == longest)
    each = np.log(count)
    tried = 3 * np.log1p(((effect.delay or shortest) - shortest) / 3)
    return float(size * each + max(size - 2, 0) * max(_LEAST_GAIN * count - each, 0) + tried)


def _start(fitter: Fitter, pole: float, free_pole: bool) -> OutputModel:
    """All inputs through one lag, so that none takes the credit for another's moves."""
    readings = fitter.readings
    paces = np.geomspace(2, max(min(readings.timeline.length / 20, 200), 4), 5)
    drifting = 0.9 * np.eye(readings.noise_order)[0]
    trials = []
    for pace in [10.0] if pole == 1 else paces:
        lags = np.empty(0) if pole else np.log([pace])
        effects = {
            j: Effect(np.zeros(1), lags, fitter.delay_range(j)[0] or None)
            for j in fitter.limits.inputs
        }
        model = OutputModel(
            effects=effects,
            pole=float(np.exp(-1 / pace)) if free_pole else pole,
            free_pole=False,
            offset=0.0,
            noise=drifting * (pole == 0),
            pace=float(pace),
            unrest=1e2,
        )
        trials.append(fitter.with_best_noise(fitter.refined(model, steps=1)))
    best = replace(min(trials, key=fitter.cost), free_pole=free_pole)
    return fitter.refined(replace(best, pace=max(best.pace / (3 if pole else 1), 3)), steps=6)


def _sweep(fitter: Fitter, model: OutputModel, inputs: list[int]) -> tuple[OutputModel, list[int]]:
    """The model after one visit to each of these inputs, and those whose effect changed."""
    changed, slopes, score = [], fitter.slopes(model), criterion(fitter, model)
    for j in inputs:
        old = model.effects.get(j)
        others = np.delete(slopes, model.places().get(j, slice(0)), axis=0)
        if (new := _best_effect(fitter, model, j, others)) is old:
            continue
        trial = fitter.refined(model.with_effect(j, new), steps=3)
        if (reached := criterion(fitter, trial)) < score:
            changed += [j] * bool(reached < score - 2)
            model, score, slopes = trial, reached, fitter.slopes(trial)
    return fitter.refined(fitter.with_best_noise(model)), changed


def _best_effect(fitter: Fitter, model: OutputModel, j: int, others: Array) -> Effect | None:
    """The other parameters, whose slopes are ``others``, adapt to first order."""
    u, timeline = fitter.readings.u[j], fitter.readings.timeline
    inverse = solved(others @ others.T, np.eye(len(others)), 1e-9)

    def unexplained(values: Array) -> Array:
        return values - values @ others.T @ inverse @ others

    target = unexplained(fitter.innovations(model.with_effect(j, None)))

    def fitted(start: Effect, to_beat: float) -> tuple[float, Effect]:
        def residuals(x: Array) -> Array:
            return target - unexplained(
                fitter.seen(start.with_parameters(x).drive(u, timeline), model)
            )

        def slopes(x: Array) -> Array:
            return unexplained(fitter.seen(start.with_parameters(x).slopes(u, timeline), model))

        x, size = start.parameters, len(start.numerator)
        terms = unexplained(fitter.seen(start.late_terms(u, timeline), model))
        prior = fitter.effect_prior(j, start, model)
        ridge = np.diag(prior.spread[:size] ** -2.0) * target.var()
        x[:size] = solved(terms @ terms.T + ridge, terms @ target)
        bar = to_beat - _penalty(fitter, j, start)
        x, cost = minimise(residuals, slopes, x, prior, 8, bar)
        effect = start.with_parameters(x)
        return cost + _penalty(fitter, j, effect), effect

    low, high = fitter.limits.gains.get(j, (0, 0))
    required = low > 0 or high < 0 or j in fitter.limits.delays
    least, best = np.inf if required else deviance(target), None
    if (old := model.effects.get(j)) and (cost := fitted(old, np.inf)[0]) < least:
        least, best = cost, old
    starts = [*scanned(fitter, model, j, target), *(neighbours(old) if old else ())]
    while starts:
        before = best
        for start in starts:
            if start.delay is None and fitter.delay_range(j)[0]:
                continue
            cost, effect = fitted(start, least)
            if cost < least - 1:
                least, best = cost, effect
        starts = [] if best is before or best is None else list(neighbours(best))
    return best
