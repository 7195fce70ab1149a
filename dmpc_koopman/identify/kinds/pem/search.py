"""Choosing the form of one output's model by the Bayesian information criterion."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.least_squares import deviance, minimise, solved
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel
from dmpc_koopman.identify.kinds.pem.proposals import neighbours, scanned

_SWEEPS = 4
_MANY = 6  # inputs, from which the search takes short cuts
_HOPELESS = 150.0  # a lead in the criterion that further sweeps do not make up
_PLAIN_EFFECT = 9.0  # the penalty of a gain and a lag, as most inputs do have some effect
_LEAST_GAIN = 0.002  # of the variance, that any further parameter must explain
_RUNAWAY = 10.0  # the penalty of an integrator or an unstable pole


def best_model(fitter: Fitter) -> OutputModel:
    """Search with and without a common pole, then ask whether that pole is an integrator."""
    limits = fitter.limits
    if not limits.may_settle:
        return improved(fitter, _start(fitter, pole=1.0, free_pole=False))
    starts = [_start(fitter, pole=0.0, free_pole=False)]
    if not limits.fixes_gains:  # a common pole would scale them
        starts.append(_start(fitter, pole=0.9, free_pole=True))
    if limits.may_run_away and not limits.fixes_gains:
        level = _start(fitter, pole=1.0, free_pole=False)
        if fitter.cost(level) < fitter.cost(starts[-1]):  # the free pole has gone astray
            starts[-1] = fitter.refined(replace(level, free_pole=True), steps=6)
    rough = len(limits.inputs) > _MANY
    models = [_sweep(fitter, model, limits.inputs, rough)[0] for model in starts]
    bar = min(criterion(fitter, m) for m in models) + max(_HOPELESS, fitter.readings.count / 20)
    models = [improved(fitter, m) for m in models if m.pole > 0.995 or criterion(fitter, m) < bar]
    if limits.may_run_away and models[-1].pole > 0.9:
        level = fitter.refined(replace(models[-1], pole=1.0, free_pole=False))
        if _doubt(fitter, level) < min(_doubt(fitter, model) for model in models) + 40:
            models.append(improved(fitter, level))
    sound = [model for model in models if not _idle_pole(fitter, model)]
    return min(sound or [improved(fitter, starts[0])], key=lambda model: _doubt(fitter, model))


def _doubt(fitter: Fitter, model: OutputModel) -> float:
    """The criterion, and a penalty for how the model ends.

    An output should settle if the data allows. But a lag that outlasts the log is only a
    stand-in for an integrator, and so is a pole that would take as long to diverge.
    """
    readings, ranges = fitter.readings, np.ptp(fitter.readings.u, axis=1)
    steps = readings.timeline.length
    if model.pole < 1:
        responses = np.reshape(
            [model.step_response(j, steps) * ranges[j] for j in model.effects], (-1, steps)
        )
        to_come = np.abs(responses[:, steps // 8 :] - responses[:, -1:]).max(initial=0)
        stands_in = to_come > 0.37 * np.abs(responses).max(initial=0)
    else:
        stands_in = 1 < model.pole < 1 + 8 / steps
    penalty = (_RUNAWAY + 6 + 0.003 * readings.count) * (stands_in and fitter.limits.may_run_away)
    return criterion(fitter, model) + max(penalty, _RUNAWAY * (model.pole >= 1))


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
        inputs = inputs if len(fitter.limits.inputs) <= _MANY else changed
    return model


def criterion(fitter: Fitter, model: OutputModel) -> float:
    return fitter.cost(model) + _penalties(fitter, model)


def _penalties(fitter: Fitter, model: OutputModel) -> float:
    effects = sum(_penalty(fitter, j, effect) for j, effect in model.effects.items())
    return effects + model.free_pole * _PLAIN_EFFECT / 2


def _penalty(fitter: Fitter, j: int, effect: Effect) -> float:
    """A long dead time is one of many that were tried, so it needs more evidence."""
    count, (shortest, longest) = fitter.readings.count, fitter.delay_range(j)
    size = len(effect.parameters) - (effect.delay is not None and shortest == longest)
    each = max(np.log(count), _LEAST_GAIN * count)
    tried = 3 * np.log1p(((effect.delay or shortest) - shortest) / 3)
    return float(_PLAIN_EFFECT * min(size, 2) / 2 + max(size - 2, 0) * each + tried)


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


def _sweep(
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
    if len(others) < _MANY or j not in slopes:
        return others
    own = slopes[j][0] / np.linalg.norm(slopes[j][0])
    return [rows for rows in others if abs(rows[0] @ own) > 0.2 * np.linalg.norm(rows[0])]


def _best_effect(
    fitter: Fitter, model: OutputModel, j: int, others: Array, rough: bool
) -> Effect | None:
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
