"""Bilinear Koopman models, as the mean of a few small members.

Members that start from different weights err differently away from the data, and their mean is
again one bilinear model, with block-diagonal matrices.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from dmpc_koopman._common import Array
from dmpc_koopman.identify.kinds.bilinear.training import Member, Parts
from dmpc_koopman.identify.options import BilinearOptions
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.progress import Report, silent
from dmpc_koopman.identify.selection.validation import (
    FOLDS,
    UNUSABLE,
    Errors,
    Fit,
    Fold,
    errors_of,
    folds,
    rollout,
)
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.network import Network, NetworkBuilder

_MOST_WEIGHTS = 2000  # of one member; a step takes their square in time
_RIDGES = 10 ** np.arange(-2, -7.1, -0.5)
_CORRELATED = 25  # samples over which simulation errors are taken to move together


def fit_bilinear(data: Dataset, options: BilinearOptions, seed: int, report: Report) -> Fit:
    """Choose the ridge by cross-validation, then carry each member on to all the data."""
    sizes, box = _member_sizes(data, options), _input_box(data)
    rng, slots = np.random.default_rng(seed), np.arange(max(FOLDS, len(sizes))) % len(sizes)
    members = [Member(data, sizes[slot], box, options, rng) for slot in slots]
    members, ridge, errors = _trained(members, data, folds(data), options, report)

    report("Bilinear model, settling on all the data", 0.85)
    windows = data.windows(data.spread(options.window), options.window)
    costs = np.array([member.fit(windows, ridge, 20, 2e-3) for member in members])
    kept = [np.where(slots == slot, costs, np.inf).argmin() for slot in range(len(sizes))]
    info = {"ridge": ridge, "members": len(kept)}
    model = _mean_model(data, [members[i].parts for i in kept], box).noting(**info)
    return Fit(_with_likeliest_start(model, data, options) if data.feedback else model, errors)


def try_bilinear(data: Dataset, fold: Fold, options: BilinearOptions, seed: int) -> Model:
    """One member, without the fold's hidden blocks. Each fold starts from other weights."""
    size, box = _member_sizes(data, options)[0], _input_box(data)
    rng = np.random.default_rng([seed, int(fold.hidden.argmax())])
    member = Member(data, size, box, options, rng)
    (member,), _, _ = _trained([member], data, [fold], options, silent)
    model = _mean_model(data, [member.parts], box)
    return _with_likeliest_start(model, fold.training, options) if data.feedback else model


