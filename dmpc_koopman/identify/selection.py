"""Choosing the kind, size and seed of a model by multi-step validation error."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dmpc_koopman._common import plain
from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.identify.dataset import Dataset
from dmpc_koopman.identify.kinds import fit
from dmpc_koopman.identify.kinds.bilinear import MAX_WEIGHTS, member_weights
from dmpc_koopman.identify.options import BilinearOptions, Options, check_options
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.models.model import Model

_FEWEST_SAMPLES = 120  # below this, validation cannot tell one kind from another
_TO_BEAT_N4SID = 0.9  # error ratios that count as better
_TO_TAKE_OVER = 0.97
_TO_BEAT_ON_ONE_FOLD = 0.8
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


def fit_auto(data: Dataset, options: Options, seed: int, report: Report, workers: Workers) -> Model:
    """Fit every candidate, and keep N4SID unless another is clearly better."""
    candidates = list(_candidates(data, options, seed))
    fitted = []
    report(f"Comparing {len(candidates)} candidates", 0)
    for done, model in enumerate(run_all([partial(_try, data, c) for c in candidates], workers)):
        fitted += [model] if model else []
        report(f"Compared {candidates[done].kind}", (done + 1) / len(candidates))
    *rivals, baseline = fitted

    better = [model for model in rivals if _beats(model, baseline)]
    chosen = better[0] if better else baseline
    for model in better[1:]:
        chosen = model if _ratio(model, chosen) < _needed(model, chosen, _TO_TAKE_OVER) else chosen
    scores = [
        {
            "kind": model.kind,
            "latent_size": model.latent_size,
            "seed": model.info["seed"],
            "error_over_n4sid": plain(_ratio(model, baseline)),
        }
        for model in fitted
    ]
    return chosen.noting(selection=_reason(chosen, baseline, rivals), candidates=scores)


def _candidates(data: Dataset, options: Options, seed: int) -> Iterator[Candidate]:
    """In a near tie the earlier one wins, so weak coupling comes first. The baseline is last."""
    shared = {"stable": options.stable} | ({"window": options.window} if options.window else {})
    if len(data.starts()) >= _FEWEST_SAMPLES:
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


def _try(data: Dataset, candidate: Candidate) -> Model | None:
    """A rival that these logs cannot support drops out. The baseline's failure is the caller's."""
    kind, options, seed = candidate
    try:
        return fit(
            kind, data, check_options(kind, options), seed, lambda text, fraction: None
        ).model
    except ValueError:
        if kind == "n4sid":
            raise
        return None


def _ratios(model: Model, other: Model) -> np.ndarray:
    """Of the errors on the folds that both were validated on."""
    errors = zip(model.info["validation_errors"], other.info["validation_errors"], strict=False)
    return np.array([((a or np.inf) + 1e-6) / ((b or 1e6) + 1e-6) for a, b in errors])


def _ratio(model: Model, other: Model) -> float:
    return float(np.exp(np.log(_ratios(model, other)).mean()))


def _needed(model: Model, other: Model, usual: float) -> float:
    return usual if len(_ratios(model, other)) > 1 else _TO_BEAT_ON_ONE_FOLD


def _beats(model: Model, baseline: Model) -> bool:
    clearly = _ratio(model, baseline) < _needed(model, baseline, _TO_BEAT_N4SID)
    return clearly and bool((_ratios(model, baseline) < 1).all())


def _reason(chosen: Model, baseline: Model, rivals: Sequence[Model]) -> str:
    n4sid = f"N4SID of order {baseline.latent_size}"
    if not rivals:
        return f"Chose {n4sid}: the logs are too short to validate anything more flexible."
    if chosen is baseline:
        return (
            f"Chose {n4sid}: none of {len(rivals)} other candidates clearly beat it in validation."
        )
    return (
        f"Chose {chosen.kind} with {chosen.latent_size} states and seed {chosen.info['seed']} "
        f"from {len(rivals) + 1} candidates: its multi-step validation error is "
        f"{100 * (1 - _ratio(chosen, baseline)):.0f} % below that of {n4sid}."
    )
