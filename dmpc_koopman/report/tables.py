"""The report's tables, as rows of text."""

from dataclasses import dataclass

import numpy as np

from dmpc_koopman.identify.scoring import Score
from dmpc_koopman.report.names import model_label, with_unit
from dmpc_koopman.simulation.ledger import breaches
from dmpc_koopman.study.accuracy import fair_horizon, score_ahead
from dmpc_koopman.study.results import Identified, Results, Run

NONE = "–"
_EVENTS = {
    "relaxed": "Steps with relaxed hard limits",
    "unconverged": "Steps that had not converged",
    "fallback": "Steps on the previous plan",
    "skipped": "Steps with a skipped reading",
    "extrapolating": "Steps outside the training range",
}


@dataclass(frozen=True)
class Table:
    caption: str
    header: list[str]
    rows: list[list[str]]
    total: list[str] | None = None


def number(value: float) -> str:
    """Three significant digits or more, and an exponent only at the extremes.

    >>> [number(x) for x in (0.04561, 45.61, 4561.2, 0)]
    ['0.0456', '45.6', '4,561', '0']
    """
    if not np.isfinite(value):
        return NONE
    if abs(value) < 1e-9:
        return "0"
    if not 1e-4 <= abs(value) < 1e9:
        return f"{value:.1e}"
    return f"{value:,.{max(0, 2 - int(np.floor(np.log10(abs(value)))))}f}"


def reduction(baseline: float, value: float) -> str:
    """By how much ``value`` is lower than ``baseline``. Across zero, a share means nothing."""
    if abs(baseline) < 1e-9 or baseline * value < 0 or not np.isfinite([baseline, value]).all():
        return NONE
    share = 100 * (baseline - value) / abs(baseline)
    if round(share, 1) == 0:
        return "the same"
    return f"{abs(share):.1f} % {'lower' if share > 0 else 'higher'}"


def accuracy_table(results: Results) -> Table:
    study, models = results.study, results.models
    first = study.reference
    one_unit = len({spec.unit for spec in study.outputs.values()}) == 1
    scale = 1.0 if one_unit else models[first].model.output_scaler.scale
    means = {name: float(np.mean(_free_run(m).mae / scale)) for name, m in models.items()}
    rows = [
        [
            model_label(results, name),
            *map(number, _free_run(m).mae),
            number(means[name]),
            NONE if name == first else reduction(means[first], means[name]),
        ]
        for name, m in models.items()
    ]
    header = ["Model", *(with_unit(study, name) for name in study.outputs)]
    header += ["Mean" if one_unit else "Mean, standardised", "Against the baseline"]
    where = "test data" if results.test else "training data, as the study names no test log"
    return Table(f"Mean absolute error of a free run through the {where}", header, rows)


def fit_table(results: Results) -> Table:
    outputs = results.study.outputs
    header = ["Model", *(f"RMSE of {with_unit(results.study, name)}" for name in outputs)]
    rows = [
        [model_label(results, name), *map(number, [*_free_run(m).rmse, *_free_run(m).fit])]
        for name, m in results.models.items()
    ]
    caption = (
        "The same runs as RMSE and as fit, where 100 % is exact and 0 % no better than a constant"
    )
    return Table(caption, header + [f"Fit of {name} (%)" for name in outputs], rows)


def ahead_tables(results: Results) -> list[Table]:
    """One table if a model integrates or is unstable, and none otherwise."""
    study, models = results.study, results.models
    runaways = [m.model for m in models.values() if m.effects.runaways]
    if not runaways:
        return []
    steps = min(fair_horizon(model, study.control.horizon) for model in runaways)
    rows = []
    for name, m in models.items():
        steps, score = score_ahead(m.horizon_score, steps)
        rows.append([model_label(results, name), *map(number, [*score.rmse, *score.fit])])
    caption = (
        f"Prediction {steps} steps ahead of the Kalman filter. Judge an integrating or unstable "
        "model by this, as its free run drifts off however good it is, and is left out below"
    )
    return [Table(caption, fit_table(results).header, rows)]


