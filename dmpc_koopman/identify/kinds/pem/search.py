"""Choosing the form of each effect on one output by the Bayesian information criterion."""

from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.least_squares import deviance, minimise, solved
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel
from dmpc_koopman.identify.kinds.pem.proposals import neighbours, scanned

_SWEEPS = 4
MANY = 6  # inputs, from which the search takes short cuts
_PLAIN_EFFECT = 9.0  # the penalty of a gain and a lag, as most inputs do have some effect
_SLOW_TAIL = 20.0
_LEAST_GAIN = 0.002  # of the variance, that any further parameter must explain


def improved(fitter: Fitter, model: OutputModel) -> OutputModel:
    """Revisit the effects one at a time until none changes its form."""
    inputs = list(fitter.limits.inputs)
    for _ in range(_SWEEPS):
        model, changed = sweep(fitter, model, inputs)
        if not changed:
            break
        inputs = inputs if len(fitter.limits.inputs) <= MANY else changed
    return model


def criterion(fitter: Fitter, model: OutputModel) -> float:
    return fitter.cost(model) + _penalties(fitter, model)


def _penalties(fitter: Fitter, model: OutputModel) -> float:
    effects = sum(_penalty(fitter, j, effect) for j, effect in model.effects.items())
    return effects + len(model.pole_places) * _PLAIN_EFFECT / 2


def _penalty(fitter: Fitter, j: int, effect: Effect) -> float:
    """A long dead time is one of many that were tried, so it needs more evidence.

    So does a slow tail behind a faster response, which could as well be a drifting load.
    """
    count, (shortest, longest) = fitter.readings.count, fitter.delay_range(j)
    size = len(effect.parameters) - (effect.delay is not None and shortest == longest)
    each = max(np.log(count), _LEAST_GAIN * count)
    tried = 3 * np.log1p(((effect.delay or shortest) - shortest) / 3)
    slowest = max(effect.time_constants(), default=0) / fitter.readings.timeline.length
    tail = _SLOW_TAIL * (len(effect.numerator) > 1 and slowest > 0.05)
    return float(_PLAIN_EFFECT * min(size, 2) / 2 + max(size - 2, 0) * each + tried + tail)


def sweep(
    fitter: Fitter, model: OutputModel, inputs: list[int], rough: bool = False
) -> tuple[OutputModel, list[int]]:
    """The model after one visit to each of these inputs, and those whose effect changed.

    A rough sweep tries only the simplest forms.
    """
    changed, score = [], criterion(fitter, model)
    slopes, shared = _slopes_by_input(fitter, model)
    for j in inputs:
        linked, old = _linked(slopes, j), model.effects.get(j)
        if (new := _best_effect(fitter, model, j, np.vstack([*linked, shared]), rough)) is old:
            continue
        # If the others cannot adapt as they did to first order, a smaller step may still work.
        for effect in [new, *_allowed(fitter, j, neighbours(old) if old and not rough else ())]:
            trial = model.with_effect(j, effect)
            alone = not linked and criterion(fitter, trial) < score
            if not alone:
                trial = fitter.refined(trial, 8, to_beat=score - _penalties(fitter, trial))
            if (reached := criterion(fitter, trial)) < score:
                changed += [j] * bool(reached < score - 2)
                model, score = trial, reached
                slopes, shared = (slopes, shared) if alone else _slopes_by_input(fitter, model)
                break
    return fitter.refined(fitter.with_best_noise(model), 5 if rough else 20), changed


def _allowed(fitter: Fitter, j: int, effects: Iterable[Effect]) -> list[Effect]:
    return [e for e in effects if e.delay is not None or fitter.delay_range(j)[0] <= 0]


def _slopes_by_input(fitter: Fitter, model: OutputModel) -> tuple[dict[int, Array], Array]:
    """The slopes of each effect's parameters, and those of the rest."""
    slopes, places = fitter.slopes(model), model.places()
    end = max((place.stop for place in places.values()), default=0)
    return {j: slopes[place] for j, place in places.items()}, slopes[end:]


def _linked(slopes: dict[int, Array], j: int) -> list[Array]:
    """The slopes of the other inputs. Of many, only those that move like input j matter."""
    others = [rows for k, rows in slopes.items() if k != j]
    if len(others) < MANY or j not in slopes:
        return others
    own = slopes[j][0] / np.linalg.norm(slopes[j][0])
    return [rows for rows in others if abs(rows[0] @ own) > 0.2 * np.linalg.norm(rows[0])]


def _best_effect(
    fitter: Fitter, model: OutputModel, j: int, others: Array, rough: bool
) -> Effect | None:
    """The other parameters, whose slopes are ``others``, adapt to first order."""
    u = fitter.readings.inputs[j]
    inverse = solved(others @ others.T, np.eye(len(others)), 1e-9)

    def unexplained(values: Array) -> Array:
        return values - values @ others.T @ inverse @ others

    target = unexplained(fitter.innovations(model.with_effect(j, None)))

    def fitted(start: Effect, to_beat: float) -> tuple[float, Effect]:
        x, size = start.parameters, len(start.numerator)

        @lru_cache(1)
        def seen_terms(*timing: float) -> Array:
            """The predictions are linear in the numerator, and these are also its slopes."""
            effect = start.with_parameters(np.array([*start.numerator, *timing]))
            return unexplained(fitter.seen(effect.late_terms(u), model))

        def residuals(x: Array) -> Array:
            return target - np.dot(x[:size], seen_terms(*x[size:]))

        def slopes(x: Array) -> Array:
            by_timing = unexplained(fitter.seen(start.with_parameters(x).timing_slopes(u), model))
            return np.concatenate([seen_terms(*x[size:]), by_timing])

        terms = seen_terms(*x[size:])
        prior = fitter.effect_prior(j, start, model)
        ridge = np.diag(prior.spread[:size] ** -2.0) * target.var()
        x[:size] = solved(terms @ terms.T + ridge, terms @ target)
        bar = to_beat - _penalty(fitter, j, start)
        x, cost = minimise(residuals, slopes, x, prior, 8, bar)
        effect = start.with_parameters(x)
        return cost + _penalty(fitter, j, effect), effect

    required = j in fitter.limits.gains or j in fitter.limits.delays
    least, best = np.inf if required else deviance(target), None
    if (old := model.effects.get(j)) and (cost := fitted(old, np.inf)[0]) < least:
        least, best = cost, old
    starts = [
        *scanned(fitter, model, j, target, rough),
        *(neighbours(old) if old and not rough else ()),
    ]
    while starts:
        before = best
        for start in _allowed(fitter, j, starts):
            cost, effect = fitted(start, least)
            if cost < least - 1:
                least, best = cost, effect
        starts = [] if rough or best is before or best is None else list(neighbours(best))
    return best
