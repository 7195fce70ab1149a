"""The plants that the logs leave possible, for a study with no plant of equations."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain, zip_longest

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.estimation.horizon_errors import score_horizon
from dmpc_koopman.data.log import Log
from dmpc_koopman.models.evidence import Evidence
from dmpc_koopman.models.model import Model, same_model
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.file.loading import Study

_MOST_ERROR = 2.0  # times the median model's; the best may owe its lead to overfitting
_MOST_SAMPLES = 3000  # of each log, for that comparison


def plausible_models(
    study: Study, models: Mapping[str, Model], logs: Sequence[Log], most: int
) -> dict[str, Model]:
    """The study's models and their alternatives, unless they predict far worse than most."""
    stretch = [log.resample(study.control.sample_time)[:_MOST_SAMPLES] for log in logs]
    distinct: dict[str, Model] = {}
    for name, model in _candidates(models):
        if not any(same_model(model, other) for other in distinct.values()):
            distinct[name] = model
    errors = {name: _errors(study, model, stretch) for name, model in distinct.items()}
    usual = np.quantile(list(errors.values()), 0.5, axis=0, method="lower") + 1e-300
    kept = [name for name, error in errors.items() if np.mean(error / usual) <= _MOST_ERROR]
    return {name: distinct[name] for name in kept[:most]}


def disturbed(model: Model, evidence: Evidence | None, steps: int, seed: Sequence[int]) -> Plant:
    """The model as a plant, with sensor noise and unmeasured disturbances as in the logs.

    The flat floor of each output's noise spectrum is the sensor's, and the rest is the plant's.
    """
    plant = Plant.learned(model)
    if evidence is None:
        return plant
    step, length = model.sample_time, 4 * (steps + 1)  # longer than the run, as it is periodic
    frequency = np.fft.rfftfreq(length, step)
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal((len(model.outputs), length)))
    noise, background = [], []
    for spectrum, draw in zip(evidence.noise.T, white, strict=True):
        heard = np.isfinite(spectrum)
        known, floor = evidence.frequency[heard], spectrum[heard].min()
        excess = np.interp(frequency, known, spectrum[heard] - floor, right=0)
        wander = np.fft.irfft(draw * np.sqrt(excess / step), length)[: steps + 1]
        noise.append(np.sqrt(2 * floor * known[-1]))
        background.append(wander - wander[0])
    return replace(plant, noise=np.array(noise), background=np.transpose(background))


def _candidates(models: Mapping[str, Model]) -> Iterator[tuple[str, Model]]:
    """The models themselves, then their alternatives in turn."""
    yield from models.items()
    others = [
        [(f"{name}, alternative {i + 1}", other) for i, other in enumerate(model.alternatives)]
        for name, model in models.items()
    ]
    yield from filter(None, chain.from_iterable(zip_longest(*others)))


def _errors(study: Study, model: Model, logs: Sequence[Log]) -> Array:
    """Each output's RMSE over the horizon. A model that the estimator cannot follow has none."""
    try:
        with np.errstate(all="ignore"):
            rmse = score_horizon(model, logs, study.control.horizon, study.estimator).rmse
    except ValueError:
        return np.full(len(model.outputs), np.inf)
    scored = ~np.isnan(rmse)
    return np.sqrt(np.sum(rmse**2, axis=0, where=scored) / np.maximum(scored.sum(axis=0), 1))