def structure_table(results: Results) -> Table:
    header = ["Model", "States", "Largest pole", "Stable", "Controllable", "Observable", "Training"]
    rows = []
    for name, m in results.models.items():
        facts = (m.analysis.stable, m.analysis.controllable, m.analysis.observable)
        rows.append(
            [
                model_label(results, name),
                str(m.model.latent_size),
                f"{m.analysis.spectral_radius:.4f}",
                *("yes" if fact else "no" for fact in facts),
                f"{m.model.info['seconds']:.1f} s" if "seconds" in m.model.info else NONE,
            ]
        )
    return Table("Structure of the models", header, rows)


def cost_table(results: Results, plant: str) -> Table:
    runs = results.on(plant)
    labels = [model_label(results, run.controller) for run in runs]
    rivals = range(1, len(runs) - bool(results.perfect(plant)))
    factors = ["Factor" if len(rivals) == 1 else f"Factor, {labels[i]}" for i in rivals]

    def row(title: str, costs: list[float]) -> list[str]:
        ratios = [costs[0] / costs[i] if min(costs[0], costs[i]) > 1e-9 else np.nan for i in rivals]
        return [title, *map(number, costs), *map(number, ratios)]

    currency = f" in {results.study.currency}" if results.study.currency else ""
    return Table(
        f"Closed-loop cost{currency}. An improvement factor is the baseline's cost over the "
        "controller's",
        ["Component", *labels, *factors],
        [row(name, [run.costs[name] for run in runs]) for name in runs[0].costs],
        row("Total", [run.total for run in runs]),
    )


def operation_table(results: Results, plant: str) -> Table:
    study, runs = results.study, results.on(plant)
    rows = [["Total cost against the baseline", *_against_first([run.total for run in runs])]]
    if perfect := results.perfect(plant):
        rows.append(
            ["Cost above the perfect model", *(number(r.total - perfect.total) for r in runs)]
        )
        rows.append(
            [
                "… as a share of its cost",
                *(reduction(perfect.total, r.total) for r in runs[:-1]),
                NONE,
            ]
        )
    if (repeats := len(results.totals(runs[0]))) > 1:
        for title, statistic in (("median", np.median), ("lowest", np.min), ("highest", np.max)):
            cells = (number(statistic(results.totals(run))) for run in runs)
            rows.append([f"Total cost, {title} of {repeats} repeats", *cells])
    for name, spec in study.inputs.items():
        if spec.price:
            steady = [run.steady_inputs[name] for run in runs]
            title = f"{spec.label or 'Input'} {with_unit(study, name)} at steady state"
            rows += [
                [title, *map(number, steady)],
                ["… against the baseline", *_against_first(steady)],
            ]
    excesses = [breaches(study, run.trajectory) for run in runs]
    for name in excesses[0]:
        title = f"Furthest beyond a hard limit, {with_unit(study, name)}"
        rows.append([title, *(number(excess[name]) for excess in excesses)])
    rows += [[title, *(str(run.events[key]) for run in runs)] for key, title in _EVENTS.items()]
    for title, percentile in (("median", 50), ("99th percentile", 99), ("longest", 100)):
        rows.append([f"Solve time, {title} (ms)", *(_step_time(run, percentile) for run in runs)])
    return Table(
        "Operation. The steady state is the last tenth of the run, and solve times include "
        "the estimator",
        ["", *(model_label(results, run.controller) for run in runs)],
        rows,
    )


def _free_run(identified: Identified) -> Score:
    """Without the outputs that integrate or are unstable."""
    score, settles = identified.score, identified.effects.usual.settles
    errors = (np.where(settles, values, np.nan) for values in (score.mae, score.rmse, score.fit))
    return Score(score.outputs, *errors)


def _against_first(values: list[float]) -> list[str]:
    return [NONE, *(reduction(values[0], value) for value in values[1:])]


def _step_time(run: Run, percentile: float) -> str:
    return number(1000 * float(np.percentile(run.trajectory.seconds, percentile)))
