"""The study's answer in plain words: which controller, what it saves, how far to trust it."""

from collections.abc import Iterator

import numpy as np

from dmpc_koopman.problem.terms.base import HARD_LIMIT
from dmpc_koopman.report.tables.responses import listed, pair_name, time_text
from dmpc_koopman.report.tables.table import number
from dmpc_koopman.report.text.names import model_label, plant_label
from dmpc_koopman.report.text.quantities import breach_size
from dmpc_koopman.simulation.ledger import breaches, partly_billed, per_hour
from dmpc_koopman.simulation.scenario import PERFECT
from dmpc_koopman.study.run.results import Results, Run
from dmpc_koopman.study.verdict.accuracy import (
    FAIR_FIT,
    GOOD_FIT,
    judged_score,
    score_ahead,
    worst_fit,
)
from dmpc_koopman.study.verdict.decision import HOURS_A_YEAR, Doubt, Range, Verdict

_BREACH = 0.05  # of an output's standard deviation in training
_WORTHWHILE = 0.005  # of a controller's cost
_MOST_NAMED = 4


def answer(results: Results, verdict: Verdict | None) -> list[str]:
    """Paragraphs. Only the findings about the model that matters are among them."""
    if verdict is None:
        name = _most_accurate(results)
        lead = f"The {model_label(results, name)} model predicts best. The study has no scenario."
        return [lead, " ".join(_trust(results, name)), *_warnings(results, name)]
    shown = verdict.best or verdict.baseline
    run = next(r for r in results.on(results.scenario.plants[0]) if r.controller == shown)
    name = results.model_behind(verdict.best or _nearest(verdict) or shown)
    paragraphs = [
        _saving(results, verdict, run),
        (sentence for doubt in verdict.doubts for sentence in _doubt(results, verdict, doubt)),
        (*_trust(results, name), *_caveats(results, verdict, run)),
    ]
    return [*filter(None, map(" ".join, paragraphs)), *_warnings(results, name)]


def span(values: Range, unit: str = "") -> str:
    """A range in words.

    >>> span(Range(-0.52, 1, 2), "EUR"), span(Range(2, 2, 2))
    ('−0.520 to 2.00 EUR', '2.00')
    """
    low, high = (number(value).replace("-", "−") for value in (values.low, values.high))
    return f"{low if low == high else f'{low} to {high}'} {unit}".strip()


def _nearest(verdict: Verdict) -> str | None:
    return max(verdict.savings, key=lambda name: verdict.savings[name].total.median, default=None)


def _warnings(results: Results, name: str) -> list[str]:
    first = results.train[0]
    conflicts = results.study.unit_conflicts(first.units, first.name).values()
    texts = [*conflicts, *(finding.text for finding in results.models[name].findings)]
    return [f"Warning: {text}." for text in texts]


def _saving(results: Results, verdict: Verdict, run: Run) -> Iterator[str]:
    baseline, currency = model_label(results, verdict.baseline), results.study.currency
    if not verdict.savings:
        yield f"The {baseline} controller is this study's only one, so there is no saving to show."
    elif verdict.best is None:
        name = str(_nearest(verdict))
        where = _where(results, verdict)
        yield f"Keep the baseline, {baseline}: {where}, no other saves even 0.5 %."
        total = span(verdict.savings[name].total, currency)
        yield f"The nearest, {model_label(results, name)}, saves {total} per hour."
        saving, outputs = verdict.savings[name], results.study.outputs.values()
        unguarded = any((s.soft_min or s.soft_max) and not s.probability for s in outputs)
        if unguarded and saving.priced.median > 0 > saving.penalties.median:
            yield "It loses in penalties, so a probability on the outputs' limits may help."
    else:
        label, saving = model_label(results, verdict.best), verdict.savings[verdict.best]
        yield (
            f"Use the {label} controller."
            if verdict.recommended
            else "Do not act on this study yet."
        )
        share = ""
        if verdict.cost.median > max(saving.total.high, 0):
            share = f" ({span(saving.total.times(100 / verdict.cost.median), '%')})"
        where = _where(results, verdict)
        yield (
            f"{where[0].upper()}{where[1:]}, {'it' if verdict.recommended else label} saves "
            f"{span(saving.total, currency)} per hour{share} against the baseline, {baseline}."
        )
        yield f"In a year of such hours that is {span(saving.total.times(HOURS_A_YEAR), currency)}."
        paid = "energy" if saving.kilowatt_hours else "priced inputs and outputs"
        paid += " and demand charges" * results.study.has_peaks
        kilowatt_hours = f" ({span(saving.kilowatt_hours, 'kWh')})" if saving.kilowatt_hours else ""
        yield (
            f"Of the hourly saving, {span(saving.priced, currency)} is in {paid}{kilowatt_hours}, "
            f"and {span(saving.penalties, currency)} in penalties."
        )
    if not results.trials:
        yield f"Counting prices and penalties, it {_balance(results, run)}."
    if perfect := results.perfect(run.plant):
        yield f"With a perfect model it {_balance(results, perfect)}."


