"""Deep Koopman models, with linear dynamics between a neural encoder and a decoder."""

from dataclasses import replace

import numpy as np

from dmpc_koopman.identify.kinds.koopman.modal import ModalKoopman
from dmpc_koopman.identify.kinds.koopman.paper import PaperKoopman
from dmpc_koopman.identify.kinds.koopman.training import Trainer, training_mode
from dmpc_koopman.identify.options import KoopmanOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report, silent
from dmpc_koopman.identify.selection.validation import Fit, Fold, folds
from dmpc_koopman.models.model import Model

_STEPS_PER_WINDOW = 10  # for each window that the logs hold side by side
_FEWEST_STEPS, _MOST_STEPS = 500, 2000
_TRIAL = 0.3  # of the steps, which is enough to compare kinds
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
    model = trainer.network.model(data)
    return Fit(model.noting(solution="network", best_step=best_step, steps_taken=trainer.taken))


def try_koopman(data: Dataset, fold: Fold, options: KoopmanOptions, seed: int) -> Model:
    """A shorter training, without the fold's hidden blocks."""
    options = replace(options, batch_size=max(options.batch_size // 2, 1))
    with training_mode():
        trainer = _trainer(fold.training, options, seed, silent)
        trainer.anneal(fold.training, int(np.ceil(_TRIAL * _steps(data, options))))
    return trainer.network.model(data)


def _trainer(data: Dataset, options: KoopmanOptions, seed: int, report: Report) -> Trainer:
    rng = np.random.default_rng(seed)
    recipe = PaperKoopman if options.recipe == "paper" else ModalKoopman
    return Trainer(recipe(data, options, rng), options, rng, report)


def _steps(data: Dataset, options: KoopmanOptions) -> int:
    wanted = _STEPS_PER_WINDOW * len(data.starts()) / data.longest(options.window)
    return options.steps or int(np.clip(wanted, _FEWEST_STEPS, _MOST_STEPS))
