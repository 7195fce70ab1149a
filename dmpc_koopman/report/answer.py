"""The study's answer in plain words: which controller, what it saves, how far to trust it."""

from collections.abc import Iterator

import numpy as np

from dmpc_koopman.identify.scoring import Score
from dmpc_koopman.report.names import model_label, plant_label
from dmpc_koopman.report.response_table import listed, pair_name, time_text
from dmpc_koopman.report.tables import number
from dmpc_koopman.simulation.ledger import breaches
from dmpc_koopman.simulation.scenario import PERFECT
from dmpc_koopman.study.accuracy import fair_horizon, score_ahead
from dmpc_koopman.study.results import Results, Run

_GOOD_FIT, _FAIR_FIT = 80, 60  # per cent
_WORTHWHILE = 0.005  # of the baseline's cost
_BREACH = 0.05  # of an output's standard deviation in training
_MOST_NAMED = 4


def answer(results: Results) -> list[str]:
    """Paragraphs. The first plant decides, and the others are a check on it."""
    findings = [f"Warning: {text}." for text in results.findings]
    if not results.runs:
        name = _most_accurate(results)
        lead = f"The {model_label(results, name)} model predicts best. The study has no scenario."
        return [lead, " ".join(_trust(results, name)), *findings]
    plants = list(dict.fromkeys(run.plant for run in results.runs))
    baseline, best = results.on(plants[0])[0], _best(results, plants[0])
    return [
        " ".join(_saving(results, baseline, best)),
        " ".join([*_trust(results, best.controller), *_caveats(results, best, plants[1:])]),
        *findings,
    ]


def _cost(results: Results, run: Run) -> float:
    return float(np.median(results.totals(run)))


def _hourly(results: Results, cost: float, run: Run) -> str:
    hours = len(run.trajectory.u) * results.study.control.sample_time / 3600
    return f"{number(cost / hours)} {results.study.currency}".strip() + " per hour"


def _best(results: Results, plant: str) -> Run:
    baseline, *others = (run for run in results.on(plant) if run.controller != PERFECT)
    best = min([baseline, *others], key=lambda run: _cost(results, run))
    saved = _cost(results, baseline) - _cost(results, best)
    return best if saved > _WORTHWHILE * abs(_cost(results, baseline)) else baseline


def _saving(results: Results, baseline: Run, best: Run) -> Iterator[str]:
    label = model_label(results, best.controller)
    before, after = _cost(results, baseline), _cost(results, best)
    poor = _worst_fit(_judged(results, best.controller)[1])[1] < _FAIR_FIT
    doubted = _doubted(results, best.controller)
    if poor:
        yield "Do not act on this study yet, as the model predicts poorly."
    if best is not baseline:
        yield (
            f"The {label} controller did best."
            if poor or doubted
            else f"Use the {label} controller."
        )
        share = f" ({100 * (before - after) / before:.1f} %)" if after > 0 else ""
        yield (
            "In this simulated scenario it saves "
            f"{_hourly(results, before - after, best)}{share} against the baseline, "
            f"{model_label(results, baseline.controller)}."
        )
        savings = results.totals(baseline) - results.totals(best)
        if len(savings) > 1:
            yield f"It is the cheaper one in {(savings > 0).sum()} of {len(savings)} repeats."
    elif len({run.controller for run in results.runs} - {PERFECT}) > 1:
        yield f"Keep the baseline, {label}: in this simulated scenario no other saves even 0.5 %."
    else:
        yield f"The {label} controller is this study's only one, so there is no saving to show."
    yield f"Counting prices and penalties, it {_balance(results, best)}."
    if perfect := results.perfect(best.plant):
        yield f"With a perfect model it {_balance(results, perfect)}."
    if doubted and not poor:
        yield "Its model is in doubt, so settle the warnings below before you act on this."


def _balance(results: Results, run: Run) -> str:
    cost = _cost(results, run)
    return f"{'earns' if cost < 0 else 'costs'} {_hourly(results, abs(cost), run)}"


