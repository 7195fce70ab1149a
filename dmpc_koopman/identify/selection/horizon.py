"""The errors that an MPC would meet: from one step to a horizon ahead, on held-out blocks.

Arrays of predictions and misses are (origins, steps, outputs), in standardised signals.
"""

from itertools import pairwise

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.identify.preparation.coverage import Rows
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.sampling import start_probabilities
from dmpc_koopman.identify.selection.closed_loop import in_closed_loop
from dmpc_koopman.identify.selection.validation import Fold, rollout
from dmpc_koopman.models.model import Model

HORIZON = 60

_BLOCKS = 10  # of each fold's hidden rows, whose spread gives the standard error
_ORIGINS = 300
_RUN_IN = 250  # samples that the model follows before an origin; as the longest dead time
_MEMORIES = np.array([1, 4, 20])  # readings over which the offsets average the misses
_STAGES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32)  # steps ahead at which the offsets get new weights


def horizon_errors(model: Model, data: Dataset, fold: Fold, horizon: int) -> Array:
    """The mean squared error in each block of the fold's hidden rows. It is inf if it overflows."""
    origins = _origins(data, fold, horizon)
    rows = origins[:, None] + np.arange(1, horizon + 1)
    inside = (rows < data.stop[origins, None])[..., None]
    rows = rows.clip(max=len(data.y) - 1)
    counted = inside & fold.hidden[rows, None] & np.isfinite(data.y[rows])
    with np.errstate(all="ignore"):
        misses = _misses(model, data, origins, np.where(inside, data.filled[rows], np.nan), counted)
        if data.feedback:
            misses = in_closed_loop(misses, model, data)
        squares = misses[counted] ** 2
    targets = np.broadcast_to(rows[..., None], counted.shape)[counted]
    if not len(targets):
        return np.empty(0)
    edges = np.quantile(targets, np.arange(1, _BLOCKS) / _BLOCKS)
    blocks = np.unique(np.searchsorted(edges, targets), return_inverse=True)[1]
    errors = np.bincount(blocks, squares) / np.bincount(blocks)
    return np.where(errors < 1e100, errors, np.inf)


def _origins(data: Dataset, fold: Fold, horizon: int) -> Rows:
    """Rows before a hidden one, in the order of time, as often as training would draw them."""
    starts = data.starts()
    shares = np.cumsum(start_probabilities(data, horizon) * fold.hidden[starts + 1])
    return starts[np.searchsorted(shares, shares[-1] * (np.arange(_ORIGINS) + 0.5) / _ORIGINS)]


def _misses(model: Model, data: Dataset, origins: Rows, measured: Array, counted: Array) -> Array:
    """Of predictions that start from the past, as an offset-free estimator's do.

    The model follows the inputs up to each origin. Its state then moves towards the one that its
    encoder reads from the latest samples, and its recent misses become offsets. Each model gets
    the weights that suit it best, as if its estimator were tuned. Otherwise a flexible model
    would win by forecasting the loads, which is the estimator's job.
    """
    followed, offsets = _followed(model, data, origins)
    u = data.u.take(origins[:, None] + np.arange(measured.shape[1] + 1), axis=0, mode="clip")
    run_on, afresh = (
        model.decoder(rollout(model, z, u)[:, 1:])
        for z in (followed, _encoded(model, data, origins))
    )
    misses = np.where(np.isnan(measured), 0, afresh - measured)
    offsets = np.broadcast_to(offsets[:, None], (*misses.shape, len(_MEMORIES)))
    corrections = np.concatenate([offsets, (run_on - afresh)[..., None]], axis=-1)
    corrections = np.where(np.isfinite(measured)[..., None], np.nan_to_num(corrections), 0)
    for first, last in pairwise([*_STAGES, None]):
        for i in range(misses.shape[-1]):
            part = np.s_[:, first:last, i]
            known = counted[part] & np.isfinite(misses[part])
            weights = np.linalg.lstsq(corrections[part][known], misses[part][known], rcond=1e-8)[0]
            misses[part] -= corrections[part] @ weights
    return misses


def _followed(model: Model, data: Dataset, origins: Rows) -> tuple[Array, Array]:
    """The state at each origin after a free run, and the averages of that run's misses."""
    starts, first = data.starts(), np.searchsorted(data.stop, data.stop[origins])
    begun = starts[np.searchsorted(starts, np.maximum(origins - _RUN_IN, first))]
    z, u = model.encoder(data.filled[begun]), model.input_scaler.restore(data.u)
    offsets = np.zeros((len(origins), data.y.shape[1], len(_MEMORIES)))
    for age in range((origins - begun).max(), -1, -1):
        rows = np.maximum(origins - age, begun)
        running = (origins - age >= begun)[:, None]
        change = (model.decoder(z) - data.y[rows])[..., None] - offsets
        offsets += np.where(running[..., None] & np.isfinite(change), change / _MEMORIES, 0)
        if age:
            z = np.where(running, model.step(z, u[rows]), z)
    return z, offsets


def _encoded(model: Model, data: Dataset, origins: Rows) -> Array:
    """From the window before each origin, or from one sample where there is no such window."""
    z, length = model.encoder(data.filled[origins]), model.past_length
    if model.window_encoder is not None:
        has_past = np.isin(origins, data.unbroken(length + 1) + length)
        z[has_past] = model.window_encoder(data.pasts(origins[has_past], length))
    return z
