"""What each controller saves against the baseline, and whether that is sure enough to act on."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.models.evidence import WEAK
from dmpc_koopman.models.responses import local_transients
from dmpc_koopman.problem.terms import terms_of
from dmpc_koopman.simulation.ledger import breaches, energy, net_energy, per_hour
from dmpc_koopman.study.run.results import Results, Run
from dmpc_koopman.study.verdict.accuracy import FAIR_FIT, judged_score, worst_fit

HOURS_A_YEAR = 8760
_WORTHWHILE = 0.005  # of the baseline's cost
_SPREAD = 2.5  # standard deviations over the plausible plants, to each side of their mean
_RELIED_ON = 0.05  # of an input's logged range, by which a plan differs from the baseline's
_BREACH = 0.05  # of an output's standard deviation in training
# A level counts as logged if this share of the samples is this near it, in logged ranges.
_LOGGED_SHARE, _NEAR = 0.02, 0.15
_OFTEN = 0.2  # of a run's steps
_UNTESTED = ("untested", "unmoved", "collinear")


class Range(NamedTuple):
    low: float
    median: float
    high: float

    @classmethod
    def of(cls, values: Array, widened: bool) -> Self:
        """A few plausible plants span less than the truth may, so their range is widened."""
        reach = _SPREAD * values.std(ddof=1) if widened and len(values) > 1 else 0.0
        ends = np.append(values, values.mean() + np.array([-reach, reach]))
        return cls(float(ends.min()), float(np.median(values)), float(ends.max()))

    def times(self, factor: float) -> "Range":
        return Range(*(factor * value for value in self))


class Saving(NamedTuple):
    """For each hour. ``priced`` and ``penalties`` are the two parts of ``total``."""

    total: Range
    priced: Range
    penalties: Range
    kilowatt_hours: Range | None
    each: Array  # the total on each plant that it was judged on


class Doubt(NamedTuple):
    """A reason to recommend nothing. ``names`` are of signals, or for "ranking" of the rival."""

    cause: Literal["loses", "ranking", "untested", "levels", "no test", "fit", "breach", "too few"]
    names: tuple[str, ...] = ()


@dataclass(frozen=True)
class Verdict:
    """The first plant decides, or if that is a model, all plausible ones do.

    Attributes:
        plants: The name of the plant in each trial.
        cost: The baseline's, for each hour.
        best: The controller that saves the most, if any saves something worthwhile.
        decisive: The input on whose effect the plausible plants differ most, among those it uses.
    """

    baseline: str
    plants: list[str]
    cost: Range
    savings: dict[str, Saving]
    best: str | None
    doubts: list[Doubt]
    decisive: str | None

    @property
    def recommended(self) -> str | None:
        return None if self.doubts else self.best

    def summary(self) -> dict[str, Any]:
        def ranges(saving: Saving, hours: int) -> dict[str, Any]:
            parts = {key: part for key, part in saving._asdict().items() if isinstance(part, Range)}
            return {key: part.times(hours)._asdict() for key, part in parts.items()}

        return {
            "baseline": self.baseline,
            "recommended": self.recommended,
            "best": self.best,
            "doubts": [doubt._asdict() for doubt in self.doubts],
            "plants": self.plants,
            "savings": {
                name: {"hour": ranges(s, 1), "year": ranges(s, HOURS_A_YEAR), "by_plant": s.each}
                for name, s in self.savings.items()
            },
        }


def verdict(results: Results) -> Verdict:
    study, scenario = results.study, results.scenario
    runs = results.trials or [run for run in results.runs if run.plant == scenario.plants[0]]
    trials = {name: [r for r in runs if r.controller == name] for name in scenario.controllers}
    baseline, *others = trials
    hours, widened = scenario.steps * study.control.sample_time / 3600, bool(results.trials)

    def parts(name: str) -> Array:
        runs = [run.trajectory for run in trials[name]]
        return np.transpose(
            [(*per_hour(study, run), net_energy(study, run) / hours) for run in runs]
        )

    def saving(name: str) -> Saving:
        total, paid, kilowatt_hours = before - parts(name)
        ranges = [Range.of(part, widened) for part in (total, paid, total - paid, kilowatt_hours)]
        has_power = energy(study, trials[name][0].trajectory)
        return Saving(ranges[0], ranges[1], ranges[2], ranges[3] if has_power else None, total)

    before = parts(baseline)
    cost, savings = Range.of(before[0], widened), {name: saving(name) for name in others}
    least = _WORTHWHILE * abs(cost.median)
    usable = [name for name in others if name in {**study.models, **study.baselines}]  # no log
    gaining = [name for name in usable if savings[name].total.median > least]
    best = max(gaining, key=lambda name: sum(savings[name].total[:2]), default=None)
    doubts, decisive = [], None
    if best:
        used = _relied_on(results, trials[best], trials[baseline])
        doubts = [*_about_runs(results, best, savings, trials[best], trials[baseline])]
        doubts += _about_logs(results, best, used) if widened else []
        doubts += _about_levels(results, used, trials[best], trials[baseline]) if widened else []
        decisive = _least_known(results, used) if widened else None
    plants = [run.plant for run in trials[baseline]]
    return Verdict(baseline, plants, cost, savings, best, doubts, decisive)


def _relied_on(results: Results, runs: Sequence[Run], baseline: Sequence[Run]) -> list[str]:
    """The inputs that the controller sets otherwise than the baseline does."""
    gaps = [
        run.trajectory.u - other.trajectory.u for run, other in zip(runs, baseline, strict=True)
    ]
    sizes, scaler = np.sqrt(np.mean(np.square(gaps), axis=(0, 1))), results.reference.input_scaler
    spans = np.where(np.isfinite(scaler.high - scaler.low), scaler.high - scaler.low, scaler.scale)
    inputs = zip(results.study.inputs, sizes, spans, strict=False)
    return [name for name, size, span in inputs if size > _RELIED_ON * span]


def _about_runs(
    results: Results,
    best: str,
    savings: dict[str, Saving],
    runs: Sequence[Run],
    baseline: Sequence[Run],
) -> Iterator[Doubt]:
    own = savings[best]
    if own.total.low <= 0:
        yield Doubt("loses")
    for name, rival in savings.items():
        if 0 < own.total.low < (rival.each - own.each).max():  # more is at stake than is sure
            yield Doubt("ranking", (name,))
    study, scales = results.study, results.scales
    ours, theirs = ([breaches(study, run.trajectory) for run in side] for side in (runs, baseline))
    own_shares, other_shares = (
        np.array([[breach.share(scales) for breach in run] for run in side])
        for side in (ours, theirs)
    )
    further = zip(ours[0], np.median(own_shares - other_shares, axis=0), strict=True)
    for name in dict.fromkeys(breach.signal for breach, share in further if share > _BREACH):
        yield Doubt("breach", (name,))


def _about_logs(results: Results, best: str, used: list[str]) -> Iterator[Doubt]:
    """A plant that was learned shares the logs' blind spots with the controllers' models."""
    study, name = results.study, results.model_behind(best)
    identified = results.models[name]
    untested = {u for f in identified.findings if f.cause in _UNTESTED for u in f.inputs}
    if evidence := identified.model.evidence:
        summed = {part for spec in study.derived.values() for part in spec.sum}
        for grades, (output, spec) in zip(evidence.grades, study.outputs.items(), strict=True):
            if spec.is_priced or len(terms_of(output, spec)) > 1 or output in summed:
                untested |= {u for u, g in zip(study.inputs, grades, strict=False) if g in WEAK}
    if unsure := tuple(u for u in used if u in untested):
        yield Doubt("untested", unsure)
    if not results.test:
        yield Doubt("no test")
    output, fit = worst_fit(judged_score(identified, study.control.horizon)[1])
    if fit < FAIR_FIT:
        yield Doubt("fit", (output,))
    if len(results.plausible) < 3:
        yield Doubt("too few")


def _about_levels(results: Results, used: list[str], *sides: Sequence[Run]) -> Iterator[Doubt]:
    """Between the levels that a test held, every model draws the same straight line."""

    def unlogged(name: str, runs: Sequence[Run]) -> bool:
        logged = np.sort(
            np.concatenate([log.u[:, log.inputs.index(name)] for log in results.train])
        )
        logged, column = logged[np.isfinite(logged)], list(results.study.inputs).index(name)
        levels = np.concatenate([run.trajectory.u[:, column] for run in runs])
        reach = _NEAR * np.ptp(logged)
        near = np.searchsorted(logged, levels + reach) - np.searchsorted(logged, levels - reach)
        inside = (logged[0] < levels) & (levels < logged[-1])
        return bool(np.mean(inside & (near < _LOGGED_SHARE * len(logged))) > _OFTEN)

    if names := tuple(u for u in used if any(unlogged(u, runs) for runs in sides)):
        yield Doubt("levels", names)


def _least_known(results: Results, inputs: list[str]) -> str | None:
    model, steps = results.reference, results.study.control.horizon
    responses = [
        local_transients(other, model.input_scaler.mean, steps).response[:steps]
        for other in results.plausible.values()
    ]
    spread = np.std(responses, axis=0).max(axis=0) / model.output_scaler.scale[:, None]
    sizes = dict(zip(model.inputs, spread.max(axis=0) * model.input_scaler.scale, strict=True))
    return max(inputs, key=lambda name: sizes[name], default=None)
