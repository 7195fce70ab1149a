"""Choosing the kind, size and seed of a model by cross-validation."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmpc_koopman._common import Array, plain
from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.identify.dataset import Dataset
from dmpc_koopman.identify.dead_time import with_dead_times
from dmpc_koopman.identify.findings import honours
from dmpc_koopman.identify.kinds import fit
from dmpc_koopman.identify.kinds.bilinear import MAX_WEIGHTS, member_weights
from dmpc_koopman.identify.kinds.pem import BoxJenkins
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.identify.options import BilinearOptions, Options, check_options
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.validation import Fit
from dmpc_koopman.models.model import Model

_FEWEST_SAMPLES = 120  # below this, validation cannot tell one kind from another
_TO_BEAT_LINEAR = 0.9  # ratios of simulation errors that count as better
_TO_TAKE_OVER = 0.97
_TO_BEAT_ON_ONE_FOLD = 0.8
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
    """Fit every candidate, and keep the prediction-error model unless another is clearly better.

    Candidates that did about as well become the result's alternatives.
    """
    own = linear.model().noting(seed=seed)
    if reason := _no_contest(data, linear, known):
        return own.noting(selection=f"Chose pem with {own.latent_size} states: {reason}.")
    candidates = list(_candidates(data, options, seed))
    report(f"Comparing {len(candidates) + 1} candidates", 0)
    incumbent, rivals = Fit(own, linear.fold_errors(data)), []
    for done, rival in enumerate(run_all([partial(_try, data, c) for c in candidates], workers)):
        rivals += [rival] if rival and honours(rival.model, known) else []
        report(f"Compared {candidates[done].kind}", (done + 1) / len(candidates))

    better = [rival for rival in rivals if _beats(rival, incumbent, data)]
    chosen = better[0] if better else incumbent
    for rival in better[1:]:
        chosen = rival if _ratio(rival, chosen) < _needed(rival, _TO_TAKE_OVER) else chosen
    fits = [incumbent, *rivals]
    baseline = next((rival for rival in rivals if rival.model.kind == "n4sid"), None)
    scores = [
        {
            "kind": other.model.kind,
            "latent_size": other.model.latent_size,
            "seed": other.model.info["seed"],
            "error_over_n4sid": baseline and plain(_ratio(other, baseline)),
            "error_over_pem": plain(_ratio(other, incumbent)),
            "prediction_error_over_pem": plain(_mean(_ratios(other, incumbent)[:, 1])),
        }
        for other in fits
    ]
    model = chosen.model.noting(
        selection=_reason(chosen, incumbent, baseline, len(fits)),
        candidates=scores,
        validation_errors=plain([fold.simulation for fold in chosen.fold_errors]),
    )
    return replace(model, alternatives=_plausible(chosen, rivals, data))


def _no_contest(data: Dataset, linear: BoxJenkins, known: Mapping[str, Known]) -> str:
    """Why no other kind need be fitted, if that is so."""
    if any(facts.no_effect or facts.integrating for facts in known.values()):
        return "no other kind can honour what is known"
    if any(output.pole > 1 for output in linear.outputs):
        return "the plant is unstable, so free runs cannot judge another kind"
    if len(data.starts()) < _FEWEST_SAMPLES:
        return "the logs are too short to validate anything more flexible"
    return ""


def _candidates(data: Dataset, options: Options, seed: int) -> Iterator[Candidate]:
    """In a near tie the earlier one wins, so weak coupling comes first."""
    shared: dict[str, Any] = {"stable": options.stable is not False}
    shared |= {"window": options.window} if options.window else {}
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
    yield Candidate("n4sid", shared, seed)


def _try(data: Dataset, candidate: Candidate) -> Fit | None:
    """A candidate that these logs cannot support drops out."""
    kind, options, seed = candidate
    try:
        model, errors = fit(kind, data, check_options(kind, options), seed, lambda *_: None)
    except ValueError:
        return None
    return Fit(with_dead_times(model, data.dead_times), errors)


def _ratios(one: Fit, other: Fit) -> Array:
    """Of both kinds of error, as (folds, 2), on the folds that both were validated on."""
    count = min(len(one.fold_errors), len(other.fold_errors))
    mine, theirs = (np.array(fit.fold_errors[:count]) for fit in (one, other))
    return (mine + 1e-6) / (np.minimum(theirs, 1e6) + 1e-6)


def _mean(ratios: Array) -> float:
    return float(np.exp(np.log(ratios).mean()))


def _ratio(one: Fit, other: Fit) -> float:
    return _mean(_ratios(one, other)[:, 0])


def _needed(rival: Fit, usual: float) -> float:
    return usual if len(rival.fold_errors) > 1 else _TO_BEAT_ON_ONE_FOLD


def _beats(rival: Fit, incumbent: Fit, data: Dataset) -> bool:
    """Clearly, and on every fold. Under feedback, in prediction too."""
    simulation, prediction = _ratios(rival, incumbent).T
    clearly = _mean(simulation) < _needed(rival, _TO_BEAT_LINEAR) and (simulation < 1).all()
    return bool(clearly and not (data.feedback and _mean(prediction) >= 1))


def _plausible(chosen: Fit, rivals: Sequence[Fit], data: Dataset) -> tuple[Model, ...]:
    close = [
        rival
        for rival in rivals
        if rival is not chosen
        and _ratio(rival, chosen) < _PLAUSIBLE
        and not (data.feedback and _mean(_ratios(rival, chosen)[:, 1]) > 1.01)
    ]
    close.sort(key=lambda rival: _ratio(rival, chosen))
    return tuple(rival.model for rival in close[:_MOST_RIVALS])


def _reason(chosen: Fit, incumbent: Fit, baseline: Fit | None, count: int) -> str:
    model = chosen.model
    lead = f"Chose {model.kind} with {model.latent_size} states"
    if chosen is incumbent:
        return f"{lead}: none of {count - 1} other candidates clearly beat it in validation."
    gains = [f"{100 * (1 - _ratio(chosen, incumbent)):.0f} % below that of pem"]
    if baseline and _ratio(chosen, baseline) < 1:
        gains.append(f"{100 * (1 - _ratio(chosen, baseline)):.0f} % below that of N4SID")
    return (
        f"{lead} and seed {model.info['seed']} from {count} candidates: its multi-step "
        f"validation error is {' and '.join(gains)}."
    )