def _member_sizes(data: Dataset, options: BilinearOptions) -> list[int]:
    if not data.u.shape[1]:
        raise ValueError("koopman-bilinear needs inputs, and the logs have none; try auto")
    largest = max(8, data.y.shape[1] + 2)
    total = options.latent_size or FOLDS * largest
    count = options.members or -(-total // largest)
    sizes = [len(states) for states in np.array_split(np.arange(total), min(count, total))]
    n = sizes[0]
    weights = (n + 1) * (n * (1 + data.u.shape[1]) + 2 * data.y.shape[1] + options.decoder_size)
    if weights > _MOST_WEIGHTS:
        raise ValueError(
            f"koopman-bilinear would fit {weights} weights at once, and the limit is "
            f"{_MOST_WEIGHTS}; use fewer signals, or another kind"
        )
    return sizes


def _input_box(data: Dataset) -> Array:
    return data.input_scaler.standardise(np.array(data.input_scaler.known_range))


def _trained(
    members: list[Member],
    data: Dataset,
    splits: Sequence[Fold],
    options: BilinearOptions,
    report: Report,
) -> tuple[list[Member], float, list[Errors]]:
    members, ridge, errors = _descend(members, data, splits, options, report)
    if data.feedback:
        return _descend(members, data, splits, options, report, resume=ridge)
    return members, ridge, errors


def _descend(
    members: list[Member],
    data: Dataset,
    splits: Sequence[Fold],
    options: BilinearOptions,
    report: Report,
    resume: float | None = None,
) -> tuple[list[Member], float, list[Errors]]:
    """Lower the ridge step by step, each member on a fold of its own, while validation allows.

    Validation blocks lie between training blocks and correlate with them, so the validation error
    understates overfitting. The descent therefore also ends at the ridge that a unit prior on θ
    calls for: the variance of the errors over the number of independent ones.

    Args:
        resume: The ridge from which to carry on with prediction errors, which feedback does not
            bias. They are too flat a cost to start with.
    """
    training = [
        f.training.windows(f.training.spread(options.window), options.window) for f in splits
    ]
    independent = np.isfinite(data.y).sum() / (1 if resume else _CORRELATED)
    ridges, margin = (_RIDGES[resume >= _RIDGES], 1.002) if resume else (_RIDGES, 1.03)
    chosen, least, misses = (members, ridges[0], [UNUSABLE] * FOLDS), np.inf, 0
    for done, ridge in enumerate(ridges):
        errors = []
        for i, member in enumerate(members):
            if resume:
                member.allow_for_loads(training[i % len(splits)])
            member.fit(training[i % len(splits)], ridge, 10, 1e-3 if resume else 5e-3)
            validation = splits[i % len(splits)].validation
            errors.append(errors_of(member.predict(validation), validation))
        error = float(np.mean([e.prediction if resume else e.simulation for e in errors]))
        fraction = 0.8 if resume else 0.8 * (done + 1) / len(ridges)
        report(f"Bilinear model, validation error {error:.4f}", fraction)
        least, misses = min(least, error), misses + 1
        if error <= margin * least:
            chosen, misses = ([copy(member) for member in members], float(ridge), errors[:FOLDS]), 0
        if misses == 2 or ridge / 2 < least**2 / independent:
            break
    return chosen


def _with_likeliest_start(model: Model, data: Dataset, options: BilinearOptions) -> Model:
    """The model with an encoder that regresses its states on its outputs, over long runs.

    A controlled plant is mostly at rest, so the few starts of the windows teach an encoder little.
    """
    windows = data.windows(data.spread(6 * options.window), 6 * options.window)
    states = rollout(model, model.encoder(windows.y[:, 0]), windows.u)
    settled = np.isfinite(windows.y).sum(axis=-1) > 0
    settled[:, : min(options.window, settled.shape[1]) // 2] = False
    states = states[settled]
    outputs = np.column_stack([model.decoder(states), np.ones(len(states))])
    gram = outputs.T @ outputs + 1e-4 * (len(states) + 1) * np.eye(outputs.shape[1])
    law = np.linalg.solve(gram, outputs.T @ states).T
    return replace(model, encoder=Network.affine(law[:, :-1], law[:, -1]))


def _mean_model(data: Dataset, members: Sequence[Parts], box: Array) -> Model:
    F, E, C, W, V = zip(*members, strict=True)
    laws = [block_diag(*(f[:, a, :-1] for f in F)) for a in range(F[0].shape[1])]
    pushes, start = np.vstack([f[..., -1] for f in F]), np.vstack(E)

    decoder = NetworkBuilder(len(start))
    weight, bias = np.hstack([c[:, :-1] for c in C]), sum(c[:, -1] for c in C)
    direct = decoder.add("linear", 0, weight=weight / len(C), bias=bias / len(C))
    if W[0].size:
        weight, bias = block_diag(*(w[:, :-1] for w in W)), np.hstack([w[:, -1] for w in W])
        hidden = decoder.add("tanh", decoder.add("linear", 0, weight=weight, bias=bias))
        bent = decoder.add("linear", hidden, weight=np.hstack(V) / len(V), bias=np.zeros(len(C[0])))
        decoder.add("add", direct, bent)
    return data.model(
        kind="koopman-bilinear",
        A=laws[0],
        N=np.array(laws[1:]),
        input_box=box,
        B=pushes[:, 1:],
        drift=pushes[:, 0],
        encoder=Network.affine(start[:, :-1], start[:, -1]),
        decoder=decoder.build(),
    )
