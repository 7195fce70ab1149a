"""Extended dynamic mode decomposition: least squares on delays and a dictionary.

The state is the latest output, the window of past inputs and outputs, and the dictionary's
functions of the latest output (Korda and Mezić, 2018).
"""

from itertools import combinations_with_replacement, product

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.options import MAX_LATENT_SIZE, EdmdOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import UNUSABLE, Fit, folds, simplest_good, validate
from dmpc_koopman.models.analysis import stabilised
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network, NetworkBuilder

_DELAYS = (1, 2, 4, 8)
_RIDGES = (1e-3, 1e-5, 1e-8)


def fit_edmd(data: Dataset, options: EdmdOptions, seed: int, report: Report) -> Fit:
    """Choose the ridge, and the delays unless they are given, on validation data."""
    outputs = data.filled[data.starts()]
    if options.dictionary == "rbf":
        dictionary = _gaussians(outputs, options.centres, seed)
    else:
        dictionary = _monomials(outputs, options.degree)
    grid = list(product(_DELAYS if options.delays is None else [options.delays], _RIDGES))
    splits, errors = folds(data), []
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
    if (model := _fit(data, dictionary, *grid[best], options)) is None:
        raise ValueError(
            f"edmd needs more unbroken samples than states, and at most {MAX_LATENT_SIZE} states; "
            "log for longer, or lower delays, degree or centres"
        )
    return Fit(model, errors[best])


def _fit(
    data: Dataset, dictionary: Network, delays: int, ridge: float, options: EdmdOptions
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


def _lift(size: int, dictionary: Network) -> Network:
    """A window, followed by the dictionary's functions of its first sample."""
    builder = NetworkBuilder(size)
    latest = builder.add("take", 0, index=np.arange(dictionary.input_size))
    builder.add("concat", 0, builder.apply(dictionary, latest))
    return builder.build()


def _monomials(outputs: Array, degree: int) -> Network:
    """All products of two to ``degree`` outputs, standardised."""
    builder, terms = NetworkBuilder(outputs.shape[1]), []
    for power in range(2, degree + 1):
        factors = np.array(list(combinations_with_replacement(range(outputs.shape[1]), power)))
        term = builder.add("take", 0, index=factors[:, 0])
        for column in factors.T[1:]:
            term = builder.add("mul", term, builder.add("take", 0, index=column))
        terms.append(term)
    raw = builder.add("concat", *terms)
    values = builder.build()(outputs)
    scale = np.maximum(values.std(axis=0), 1e-6)
    builder.add("scale", raw, weight=1 / scale, bias=-values.mean(axis=0) / scale)
    return builder.build()


def _gaussians(outputs: Array, count: int, seed: int) -> Network:
    """exp(−‖y − c‖² / p) for p outputs, with centres c drawn from the data."""
    centres, p = np.random.default_rng(seed).choice(outputs, count), outputs.shape[1]
    builder = NetworkBuilder(p)
    gaps = builder.add("linear", 0, weight=np.tile(np.eye(p), (count, 1)), bias=-centres.ravel())
    sums = np.kron(np.eye(count), np.full(p, -1 / p))
    squares = builder.add("mul", gaps, gaps)
    builder.add("exp", builder.add("linear", squares, weight=sums, bias=np.zeros(count)))
    return builder.build()
