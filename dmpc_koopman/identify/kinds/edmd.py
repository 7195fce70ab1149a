"""Extended dynamic mode decomposition: least squares on delays and a dictionary.

The state is the latest output, the window of past inputs and outputs, and the dictionary's
functions of the latest output (Korda and Mezić, 2018).
"""

from collections.abc import Sequence
from itertools import product

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.dictionaries import dictionary_of
from dmpc_koopman.identify.options import MAX_LATENT_SIZE, EdmdOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report, silent
from dmpc_koopman.identify.selection.validation import (
    UNUSABLE,
    Fit,
    Fold,
    folds,
    simplest_good,
    validate,
)
from dmpc_koopman.models.analysis import stabilised
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network, NetworkBuilder

_DELAYS = (0, 1, 2, 4, 8)
_RIDGES = (1e-3, 1e-5, 1e-8)


def fit_edmd(data: Dataset, options: EdmdOptions, seed: int, report: Report) -> Fit:
    """Choose the ridge, and the delays unless they are given, on validation data."""
    return _searched(data, data, folds(data), options, seed, report)


def try_edmd(data: Dataset, fold: Fold, options: EdmdOptions, seed: int) -> Model:
    """The same on one fold, and without its hidden blocks."""
    return _searched(data, fold.training, [fold], options, seed, silent).model


def _searched(
    data: Dataset,
    training: Dataset,
    splits: Sequence[Fold],
    options: EdmdOptions,
    seed: int,
    report: Report,
) -> Fit:
    dictionary = dictionary_of(data, options, seed)
    grid = list(product(_DELAYS if options.delays is None else [options.delays], _RIDGES))
    errors = []
    for done, (delays, ridge) in enumerate(grid):
        report(f"EDMD with {delays} delays", done / len(grid))
        fits = [_fit(fold.training, dictionary, delays, ridge, options) for fold in splits]
        errors.append(
            [
                validate(model, fold.validation) if model else UNUSABLE
                for model, fold in zip(fits, splits, strict=True)
            ]
        )
    best = simplest_good(errors, data)
    if (model := _fit(training, dictionary, *grid[best], options)) is None:
        raise ValueError(
            f"edmd needs more unbroken samples than states, and at most {MAX_LATENT_SIZE} states; "
            "log for longer, or lower delays, degree or centres"
        )
    return Fit(model, errors[best])


def _fit(
    data: Dataset, dictionary: Network | None, delays: int, ridge: float, options: EdmdOptions
) -> Model | None:
    m, p = data.u.shape[1], data.y.shape[1]
    rows = data.unbroken(delays + 2) + delays
    lift = _lift(p + delays * (m + p), dictionary)
    n = lift.output_size
    if len(rows) <= n or n > MAX_LATENT_SIZE:
        return None
    now, ones = data.pasts(rows, delays), np.ones((len(rows), 1))
    law = _ridge(
        lift(data.pasts(rows + 1, delays)), np.hstack([lift(now), data.u[rows], ones]), ridge
    )
    likely = _ridge(now, np.hstack([data.filled[rows], ones]), 1e-12)  # the past, given one sample
    return data.model(
        kind="edmd",
        A=stabilised(law[:, :n], 1 - 0.1 / options.window) if options.stable else law[:, :n],
        B=law[:, n:-1],
        drift=law[:, -1],
        encoder=Network.affine(likely[:, :-1], likely[:, -1]).then(lift),
        window_encoder=lift if delays else None,
        decoder=Network.affine(np.eye(p, n)),
        info={"delays": delays, "ridge": ridge},
    )


def _ridge(targets: Array, regressors: Array, ridge: float) -> Array:
    gram = regressors.T @ regressors + ridge * len(targets) * np.eye(regressors.shape[1])
    return np.linalg.solve(gram, regressors.T @ targets).T.astype(float)


def _lift(size: int, dictionary: Network | None) -> Network:
    """A window, followed by the dictionary's functions of its first sample."""
    if dictionary is None:
        return Network.affine(np.eye(size))
    builder = NetworkBuilder(size)
    latest = builder.add("take", 0, index=np.arange(dictionary.input_size))
    builder.add("concat", 0, builder.apply(dictionary, latest))
    return builder.build()
