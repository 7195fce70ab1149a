"""A model's evidence: the grade of each pair, its bands and findings, and its alternatives."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import chain, islice

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.identify.evidence.bands import Bands, linear_bands, stretched
from dmpc_koopman.identify.evidence.findings import (
    about_knowledge,
    about_logs,
    about_model,
    against_the_logs,
)
from dmpc_koopman.identify.kinds.pem import BoxJenkins
from dmpc_koopman.identify.kinds.pem.uncertainty import Posterior
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.models.evidence import GOOD_WIDTH, NEGLIGIBLE, Evidence, Finding, Grade
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import local_transients
from dmpc_koopman.models.transients import Transients

_ALTERNATIVES = 6
_MOST_ENTRIES = 10_000_000  # of the alternatives' matrices together, so that the file stays small
_MOST_INSTANTS = 200
_FAIR_WIDTH = 0.6


def graded(model: Model, fit: BoxJenkins, known: Mapping[str, Known], seed: int) -> Model:
    """The model with its evidence and with plausible alternatives. Both are at the fit's step."""
    random = np.random.default_rng(seed)
    posteriors = [Posterior(*pair) for pair in zip(fit.fitters, fit.outputs, strict=True)]
    evidence = _evidence(model, fit, posteriors, known, random)
    draws = zip(*(p.alternatives(_ALTERNATIVES, random) for p in posteriors), strict=True)
    alternatives = chain(model.alternatives, map(fit.model, draws))
    room = _MOST_ENTRIES // model.latent_size**2
    return replace(model, evidence=evidence, alternatives=tuple(islice(alternatives, room)))


def _evidence(
    model: Model,
    fit: BoxJenkins,
    posteriors: list[Posterior],
    known: Mapping[str, Known],
    random: Generator,
) -> Evidence:
    step, usual, samples = model.sample_time, model.input_scaler.mean, len(fit.data.u)
    linear = local_transients(fit.model(), usual)
    own = local_transients(model, usual, len(linear.response))
    longest = np.where(linear.poles == 0, 2, 1) * linear.durations
    durations = own.durations.clip(linear.durations, longest).clip(max=len(own.response) - 1)
    steps = int(durations.max()) + 1
    supported = linear_bands(model, posteriors, linear, steps, random)
    bands = stretched(supported, linear, own, step)
    if model.kind == "pem":
        bands = bands._replace(gain=_within_known(bands.gain, model, known))

    ranges = model.input_scaler.high - model.input_scaler.low
    grades = _grades(bands, ranges, durations)
    grades[_turns_late(own, samples) & (grades != "negligible")] = "poor"
    low, centre, high = supported.response
    findings = about_logs(fit, known, seen=(np.abs(centre) > high - low).any(axis=0))
    for finding in findings:
        pairs = _pairs_of(finding, model, known)
        grades[pairs] = "unknown"
        if finding.cause != "unmoved":  # only the model's assumed form would narrow the band
            bands = Bands(*(np.where(pairs, np.nan, band) for band in bands))
    uncertain = _grades(supported, ranges, durations) == "poor"
    findings += about_model(model, fit, grades == "poor", uncertain)
    findings += [*about_knowledge(model, known, own), *against_the_logs(fit, known)]

    instants = np.unique(np.linspace(0, steps - 1, _MOST_INSTANTS).round().astype(int))
    instants = np.union1d(instants, np.geomspace(1, steps - 1, _MOST_INSTANTS // 2).astype(int))
    frequency = np.geomspace(1 / samples, 0.5, 60)
    noise = np.column_stack([posterior.noise_spectrum(frequency) for posterior in posteriors])
    return Evidence(
        time=step * instants,
        durations=step * durations,
        response=bands.response[::2, instants],
        gain=bands.gain[::2],
        dead_time=bands.dead_time[::2],
        settling_time=bands.settling_time[::2],
        frequency=frequency / step,
        noise=noise * step * model.output_scaler.scale**2,
        grades=grades.tolist(),
        feedback=[model.inputs[j] for j in fit.feedback],
        findings=findings,
    )


def _within_known(gain: Array, model: Model, known: Mapping[str, Known]) -> Array:
    anything = (-np.inf, np.inf)
    ends = np.array(
        [[facts.gain.get(u, anything) for u in model.inputs] for facts in known.values()]
    )
    return gain.clip(ends[..., 0], ends[..., 1])


def _pairs_of(finding: Finding, model: Model, known: Mapping[str, Known]) -> NDArray[np.bool_]:
    """Those of its inputs, except where they are known to have no effect."""
    possible = [[u not in facts.no_effect for u in model.inputs] for facts in known.values()]
    return np.isin(model.inputs, finding.inputs) & possible


def _turns_late(own: Transients, samples: int) -> NDArray[np.bool_]:
    """The pairs whose response still opposes its gain after a tenth of the logs.

    The sign of such a gain is an extrapolation, whatever its band says.
    """
    against = -np.sign(own.steady) * own.response[samples // 10 :]
    late = against.max(axis=0, initial=0) > GOOD_WIDTH * np.abs(own.response).max(axis=0)
    return late & (own.poles == 0)[:, None]


def _grades(bands: Bands, ranges: Array, durations: Array) -> NDArray[np.object_]:
    """Responses are taken over each input's whole range, so that they compare."""
    grades = np.empty(bands.gain.shape[1:], dtype=object)
    for i, duration in enumerate(durations.astype(int)):
        responses = bands.response[:, : duration + 1, i] * ranges
        largest = np.abs(responses[1]).max()
        for j in range(len(ranges)):
            grades[i, j] = _grade(responses[..., j], bands.gain[:, i, j], largest)
    return grades


def _grade(response: Array, gain: Array, largest: float) -> Grade:
    low, value, high = response
    reach = (high - low) / 2
    width = max(reach[-1], np.sqrt(np.mean(reach**2))) / (np.abs(value).max() + 1e-300)
    sureness = abs(gain[0] + gain[2]) / (gain[2] - gain[0] + 1e-300)  # above 1, 0 is outside
    if width <= GOOD_WIDTH and sureness > 2.5:
        return "good"
    if np.abs([low, high]).max() <= NEGLIGIBLE * largest:
        return "negligible"
    return "fair" if width <= GOOD_WIDTH or (width <= _FAIR_WIDTH and sureness > 1) else "poor"