def _doubted(results: Results, name: str) -> bool:
    return bool(results.models[name].findings or results.models[name].effects.weak)


def _judged(results: Results, name: str) -> tuple[int | None, Score]:
    """The score that is fair to the model, and its steps ahead, which are None for a free run."""
    identified = results.models[name]
    if not identified.effects.runaways:
        return None, identified.score
    steps = fair_horizon(identified.model, results.study.control.horizon)
    return score_ahead(identified.horizon_score, steps)


def _most_accurate(results: Results) -> str:
    """If any model must be judged some steps ahead, all are."""
    steps = min(filter(None, (_judged(results, name)[0] for name in results.models)), default=None)
    scores = {
        name: score_ahead(m.horizon_score, steps)[1] if steps else m.score
        for name, m in results.models.items()
    }
    return max(scores, key=lambda name: _worst_fit(scores[name])[1])


def _worst_fit(score: Score) -> tuple[str, float]:
    fit = np.where(np.isnan(score.fit), np.where(np.isfinite(score.rmse), 100, -np.inf), score.fit)
    return score.outputs[int(fit.argmin())], float(fit.min())


def _trust(results: Results, name: str) -> Iterator[str]:
    steps, score = _judged(results, name)
    (output, fit), effects = _worst_fit(score), results.models[name].effects
    error = f"{number(score.mae[score.outputs.index(output)])} {results.study.outputs[output].unit}"
    good = "follows the outputs closely" if _doubted(results, name) else "predicts well"
    rough = "predicts only roughly" if fit >= _FAIR_FIT else "predicts poorly"
    data = "data that it has not seen" if results.test else "its own training data"
    how = f"{time_text(steps * effects.model.sample_time)} ahead" if steps else "running freely"
    miss = f"is off by {error.strip()} on average (fit {number(fit)} %)"
    yield (
        f"On {data}, the model {good if fit >= _GOOD_FIT else rough}: {how}, its weakest output, "
        f"{output}, {miss if np.isfinite(fit) else 'diverges'}."
    )
    if steps:
        yield f"A free run is no test of it, as {listed(effects.runaways)} would not settle."
    if weak := [pair_name(effects, *pair) for pair in effects.weak]:
        yield (
            f"The logs do not establish {listed(weak, _MOST_NAMED)}, whatever the fit; "
            f"design --model models/{name}.npz plans a further test."
        )
    elif results.models[name].findings:
        yield "The warnings below hold whatever the fit."
    if not results.test:
        yield "That flatters it, so add a test log before you rely on it."
    elif fit < _FAIR_FIT:
        yield "Log more, with larger steps, before you rely on it."


def _caveats(results: Results, best: Run, other_plants: list[str]) -> Iterator[str]:
    steps, events = len(best.trajectory.u), best.events
    if best.plant == best.controller:
        yield "The plant is this very model, which flatters its controller."
    elif best.plant in results.models:
        yield "The plant is itself a learned model, so confirm the result on the real one."
    if events["extrapolating"] > 0.05 * steps:
        share = events["extrapolating"] / steps
        yield f"In {100 * share:.0f} % of the steps it works outside the training range."
    if troubled := events["relaxed"] + events["unconverged"] + events["fallback"]:
        yield f"In {troubled} of {steps} steps the problem could not be solved as stated."
    model = results.models[best.controller].model
    for name, excess in breaches(results.study, best.trajectory).items():
        if excess > _BREACH * model.output_scaler.scale[model.outputs.index(name)]:
            amount = f"{number(excess)} {results.study.outputs[name].unit}".strip()
            yield f"{name} passes its hard limit by up to {amount}, which the costs do not count."
    for plant in other_plants:
        if (winner := _best(results, plant).controller) != best.controller:
            label, where = model_label(results, winner), plant_label(results, plant)
            yield f"The choice depends on the plant: {label} wins under “{where}”."
