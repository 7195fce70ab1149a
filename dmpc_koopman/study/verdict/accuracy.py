"""Judging a model that integrates or is unstable, whose free run drifts off however good it is."""

from collections.abc import Sequence

import numpy as np

from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.scoring import Score, score
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import local_transients
from dmpc_koopman.study.run.results import Identified

GOOD_FIT, FAIR_FIT = 80, 60  # per cent


def free_score(model: Model, logs: Sequence[Log]) -> Score:
    """The score of a free run, which may overflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        return score(model, logs)


def fair_horizon(model: Model, horizon: int) -> int:
    """The horizon, cut to the steps in which an unstable output's error doubles."""
    pole = local_transients(model, model.input_scaler.mean).poles.max()
    return int(np.clip(np.log(2) / np.log(pole), 1, horizon)) if pole > 1 else horizon


def score_ahead(horizon_score: Score, steps: int) -> tuple[int, Score]:
    """The steps ahead and their score. They are fewer if the logs are too short for that many."""
    scored = np.flatnonzero(np.isfinite(horizon_score.rmse[:steps]).all(axis=1))
    row = int(scored[-1]) if len(scored) else steps - 1
    errors = horizon_score.mae[row], horizon_score.rmse[row], horizon_score.fit[row]
    return row + 1, Score(horizon_score.outputs, *errors)


def judged_score(identified: Identified, horizon: int) -> tuple[int | None, Score]:
    """The score that is fair to the model, and its steps ahead, which are None for a free run."""
    if not identified.effects.runaways:
        return None, identified.score
    return score_ahead(identified.horizon_score, fair_horizon(identified.model, horizon))


def worst_fit(score: Score) -> tuple[str, float]:
    """The weakest output and its fit. One that never moves counts as fitted."""
    fit = np.where(np.isnan(score.fit), np.where(np.isfinite(score.rmse), 100, -np.inf), score.fit)
    return score.outputs[int(fit.argmin())], float(fit.min())