def _where(results: Results, verdict: Verdict) -> str:
    period = "in a replay of the log" if results.replayed else "in this simulated scenario"
    if results.trials:
        return f"{period}, on {len(verdict.plants)} models that fit the logs"
    return f"{period}, over {len(verdict.plants)} repeats" if len(verdict.plants) > 1 else period


def _doubt(results: Results, verdict: Verdict, doubt: Doubt) -> Iterator[str]:
    """The reason, and the test that would settle it."""
    assert verdict.best is not None
    each, names = verdict.savings[verdict.best].each, listed(list(doubt.names) or [""])
    model = f"models/{results.model_behind(verdict.best)}.npz"
    trials = "models" if results.trials else "repeats"
    match doubt.cause:
        case "loses" if (each <= 0).any():
            yield f"The ranking flips: it loses on {(each <= 0).sum()} of the {len(each)} {trials}."
        case "loses":
            yield "The models differ so much that the real plant could show a loss."
        case "ranking":
            rival = model_label(results, doubt.names[0])
            yield f"The ranking flips: on some {trials}, {rival} is clearly better."
        case "untested":
            yield f"The plan relies on the effect of {names}, which is untested."
            yield (
                f"To settle it, step {names} over the range from min to max, once in a training "
                f"log and once in a test log; design STUDY --model {model} plans such a test."
            )
        case "levels":
            yield f"The comparison relies on levels of {names} between those that the logs held."
            yield f"To settle it, log {names} at several levels between min and max."
        case "no test":
            yield "No model has met data that it was not trained on; add a log under data.test."
        case "fit":
            yield f"The model predicts {names} poorly; log more, with larger steps."
        case "breach":
            yield f"It lets {names} pass a hard limit further than the baseline does."
            yield f"Give {names} a probability, or a soft limit before the hard one."
        case "too few":
            yield "Too few models fit the logs to give a range; add one of another kind."
    settled = any(other.cause == "untested" for other in verdict.doubts)
    first = next(other for other in verdict.doubts if other.cause == doubt.cause) is doubt
    if doubt.cause in ("loses", "ranking") and verdict.decisive and first and not settled:
        yield (
            f"They differ most on the effect of {verdict.decisive}, so a longer step test of it "
            f"would settle this; design STUDY plans one."
        )


def _cost(results: Results, run: Run) -> float:
    return float(np.median(results.totals(run)))


def _balance(results: Results, run: Run) -> str:
    same = (r for r in results.runs if (r.plant, r.controller) == (run.plant, run.controller))
    cost = float(np.median([per_hour(results.study, repeat.trajectory)[0] for repeat in same]))
    amount = f"{number(abs(cost))} {results.study.currency}".strip()
    return f"{'earns' if cost < 0 else 'costs'} {amount} per hour"


def _most_accurate(results: Results) -> str:
    """If any model must be judged some steps ahead, all are."""
    horizon = results.study.control.horizon
    steps = min(
        filter(None, (judged_score(m, horizon)[0] for m in results.models.values())), default=None
    )
    scores = {
        name: score_ahead(m.horizon_score, steps)[1] if steps else m.score
        for name, m in results.models.items()
    }
    return max(scores, key=lambda name: worst_fit(scores[name])[1])


