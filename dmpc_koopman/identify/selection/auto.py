"""Choosing the kind, size and seed of a model by cross-validation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmpc_koopman._common import Array, plain
from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.identify.evidence.findings import honours
from dmpc_koopman.identify.kinds import fit
from dmpc_koopman.identify.kinds.bilinear import MAX_WEIGHTS, member_weights
from dmpc_koopman.identify.kinds.pem import BoxJenkins
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.identify.options import BilinearOptions, Options, check_options
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.dead_time import undelayed
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import Fit
from dmpc_koopman.models.model import Model

_FEWEST_SAMPLES = 120  # below this, validation cannot tell one kind from another
_MOST_PAIRS_FOR_N4SID = 100  # beyond this, its search for an order takes minutes
_TO_BEAT_LINEAR = 0.9  # ratios of simulation errors that count as better
_TO_TAKE_OVER = 0.97
_TO_BEAT_ON_ONE_FOLD = 0.8
_TO_BEAT_IN_PREDICTION = 0.95  # ratios of prediction errors, which are mostly the same noise
_TO_TAKE_OVER_IN_PREDICTION = 0.995
_PLAUSIBLE = 1.25
_MOST_RIVALS = 2
_SMALL_NETWORK = {
    "latent_size": 16,
    "encoder_sizes": (32, 32),
    "decoder_sizes": (32, 32),
    "skip": True,
    "steps": 500,
    "learning_rate": 0.015,
}


class Candidate(NamedTuple):
    kind: str
    options: dict[str, Any]
    seed: int


def select(
    data: Dataset,
    linear: BoxJenkins,
    known: Mapping[str, Known],
    options: Options,
    seed: int,
    report: Report,
    workers: Workers,
) -> Model:
    """Fit the candidates, and keep the better linear model unless another is clearly better.

    Candidates that did about as well become the result's alternatives.
    """
    own = linear.model().noting(seed=seed)
    if reason := _no_contest(linear, known):
        return _unopposed(own, reason)
    if len(data.starts()) < _FEWEST_SAMPLES:
        plain_log = not (data.feedback or data.dead_times.any() or _runs_away(linear))
        n4sid = _try(data, Candidate("n4sid", _shared(options), seed)) if plain_log else None
        model = n4sid.model if n4sid and honours(n4sid.model, known) else own
        return _unopposed(model, "the logs are too short to validate anything more flexible")

    nonlinear = linear.nonlinear
    candidates = [*(_flexible(data, options, seed) if nonlinear else ())]
    if data.u.shape[1] * data.y.shape[1] > _MOST_PAIRS_FOR_N4SID:
        candidates = [c for c in candidates if c.kind != "koopman-linear"]  # which fits it too
    else:
        candidates.append(Candidate("n4sid", _shared(options), seed))
    if not candidates:
        return _unopposed(own, "the logs show no nonlinearity")
    report(f"Comparing {len(candidates) + 1} candidates", 0)
    fits = [pem := Fit(own, linear.fold_errors(data))]
    for done, tried in enumerate(run_all([partial(_try, data, c) for c in candidates], workers)):
        fits += [tried] if tried and honours(tried.model, known) else []
        report(f"Compared {candidates[done].kind}", (done + 1) / len(candidates))

    # On a nonlinear plant neither linear model is true, so pem has no claim to win a tie.
    baseline = fits[-1] if fits[-1].model.kind == "n4sid" else None
    if baseline and nonlinear and not data.feedback:
        incumbent = baseline if _ratio(baseline, pem) < 1 else pem
        ahead = (rival for rival in fits if _takes_over(rival, pem, data))
        better = [rival for rival in ahead if _beats(rival, baseline, data)]
    else:
        incumbent, better = pem, [rival for rival in fits if _beats(rival, pem, data)]
    chosen = better[0] if better else incumbent
    for rival in better[1:]:
        chosen = rival if _takes_over(rival, chosen, data) else chosen
    scores = [
        {
            "kind": other.model.kind,
            "latent_size": other.model.latent_size,
            "seed": other.model.info["seed"],
            "error_over_n4sid": baseline and plain(_ratio(other, baseline)),
            "error_over_pem": plain(_ratio(other, pem)),
            "prediction_error_over_pem": plain(_prediction_ratio(other, pem)),
        }
        for other in fits
    ]
    model = chosen.model.noting(
        selection=_reason(chosen, incumbent, baseline, len(fits), nonlinear),
        candidates=scores,
        validation_errors=plain([fold.simulation for fold in chosen.fold_errors]),
    )
    return replace(model, alternatives=_plausible(chosen, fits[1:], data))


def _unopposed(model: Model, reason: str) -> Model:
    return model.noting(selection=f"Chose {model.kind} with {model.latent_size} states: {reason}.")


def _no_contest(linear: BoxJenkins, known: Mapping[str, Known]) -> str:
    """Why no other kind need be fitted, if that is so."""
    if any(facts.no_effect or facts.integrating for facts in known.values()):
        return "no other kind can honour what is known"
    if any(not output.settles and output.pole != 1 for output in linear.outputs):
        return "the plant is unstable, so free runs cannot judge another kind"
    return ""


def _runs_away(linear: BoxJenkins) -> bool:
    return not all(output.settles for output in linear.outputs)


def _shared(options: Options) -> dict[str, Any]:
    window = {"window": options.window} if options.window else {}
    return {"stable": options.stable is not False, **window}


def _flexible(data: Dataset, options: Options, seed: int) -> Iterator[Candidate]:
    """In a near tie the earlier one wins, so weak coupling comes first."""
    shared = _shared(options)
    if member_weights(data, BilinearOptions(decoder_size=6)) <= MAX_WEIGHTS:
        small = 3 * max(5, data.y.shape[1] + 1)
        shapes: list[dict[str, Any]] = [
            {"decoder_size": 8, "coupling": 0.05},
            {"decoder_size": 6},
            {"latent_size": small, "members": 3},
        ]
        for offset, shape in enumerate(shapes):
            yield Candidate("koopman-bilinear", {**shared, **shape}, 3 * seed + offset)
    yield Candidate("koopman-nonlinear", {**shared, **_SMALL_NETWORK}, seed)
    yield Candidate("koopman-linear", {**shared, "latent_size": 12, "steps": 400}, seed)
    yield Candidate("edmd", shared, seed)


def _try(data: Dataset, candidate: Candidate) -> Fit | None:
    """A candidate that these logs cannot support drops out."""
    kind, options, seed = candidate
    try:
        model, errors = fit(kind, data, check_options(kind, options), seed, lambda *_: None)
    except ValueError:
        return None
    return Fit(undelayed(model, data), errors)


def _ratios(one: Fit, other: Fit) -> Array:
    """Of both kinds of error, as (folds, 2), on the folds that both were validated on."""
    count = min(len(one.fold_errors), len(other.fold_errors))
    mine, theirs = (np.array(fit.fold_errors[:count]) for fit in (one, other))
    return (mine + 1e-6) / (np.minimum(theirs, 1e6) + 1e-6)


def _mean(ratios: Array) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _ratio(one: Fit, other: Fit) -> float:
    return _mean(_ratios(one, other)[:, 0])


def _prediction_ratio(one: Fit, other: Fit) -> float:
    return _mean(_ratios(one, other)[:, 1])


def _needed(usual: float, *fits: Fit) -> float:
    return usual if all(len(fit.fold_errors) > 1 for fit in fits) else _TO_BEAT_ON_ONE_FOLD


def _beats(rival: Fit, incumbent: Fit, data: Dataset) -> bool:
    """Clearly, and on every fold. Under feedback, prediction errors have the last word."""
    simulation, prediction = _ratios(rival, incumbent).T
    in_simulation = _mean(simulation) < _needed(_TO_BEAT_LINEAR, rival) and simulation.max() < 1
    if not data.feedback:
        return bool(in_simulation)
    in_prediction = _mean(prediction) < _needed(_TO_BEAT_IN_PREDICTION, rival)
    return bool(prediction.max() < 1 and (in_simulation or in_prediction))


def _takes_over(rival: Fit, leader: Fit, data: Dataset) -> bool:
    if data.feedback:
        return _prediction_ratio(rival, leader) < _TO_TAKE_OVER_IN_PREDICTION
    return _ratio(rival, leader) < _needed(_TO_TAKE_OVER, rival, leader)


def _plausible(chosen: Fit, rivals: Sequence[Fit], data: Dataset) -> tuple[Model, ...]:
    close = [
        rival
        for rival in rivals
        if rival is not chosen
        and _ratio(rival, chosen) < _PLAUSIBLE
        and not (data.feedback and _prediction_ratio(rival, chosen) > 1.01)
    ]
    close.sort(key=lambda rival: _ratio(rival, chosen))
    return tuple(rival.model for rival in close[:_MOST_RIVALS])


def _reason(chosen: Fit, incumbent: Fit, baseline: Fit | None, count: int, nonlinear: bool) -> str:
    lead = f"Chose {chosen.model.kind} with {chosen.model.latent_size} states"
    if chosen is incumbent:
        shape = "" if nonlinear else "the logs show no nonlinearity, and "
        return f"{lead}: {shape}no other candidate clearly beat it in validation."
    linear = "N4SID" if incumbent is baseline else "pem"
    name, ratio = min(
        ("multi-step validation error", _ratio(chosen, incumbent)),
        ("one-step validation error", _prediction_ratio(chosen, incumbent)),
        key=lambda pair: pair[1],
    )
    return (
        f"{lead} and seed {chosen.model.info['seed']} from {count} candidates: its {name} is "
        f"{100 * (1 - ratio):.0f} % below that of {linear}, the better linear model."
    )
