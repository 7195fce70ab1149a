"""Which candidates compete, for ``auto`` and for the Koopman networks, and what is said of it."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from dmpc_koopman._common import plain
from dmpc_koopman._parallel import Workers
from dmpc_koopman.identify.evidence.findings import honours
from dmpc_koopman.identify.kinds import fit, fit_fold
from dmpc_koopman.identify.kinds.pem import BoxJenkins
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.identify.options import KoopmanOptions, Options, check_options
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.dead_time import undelayed
from dmpc_koopman.identify.progress import Report, part_of, silent
from dmpc_koopman.identify.selection.horizon import HORIZON
from dmpc_koopman.identify.selection.race import Candidate, race, simplest_near_best
from dmpc_koopman.models.model import Model

# After pem, from the simplest to the most complex. A linear model keeps the MPC a single QP.
_RIVALS: Sequence[tuple[str, dict[str, Any]]] = (
    ("n4sid", {}),
    ("edmd", {}),
    ("koopman-linear", {}),
    ("koopman-bilinear", {"decoder_size": 8, "coupling": 0.05}),
    ("koopman-bilinear", {"decoder_size": 6}),
    ("koopman-nonlinear", {}),
)
# A horizon cannot tell an integrator from a slow lag. So one that pem has found, in logs that show
# no nonlinearity, is given up only for a model whose error is lower by this factor.
_KEEPS_INTEGRATOR = 2
_MOST_ALTERNATIVES = 2
_RACING = 0.6  # of the progress


def select(
    data: Dataset,
    linear: BoxJenkins | None,
    known: Mapping[str, Known],
    options: Options,
    seed: int,
    report: Report,
    workers: Workers,
) -> Model:
    """The model of ``auto``. ``linear`` is None for a record without inputs.

    The other candidates that stayed in the race become its alternatives.
    """
    if linear and any(facts.no_effect or facts.integrating for facts in known.values()):
        return _chosen(linear.model(), "no other kind can honour what is known")
    candidates = [*_pem(linear, data), *_rivals(data, options, seed, stands_in=linear is None)]
    if _too_short(data):
        reason = "the logs are too short to validate anything more flexible"
        return _chosen(_untried(candidates, data, linear, known), reason)

    horizon, racing = options.window or HORIZON, part_of(report, 0, _RACING)
    candidates = [_within(candidate, data, known) for candidate in candidates]
    running, dropped = race(candidates, data, horizon, options.past, racing, workers)
    runs_away = linear and not (all(y.settles for y in linear.outputs) or linear.nonlinear)
    while running:
        winner = simplest_near_best(running)
        if runs_away:
            near = (c for c in (*running, *dropped) if c.error_ratio(winner) < _KEEPS_INTEGRATOR)
            winner = next((c for c in near if c.kind == "pem"), winner)
        running, dropped = ([c for c in part if c is not winner] for part in (running, dropped))
        with suppress(ValueError):
            model = _finished(winner, data, part_of(report, _RACING, 1))
            others = [*running, *dropped]
            model = _chosen(model, _reason(winner, others, horizon))
            model = model.noting(candidates=[_summary(c, winner) for c in (winner, *others)])
            return replace(model, alternatives=_alternatives(running, winner, data))
    return _chosen(_untried(candidates, data, linear, known), "no candidate could be validated")


def validated_network(
    data: Dataset, linear: BoxJenkins, options: KoopmanOptions, seed: int, report: Report
) -> Model:
    """A Koopman network with its validation error.

    The last resort of ``koopman-linear`` is N4SID, which is the Koopman model with an affine
    encoder. It is taken if the logs show no nonlinearity and it validates as well as the network.
    """
    network = _candidate(options.kind, data, options, seed)
    candidates = [network]
    may_yield = options.kind == "koopman-linear" and options.recipe == "modal" and options.skip
    if may_yield and (_too_short(data) or not linear.nonlinear):
        shared = check_options("n4sid", {"window": options.window, "stable": options.stable})
        candidates.insert(0, _candidate("n4sid", data, shared, seed))
    tried: dict[str, Candidate] = {}
    with suppress(ValueError):  # logs with too many gaps to validate on can still be fitted
        running, dropped = race(candidates, data, HORIZON, options.past, part_of(report, 0, 0.2), 1)
        tried = {candidate.kind: candidate for candidate in (*running, *dropped)}
    if len(tried) == 2 and simplest_near_best(running).kind == "n4sid":
        model = _finished(tried["n4sid"], data, silent)
        if model.latent_size - data.dead_times.sum() <= options.latent_size:
            reason = "The logs show no nonlinearity and the network gains nothing, so this is"
            notes = {"solution": "n4sid", "selection": f"{reason} N4SID's model."}
            return replace(model, kind=options.kind).noting(**notes, options=options.noted())
    return _finished(tried.get(options.kind, network), data, part_of(report, 0.2, 1))


def _too_short(data: Dataset) -> bool:
    """To tell a nonlinear plant from chance."""
    return len(data.starts()) < 2 * HORIZON


def _pem(linear: BoxJenkins | None, data: Dataset) -> Iterator[Candidate]:
    if linear:
        yield Candidate("pem", partial(linear.refitted, data), partial(_whole_pem, linear, data))


def _whole_pem(linear: BoxJenkins, data: Dataset, report: Report) -> Model:
    return linear.model(data=data)


def _rivals(data: Dataset, options: Options, seed: int, stands_in: bool) -> Iterator[Candidate]:
    """If there is no pem to find out whether the plant is stable, a free N4SID ``stands_in``."""
    shared = {"stable": options.stable is not False, "past": options.past}
    shared |= {"window": options.window} if options.window else {}
    for kind, shape in _RIVALS:
        yield _candidate(kind, data, check_options(kind, shared | shape), seed)
        if kind == "n4sid" and stands_in and options.stable is None:
            yield _candidate(kind, data, check_options(kind, shared | {"stable": False}), seed)


def _candidate(kind: str, data: Dataset, options: Options, seed: int) -> Candidate:
    trial, final = (partial(f, kind, data, options, seed) for f in (fit_fold, fit))
    return Candidate(kind, trial, final)


def _within(candidate: Candidate, data: Dataset, known: Mapping[str, Known]) -> Candidate:
    """The candidate, which now fails where it breaks what is known. pem is fitted within that."""
    if candidate.kind == "pem":
        return candidate
    trial, final = (partial(_honouring, f, data, known) for f in (candidate.trial, candidate.final))
    return replace(candidate, trial=trial, final=final)


def _honouring(method: Any, data: Dataset, known: Mapping[str, Known], argument: Any) -> Model:
    model: Model = method(argument)
    if not honours(undelayed(model, data), known):
        raise ValueError(f"{model.kind} breaks what is known")
    return model


def _untried(
    candidates: Sequence[Candidate],
    data: Dataset,
    linear: BoxJenkins | None,
    known: Mapping[str, Known],
) -> Model:
    """N4SID, which has the fewest choices to get wrong, unless only pem can describe the log."""
    n4sid = next(candidate for candidate in candidates if candidate.kind == "n4sid")
    if linear is None:
        return n4sid.final(silent)
    if not (data.feedback or data.dead_times.any()) and all(y.settles for y in linear.outputs):
        with suppress(ValueError):
            return _within(n4sid, data, known).final(silent)
    return linear.model()


def _finished(candidate: Candidate, data: Dataset, report: Report) -> Model:
    model = undelayed(candidate.final(report), data)
    errors = candidate.free_run_errors
    return model.noting(validation_errors=plain(errors)) if errors else model


def _chosen(model: Model, reason: str) -> Model:
    return model.noting(selection=f"Chose {model.kind} with {model.latent_size} states: {reason}.")


def _reason(winner: Candidate, others: Sequence[Candidate], horizon: int) -> str:
    baselines = [other for other in others if other.kind in ("pem", "n4sid")]
    if winner.kind == "pem" or not baselines:
        return "no other candidate clearly beat it in validation"
    baseline = max(baselines, key=winner.error_ratio)
    name = f"a stable {baseline.kind}" if baseline.kind == winner.kind else baseline.kind
    return (
        f"it is the simplest of {len(others) + 1} candidates that validates about as well as any, "
        f"and its error up to {horizon} steps ahead is "
        f"{100 * (1 - winner.error_ratio(baseline)):.0f} % below that of {name}"
    )


def _summary(candidate: Candidate, winner: Candidate) -> dict[str, Any]:
    return {
        "kind": candidate.kind,
        "folds": len(candidate.free_run_errors),
        "error_over_chosen": plain(candidate.error_ratio(winner)),
        "standard_errors_behind": plain(candidate.lag(winner)),
    }


def _alternatives(others: Sequence[Candidate], winner: Candidate, data: Dataset) -> list[Model]:
    """Grading adds models of pem's kind in any case."""
    closest = sorted(others, key=lambda other: other.error_ratio(winner))
    models = [other.model for other in closest if other.model and other.kind != "pem"]
    return [undelayed(model, data) for model in models[:_MOST_ALTERNATIVES]]