def _trust(results: Results, name: str) -> Iterator[str]:
    identified = results.models[name]
    steps, score = judged_score(identified, results.study.control.horizon)
    (output, fit), effects = worst_fit(score), identified.effects
    error = f"{number(score.mae[score.outputs.index(output)])} {results.study.outputs[output].unit}"
    good = "follows the outputs closely" if identified.findings or effects.weak else "predicts well"
    rough = "predicts only roughly" if fit >= FAIR_FIT else "predicts poorly"
    data = "data that it has not seen" if results.test else "its own training data"
    how = f"{time_text(steps * effects.model.sample_time)} ahead" if steps else "running freely"
    miss = f"is off by {error.strip()} on average (fit {number(fit)} %)"
    yield (
        f"On {data}, the {model_label(results, name)} model {good if fit >= GOOD_FIT else rough}: "
        f"{how}, its weakest output, {output}, {miss if np.isfinite(fit) else 'diverges'}."
    )
    if steps:
        yield f"A free run is no test of it, as {listed(effects.runaways)} would not settle."
    if weak := [pair_name(effects, *pair) for pair in effects.weak]:
        yield (
            f"The logs do not establish {listed(weak, _MOST_NAMED)}, whatever the fit; "
            f"design --model models/{name}.npz plans a further test."
        )
    elif identified.findings:
        yield "The warnings below hold whatever the fit."
    if not results.test:
        yield "That flatters it, so add a test log before you rely on it."
    elif fit < FAIR_FIT:
        yield "Log more, with larger steps, before you rely on it."


def _caveats(results: Results, verdict: Verdict, shown: Run) -> Iterator[str]:
    steps, events = len(shown.trajectory.u), shown.events
    if verdict.baseline in results.models and verdict.savings:
        yield "The baseline is another MPC; describe today's control under [baselines]."
    if shown.plant in results.models:
        yield "The plant is known only from its logs, so confirm the result on the real one."
    if confined := _confined(results, verdict, shown.plant):
        yield (
            f"The baseline takes {listed(confined)} beyond the logged range, where "
            "stay_in_logged_range lets no MPC follow; log larger steps."
        )
    if events["confined"] > 0.05 * steps:
        share = events["confined"] / steps
        yield f"In {100 * share:.0f} % of the steps, stay_in_logged_range holds the plan back."
    if events["extrapolating"] > 0.05 * steps:
        share = events["extrapolating"] / steps
        yield f"In {100 * share:.0f} % of the steps it works outside the training range."
    if troubled := events["relaxed"] + events["unconverged"] + events["fallback"]:
        yield f"In {troubled} of {steps} steps the problem could not be solved as stated."
    for breach in breaches(results.study, shown.trajectory):
        if breach.share(results.scales) > _BREACH:
            size, unit = breach_size(results.study, breach)
            verb = "passes" if breach.limit == HARD_LIMIT else "misses"
            fault = f"{breach.signal} {verb} its {breach.limit} by up to {number(size)} {unit}"
            yield f"{fault.strip()}, which the costs do not count."
    for name, share in partly_billed(results.study, shown.trajectory).items():
        yield (
            f"The run covers {100 * share:.2g} % of its billing periods. The figures for an hour "
            f"count that share of the demand charge of {name}, and the table of costs all of it; "
            "run whole periods before you rely on either."
        )
    for plant in results.scenario.plants[1:]:
        runs = {run.controller: _cost(results, run) for run in results.on(plant)}
        runs.pop(PERFECT, None)
        winner, own = min(runs, key=lambda name: runs[name]), runs[shown.controller]
        if own - runs[winner] > _WORTHWHILE * abs(own):
            label, where = model_label(results, winner), plant_label(results, plant)
            yield f"The choice depends on the plant: {label} wins under “{where}”."


def _confined(results: Results, verdict: Verdict, plant: str) -> list[str]:
    """The inputs that the baseline often sets where the MPCs may not."""
    if not results.study.control.stay_in_logged_range:
        return []
    run = next(r for r in results.on(plant) if r.controller == verdict.baseline).trajectory
    shares = results.reference.input_scaler.outside(np.hstack([run.u, run.disturbances])).mean(
        axis=0
    )
    return [name for name, share in zip(results.study.inputs, shares, strict=False) if share > 0.05]
