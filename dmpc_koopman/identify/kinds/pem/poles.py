"""Choosing the poles that all inputs share: whether an output settles, integrates or diverges."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dmpc_koopman.identify.kinds.pem.effect import Effect
from dmpc_koopman.identify.kinds.pem.output import Fitter, OutputModel
from dmpc_koopman.identify.kinds.pem.search import MANY, criterion, improved, sweep

_HOPELESS = 150.0  # a lead in the criterion that further sweeps do not make up
_RUNAWAY = 10.0  # the penalty of an integrator or an unstable pole


def best_model(fitter: Fitter) -> OutputModel:
    """Search with and without a common pole, then ask whether the output runs away."""
    limits = fitter.limits
    if not limits.may_settle:
        return improved(fitter, _start(fitter, pole=1.0, free_pole=False))
    starts = [_start(fitter, pole=0.0, free_pole=False)]
    if limits.fixes_gains:  # a common pole would scale them
        return improved(fitter, starts[0])
    starts.append(_start(fitter, pole=0.9, free_pole=True))
    level = _start(fitter, pole=1.0, free_pole=False)
    if limits.may_run_away and fitter.cost(level) < fitter.cost(starts[1]):
        starts[1] = fitter.refined(replace(level, free_pole=True), steps=6)

    models = [sweep(fitter, m, limits.inputs, rough=len(limits.inputs) > MANY)[0] for m in starts]
    bar = min(criterion(fitter, m) for m in models) + max(_HOPELESS, fitter.readings.count / 20)
    models = [improved(fitter, m) for m in models if m.pole > 0.995 or criterion(fitter, m) < bar]

    def best() -> OutputModel:
        sound = [model for model in models if not idle_pole(fitter, model)]
        return min(sound or [improved(fitter, starts[0])], key=lambda model: _doubt(fitter, model))

    if limits.may_run_away and models[-1].pole > 0.9:
        fixed = fitter.refined(replace(models[-1], pole=1.0, free_pole=False))
        if _doubt(fitter, fixed) < _doubt(fitter, best()) + 40:
            models.append(improved(fitter, fixed))
    if limits.may_run_away and _stands_in(fitter, best()):
        models.append(improved(fitter, level))
    if limits.may_run_away and fitter.readings.unbroken:
        models += [improved(fitter, model) for model in _with_two_modes(fitter, best())]
    return best()


def idle_pole(fitter: Fitter, model: OutputModel) -> bool:
    """Whether the model runs away, but no input drives it there, so that only the noise does."""
    steps, ranges = fitter.readings.timeline.length // 10 + 2, np.ptp(fitter.readings.u, axis=1)
    if model.second is not None:  # one that settles is among the other forms
        return np.abs(np.roots(model.denominator)).min() < 1 - 0.3 / steps
    if model.pole < 1 - 0.3 / steps:
        return False
    level = replace(model, pole=1.0)
    ramps = [abs(effect.numerator[0]) * steps * ranges[j] for j, effect in model.effects.items()]
    peaks = [np.abs(level.step_response(j, steps)).max() * ranges[j] for j in model.effects]
    return max(ramps, default=0) <= 0.7 * max(peaks, default=0)


def _doubt(fitter: Fitter, model: OutputModel) -> float:
    """The criterion, and a penalty for how the model ends. It should settle if the data allows."""
    penalty = _RUNAWAY * (not model.settles) + _RUNAWAY * (model.second is not None)
    if fitter.limits.may_run_away and _stands_in(fitter, model):
        penalty = _RUNAWAY + 6 + 0.003 * fitter.readings.count
    return criterion(fitter, model) + penalty


def _stands_in(fitter: Fitter, model: OutputModel) -> bool:
    """Whether the model mimics an integrator, by a lag or an instability that outlasts the log."""
    steps, ranges = fitter.readings.timeline.length, np.ptp(fitter.readings.u, axis=1)
    if not model.settles:
        return model.second is None and 1 < model.pole < 1 + 8 / steps
    responses = [model.step_response(j, steps) * ranges[j] for j in model.effects]
    to_come = max((np.abs(r[steps // 8 :] - r[-1]).max() for r in responses), default=0)
    return to_come > 0.37 * np.abs(responses).max(initial=0)


def _with_two_modes(fitter: Fitter, model: OutputModel) -> Iterator[OutputModel]:
    """Starts for a growing oscillation or a double integrator, if this model may be its mirror.

    A fit that must be stable shows the one as barely damped, and the other as very slow.
    """
    denominators = [
        np.array(effect.sections()[-1])
        for effect in model.effects.values()
        if len(effect.lags) > 1 and effect.lags[1] < np.log(0.3)
    ][:1]
    slow = any(effect.time_scale > 25 for effect in model.effects.values())
    if _stands_in(fitter, model) or (slow and (denominators or not model.settles)):
        denominators.append(np.array([1, -2.0, 1]))
    for denominator in denominators:
        effects = {j: Effect(np.zeros(1), np.empty(0), e.delay) for j, e in model.effects.items()}
        start = replace(model, effects=effects, offset=0.0, free_pole=False)
        start = replace(start, pole=-denominator[1], second=-denominator[2])
        start = fitter.with_best_noise(fitter.refined(fitter.with_best_noise(start), steps=3))
        if denominator.sum() == 0:
            yield start
        if not idle_pole(fitter, start := fitter.refined(replace(start, free_pole=True))):
            yield start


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
