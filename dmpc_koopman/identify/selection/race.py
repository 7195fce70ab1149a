"""The rule by which a model is chosen: the simplest within a standard error of the best."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from dmpc_koopman._common import Array
from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.horizon import horizon_errors
from dmpc_koopman.identify.selection.validation import FOLDS, Fold, folds, validate
from dmpc_koopman.identify.window_encoder import with_window_encoder
from dmpc_koopman.models.model import Model

_ENOUGH = 800  # held-out samples, after which no further fold is tried
_HOPELESS = 2  # standard errors behind another candidate, at which one is dropped
_EXACT = 1e-6  # a mean squared error that counts as none


@dataclass(frozen=True, eq=False)
class Candidate:
    """A way to fit a model, and its results on the folds so far.

    Attributes:
        trial: Fits a model without a fold's hidden blocks.
        final: Fits a model to all the data. Only the chosen candidate has to.
        model: The latest trial.
        errors: The logarithm of the mean squared error over the horizon, in each held-out block.
        free_run_errors: The RMS error of free runs on each fold.
    """

    kind: str
    trial: Callable[[Fold], Model]
    final: Callable[[Report], Model]
    model: Model | None = None
    errors: tuple[float, ...] = ()
    free_run_errors: tuple[float, ...] = ()

    def error_ratio(self, other: "Candidate") -> float:
        """Of the RMS errors, as a geometric mean over the blocks on which both were tried."""
        return float(np.exp(self._differences(other).mean() / 2))

    def lag(self, other: "Candidate") -> float:
        """By how many standard errors of their difference this one is behind the other."""
        differences = self._differences(other)
        spread = differences.std() / np.sqrt(max(len(differences) - 1, 1))
        return float(differences.mean() / (spread + 1e-12))

    def _differences(self, other: "Candidate") -> Array:
        return np.array([a - b for a, b in zip(self.errors, other.errors, strict=False)])


def race(
    candidates: Sequence[Candidate],
    data: Dataset,
    horizon: int,
    past: int,
    report: Report,
    workers: Workers,
) -> tuple[list[Candidate], list[Candidate]]:
    """Try the candidates fold by fold, and drop each as soon as it has no hope.

    They are listed from the simplest to the most complex. One that the logs cannot support is left
    out. Returns those that stayed to the end, and those that were dropped.
    """
    running, dropped, held_out = list(candidates), [], 0
    for number, fold in enumerate(folds(data)):
        tasks = [partial(_tried, c, data, fold, horizon, past) for c in running]
        results = []
        for result in run_all(tasks, workers):
            results.append(result)
            done = (number + len(results) / len(tasks)) / FOLDS
            report(f"Validated {running[len(results) - 1].kind}", done)
        tried = [result for result in results if result]
        running = [c for c in tried if max(map(c.lag, tried)) <= _HOPELESS]
        dropped += [c for c in tried if c not in running]
        held_out += int(fold.hidden.sum())
        if len(running) <= 1 or held_out >= _ENOUGH:
            break
    return running, dropped


def simplest_near_best(candidates: Sequence[Candidate]) -> Candidate:
    best = min(candidates, key=lambda candidate: np.mean(candidate.errors))
    return next(candidate for candidate in candidates if candidate.lag(best) <= 1)


def _tried(
    candidate: Candidate, data: Dataset, fold: Fold, horizon: int, past: int
) -> Candidate | None:
    with threadpool_limits(1):
        try:
            model = candidate.trial(fold)
            if past and model.window_encoder is None:
                model = with_window_encoder(model, fold.training, past)
            errors = horizon_errors(model, data, fold, horizon)
        except ValueError:
            return None
    if not (len(errors) and np.isfinite(errors).all()):
        return None
    return replace(
        candidate,
        model=model,
        errors=(*candidate.errors, *np.log(errors + _EXACT)),
        free_run_errors=(*candidate.free_run_errors, validate(model, fold.validation).simulation),
    )
