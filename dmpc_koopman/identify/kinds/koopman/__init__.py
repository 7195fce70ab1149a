"""Deep Koopman models, with linear dynamics between a neural encoder and a decoder."""

from dataclasses import replace
from math import ceil

import numpy as np

from dmpc_koopman.identify.kinds.koopman.modal import ModalKoopman
from dmpc_koopman.identify.kinds.koopman.paper import PaperKoopman
from dmpc_koopman.identify.kinds.koopman.training import Trainer, training_mode
from dmpc_koopman.identify.options import KoopmanOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report, silent
from dmpc_koopman.identify.selection.validation import Fit, Fold, folds, validate
from dmpc_koopman.models.model import Model

_STEPS_PER_WINDOW = 20  # for each window that the logs hold side by side
_FEWEST_STEPS, _MOST_STEPS = 500, 4000
_TRIAL, _LONGEST_TRIAL = 0.3, 600  # a share of the steps, and a number: enough to compare kinds
_DIVERGED = 100  # an RMS error on the training logs, in standard deviations of the outputs
_SETTLING = 0.4  # steps on all the data, for each step that early stopping chose


def fit_koopman(data: Dataset, options: KoopmanOptions, seed: int, report: Report) -> Fit:
    """Train on all the data, while the learning rate falls to zero.

    With ``patience``, training first runs until held-out blocks stop improving. A short log
    cannot spare those blocks for good, so the best model so far then takes them in.
    """
    steps = _steps(data, options)
    with training_mode():
        trainer = _trainer(data, options, seed, report)
        best_step = steps
        if options.patience:
            best_step = trainer.search(folds(data)[0], steps, options.patience)
            steps = round(_SETTLING * best_step)
        trainer.anneal(data, steps)
    model, windows = trainer.network.model(data), data.spread(options.window, overlap=1)
    if validate(model, data.windows(windows, options.window)).simulation > _DIVERGED:
        raise trainer.diverged()
    return Fit(model.noting(solution="network", best_step=best_step, steps_taken=trainer.taken))


def try_koopman(data: Dataset, fold: Fold, options: KoopmanOptions, seed: int) -> Model:
    """A shorter training, without the fold's hidden blocks."""
    options = replace(options, batch_size=max(options.batch_size // 2, 1))
    with training_mode():
        trainer = _trainer(fold.training, options, seed, silent)
        trainer.anneal(fold.training, min(ceil(_TRIAL * _steps(data, options)), _LONGEST_TRIAL))
    return trainer.network.model(data)


def _trainer(data: Dataset, options: KoopmanOptions, seed: int, report: Report) -> Trainer:
    rng = np.random.default_rng(seed)
    recipe = PaperKoopman if options.recipe == "paper" else ModalKoopman
    return Trainer(recipe(data, options, rng), options, rng, report)


def _steps(data: Dataset, options: KoopmanOptions) -> int:
    wanted = _STEPS_PER_WINDOW * len(data.starts()) / data.longest(options.window)
    return options.steps or int(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS))
