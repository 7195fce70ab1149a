"""Bands and grades for any model's step responses, from the prediction-error fit of its logs."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.identify.findings import (
    about_knowledge,
    about_logs,
    about_model,
    against_the_logs,
)
from dmpc_koopman.identify.kinds.pem import BoxJenkins
from dmpc_koopman.identify.kinds.pem.uncertainty import Posterior
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.models.evidence import GOOD_WIDTH, NEGLIGIBLE, Evidence, Grade
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import local_transients, pair_figures
from dmpc_koopman.models.transients import Transients, figures

ALTERNATIVES = 6

_DRAWS = 400
_MOST_INSTANTS = 200
_FAIR_WIDTH = 0.6


class _Bands(NamedTuple):
    """The low end, the centre and the high end, then the shapes of ``Evidence``."""

    response: Array
    figures: Array  # gains, dead times and settling times


def graded(model: Model, fit: BoxJenkins, known: Mapping[str, Known], seed: int) -> Model:
    """The model with its evidence and with plausible alternatives. Both are at the fit's step.

    A band reaches from the prediction-error fit to the model's own response, and as far beyond
    both as the data leaves open. So a model that contradicts the logs gets wide bands.
    """
    random, step = np.random.default_rng(seed), model.sample_time
    posteriors = [Posterior(*pair) for pair in zip(fit.fitters, fit.outputs, strict=True)]
    linear = local_transients(fit.model(), model.input_scaler.mean)
    own = local_transients(model, model.input_scaler.mean, len(linear.response))
    durations = np.clip(
        own.durations, linear.durations, (1 + (linear.poles == 0)) * linear.durations
    )
    durations = np.minimum(durations, len(own.response) - 1).astype(int)
    steps = durations.max() + 1
    bands = _bands(model, posteriors, linear, durations, random)
    response = _stretched(bands.response, own.response[:steps])
    gain, dead_time, settling_time = _stretched(bands.figures, pair_figures(own, step)).swapaxes(
        0, 1
    )
    gain[:, (own.poles == 0) != (linear.poles == 0)] = np.nan  # a slope and a level do not compare

    gain[:, np.isnan(own.steady)] = np.nan
    for i, facts in enumerate(known.values() if model.kind == "pem" else ()):
        for name, ends in facts.gain.items():
            gain[:, i, model.inputs.index(name)] = gain[:, i, model.inputs.index(name)].clip(*ends)
    ranges = model.input_scaler.high - model.input_scaler.low
    grades = _grades(own.response[:steps] * ranges, response * ranges, gain, durations)
    supported = _grades(
        bands.response[1] * ranges, bands.response[::2] * ranges, bands.figures[::2, 0], durations
    )
    low, centre, high = bands.response
    grades[_turns_late(own, len(fit.data.u)) & (grades != "negligible")] = "poor"
    seen = (np.abs(centre) > high - low).any(axis=0)
    findings = about_logs(fit, known, seen)
    for finding in findings:
        for j, name in ((model.inputs.index(name), name) for name in finding.inputs):
            rows = [i for i, facts in enumerate(known.values()) if name not in facts.no_effect]
            grades[rows, j] = "unknown"
            if finding.cause != "unmoved":  # only the model's assumed form would narrow the band
                for band in (response, gain, dead_time, settling_time):
                    band[..., rows, j] = np.nan
    findings += about_model(model, fit, poor=grades == "poor", uncertain=supported == "poor")
    findings += [*about_knowledge(model, known, own), *against_the_logs(fit, known)]

    instants = np.unique(np.linspace(0, steps - 1, _MOST_INSTANTS).round().astype(int))
    instants = np.union1d(instants, np.geomspace(1, steps - 1, _MOST_INSTANTS // 2).astype(int))
    frequency = np.geomspace(1 / len(fit.data.u), 0.5, 60)
    noise = np.column_stack([posterior.noise_spectrum(frequency) for posterior in posteriors])
    evidence = Evidence(
        time=step * instants,
        durations=step * durations,
        response=response[:, instants],
        gain=gain,
        dead_time=np.maximum(dead_time, 0),
        settling_time=np.maximum(settling_time, 0),
        frequency=frequency / step,
        noise=noise * step * model.output_scaler.scale**2,
        grades=grades.tolist(),
        feedback=[model.inputs[j] for j in fit.feedback],
        findings=findings,
    )
    draws = zip(*(p.alternatives(ALTERNATIVES, random) for p in posteriors), strict=True)
    linear_rivals = (fit.model(outputs) for outputs in draws)
    return replace(model, evidence=evidence, alternatives=(*model.alternatives, *linear_rivals))


def _bands(
    model: Model,
    posteriors: list[Posterior],
    linear: Transients,
    durations: Array,
    random: Generator,
) -> _Bands:
    steps, (p, m) = int(durations.max()) + 1, linear.response.shape[1:]
    response, found = np.empty((3, steps, p, m)), np.empty((3, 3, p, m))
    units = model.output_scaler.scale[:, None] / model.input_scaler.scale
    for i, j in np.ndindex(p, m):
        pole, duration = float(linear.poles[i]), int(linear.durations[i])
        length = min(max(steps, 3 * duration), duration + 1 if pole else len(linear.response))
        length = max(length, 2)
        draws = units[i, j] * posteriors[i].responses(j, length, _DRAWS, random)
        centre, reach = draws.mean(axis=1), 1.645 * draws.std(axis=1)
        held = np.minimum(np.arange(steps), length - 1)
        response[:, :, i, j] = (centre + np.outer([-1, 0, 1], reach))[:, held]
        each = figures(np.column_stack([centre, draws]), pole, duration, model.sample_time)
        ends = np.quantile(each[:, 1:], [0.05, 0.95], axis=1, method="nearest")
        found[:, :, i, j] = np.fmin(ends[0], each[:, 0]), each[:, 0], np.fmax(ends[1], each[:, 0])
    return _Bands(response, found)


def _stretched(band: Array, own: Array) -> Array:
    low, centre, high = band
    with np.errstate(invalid="ignore"):
        gap = np.nan_to_num(own - centre, posinf=0, neginf=0)
    return np.array([low + np.minimum(gap, 0), high + np.maximum(gap, 0)])


def _turns_late(own: Transients, samples: int) -> NDArray[np.bool_]:
    """The pairs whose response still opposes its gain after a tenth of the logs.

    The sign of such a gain is an extrapolation, whatever its band says.
    """
    against = -np.sign(own.steady) * own.response[samples // 10 :]
    late = against.max(axis=0, initial=0) > GOOD_WIDTH * np.abs(own.response).max(axis=0)
    return late & (own.poles == 0)[:, None]


def _grades(response: Array, band: Array, gain: Array, durations: Array) -> NDArray[np.object_]:
    """The responses and their bands are for each input's whole range, so that they compare."""
    grades = np.empty(gain.shape[1:], dtype=object)
    for i, j in np.ndindex(grades.shape):
        span = slice(durations[i] + 1)
        largest = np.abs(response[span, i]).max()
        grades[i, j] = _grade(response[span, i, j], band[:, span, i, j], gain[:, i, j], largest)
    return grades


def _grade(response: Array, band: Array, gain: Array, largest: float) -> Grade:
    reach = (band[1] - band[0]) / 2
    width = max(reach[-1], np.sqrt(np.mean(reach**2))) / (np.abs(response).max() + 1e-300)
    sureness = abs(gain.sum()) / (gain[1] - gain[0] + 1e-300)  # above 1, the band excludes zero
    if width <= GOOD_WIDTH and sureness > 2.5:
        return "good"
    if np.abs(band).max() <= NEGLIGIBLE * largest:
        return "negligible"
    return "fair" if width <= GOOD_WIDTH or (width <= _FAIR_WIDTH and sureness > 1) else "poor"
