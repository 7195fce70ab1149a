"""Tables of the closed loops on one plant, with a column for each controller."""

from collections.abc import Iterator

import numpy as np

from dmpc_koopman.problem.terms.base import HARD_LIMIT
from dmpc_koopman.report.tables.responses import time_text
from dmpc_koopman.report.tables.table import NONE, Table, number, reduction
from dmpc_koopman.report.text.names import model_label, with_unit
from dmpc_koopman.report.text.quantities import breach_size
from dmpc_koopman.simulation.ledger import breaches, energy
from dmpc_koopman.study.run.results import Results, Run

_EVENTS = {
    "relaxed": "Steps with relaxed hard limits",
    "unconverged": "Steps that had not converged",
    "fallback": "Steps on the previous plan",
    "skipped": "Steps with a skipped reading",
    "extrapolating": "Steps outside the training range",
    "confined": "Steps held back by the logged range",
}


def cost_table(results: Results, plant: str) -> Table:
    study, runs = results.study, results.on(plant)
    currency = f" in {study.currency}" if study.currency else ""
    duration = time_text(results.scenario.steps * study.control.sample_time)
    return Table(
        f"Cost of the whole run of {duration}{currency}",
        ["Component", *_labels(results, runs)],
        [[name, *(number(run.costs[name]) for run in runs)] for name in runs[0].costs],
        ["Total", *(number(run.total) for run in runs)],
    ).without_zeros()


def operation_table(results: Results, plant: str) -> Table:
    runs = results.on(plant)
    rows = [*_comparisons(results, runs), *_usage(results, runs), *_trouble(results, runs)]
    caption = "Operation. The steady state is the last tenth of the run"
    return Table(caption, ["", *_labels(results, runs)], rows).without_zeros()


def detail_tables(results: Results, plant: str) -> list[Table]:
    """The paper's improvement factors, and the times that the MPCs took."""
    first, *others = runs = results.on(plant)
    tables = []
    if others:
        costs = {name: [run.costs[name] for run in runs] for name in first.costs}
        costs["Total"] = [run.total for run in runs]
        rows = [
            [name, *(number(base / own) if min(base, own) > 1e-9 else NONE for own in rest)]
            for name, (base, *rest) in costs.items()
            if any(rest) or base
        ]
        caption = "Improvement factors: the baseline's cost over the controller's"
        tables.append(Table(caption, ["Component", *_labels(results, others)], rows))
    if solving := [run for run in runs if run.controller in results.models]:
        rows = [
            [title, *(number(1000 * np.percentile(r.trajectory.seconds, share)) for r in solving)]
            for title, share in (("Median", 50), ("99th percentile", 99), ("Longest", 100))
        ]
        caption = f"Milliseconds for a step, with the estimator and {results.study.control.solver}"
        tables.append(Table(caption, ["", *_labels(results, solving)], rows))
    return tables


def _comparisons(results: Results, runs: list[Run]) -> Iterator[list[str]]:
    if len(runs) > 1:
        yield ["Total cost against the baseline", *_against_first([run.total for run in runs])]
    if perfect := results.perfect(runs[0].plant):
        shares = [reduction(perfect.total, run.total) for run in runs[:-1]]
        yield ["Cost above the perfect model", *(number(run.total - perfect.total) for run in runs)]
        yield ["… as a share of its cost", *shares, NONE]
    if (repeats := len(results.totals(runs[0]))) > 1:
        for title, statistic in (("median", np.median), ("lowest", np.min), ("highest", np.max)):
            cells = (number(statistic(results.totals(run))) for run in runs)
            yield [f"Total cost, {title} of {repeats} repeats", *cells]


def _usage(results: Results, runs: list[Run]) -> Iterator[list[str]]:
    study = results.study
    used = [energy(study, run.trajectory) for run in runs]
    amounts = {f"Energy of {name} (kWh)": [each[name] for each in used] for name in used[0]}
    for name, spec in study.inputs.items():
        if spec.price:
            steady = [run.steady_inputs[name] for run in runs]
            amounts[f"{with_unit(study, name)} at steady state"] = steady
    for title, values in amounts.items():
        yield [title, *map(number, values)]
        if set(shares := _against_first(values)) != {NONE}:
            yield ["… against the baseline", *shares]


def _trouble(results: Results, runs: list[Run]) -> Iterator[list[str]]:
    excesses = [breaches(results.study, run.trajectory) for run in runs]
    for each in zip(*excesses, strict=True):
        sizes, (unit, *_) = zip(*(breach_size(results.study, one) for one in each), strict=True)
        signal, limit = each[0][:2]
        what = f"Furthest beyond a {limit}" if limit == HARD_LIMIT else f"Worst miss of the {limit}"
        yield [f"{what}, {signal}{unit and f' ({unit})'}", *map(number, sizes)]
    counts = [run.events for run in runs]
    for key in counts[0]:
        yield [_EVENTS[key], *(str(count[key]) for count in counts)]


def _labels(results: Results, runs: list[Run]) -> list[str]:
    return [model_label(results, run.controller) for run in runs]


def _against_first(values: list[float]) -> list[str]:
    return [NONE, *(reduction(values[0], value) for value in values[1:])]
