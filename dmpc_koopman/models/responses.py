"""A model's matrix of step responses, with how far the training logs support each one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dmpc_koopman._arrays import Values, as_vector, labelled
from dmpc_koopman._common import Array, suggestion
from dmpc_koopman.models.analysis import resting_state
from dmpc_koopman.models.evidence import Finding, Grade
from dmpc_koopman.models.model import Model, require_inputs
from dmpc_koopman.models.transients import Transients, figures, transients


class Estimate(NamedTuple):
    """The model's own values, and the ends of their 90 % band, which are NaN if there is none."""

    value: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepResponses:
    """Changes of each output for one unit of each input, in physical units and seconds.

    The last two axes of each estimate are the outputs and the inputs.

    Attributes:
        at: The steady inputs from which the steps start.
        time: The first axis of ``response``.
        durations: The time in which each output settles, or clearly runs away.
        settles: False for an output that integrates or is unstable.
        gain: The steady change. Where the output does not settle, its initial slope per second.
        dead_time: Where the tangent at 2 % of the largest response meets zero.
        settling_time: From the step until the response stays within 5 %.
        grades: "good", "fair", "poor", "negligible" or "unknown", by output and input.
        findings: What the logs cannot tell.
    """

    inputs: Sequence[str]
    outputs: Sequence[str]
    at: Array
    time: Array
    durations: Array
    settles: Sequence[bool]
    response: Estimate
    gain: Estimate
    dead_time: Estimate
    settling_time: Estimate
    grades: Sequence[Sequence[Grade]]
    findings: Sequence[Finding]

    def __repr__(self) -> str:
        def band(low: float, high: float) -> str:
            return "" if np.isnan(low) else f" ({low:.4g} to {high:.4g})"

        lines = (
            f"{u} → {y}: gain {self.gain.value[i, j]:.4g}"
            f"{band(self.gain.low[i, j], self.gain.high[i, j])}, {self.grades[i][j]}"
            for i, y in enumerate(self.outputs)
            for j, u in enumerate(self.inputs)
        )
        return "\n".join([*lines, *(finding.text for finding in self.findings)])


def step_responses(model: Model, at: Values | None = None) -> StepResponses:
    """The responses to small steps, with their gains, dead times, settling times and grades.

    A model that was imported, or saved without evidence, has no bands and is graded "unknown".

    Args:
        at: The steady inputs to start from, all in order or some by name. The default is their
            training mean. It matters only to a model that is not linear, whose bands are those
            at the mean, moved with the response.
    """
    require_inputs(model.inputs, "a step response")
    u, step, evidence = _operating_point(model, at), model.sample_time, model.evidence
    least = 0 if evidence is None else int(evidence.time[-1] / step) + 1
    here = local_transients(model, u, least)
    durations = step * here.durations if evidence is None else evidence.durations
    time = step * np.arange(min(int(durations.max() / step) + 1, len(here.response)), dtype=float)
    values = [here.response[: len(time)], *pair_figures(here, step)]
    if evidence is None:
        bands = [np.full((2, *value.shape), np.nan) for value in values]
    else:
        curves = np.apply_along_axis(
            lambda v: np.interp(time, evidence.time, v), 1, evidence.response
        )
        bands = [curves, evidence.gain, evidence.dead_time, evidence.settling_time]
    if evidence is not None and at is not None and not model.is_linear:
        usual = local_transients(model, model.input_scaler.mean, least)
        centres = [usual.response[: len(time)], *pair_figures(usual, step)]
        with np.errstate(invalid="ignore"):
            bands = [
                b + np.nan_to_num(v - c) for b, v, c in zip(bands, values, centres, strict=True)
            ]
        bands[2:] = [np.maximum(band, 0) for band in bands[2:]]
    response, gain, dead_time, settling_time = (
        Estimate(value, *band) for value, band in zip(values, bands, strict=True)
    )
    ungraded: tuple[Grade, ...] = tuple("unknown" for _ in model.inputs)
    return StepResponses(
        inputs=model.inputs,
        outputs=model.outputs,
        at=u,
        time=time,
        durations=durations,
        settles=(here.poles == 0).tolist(),
        response=response,
        gain=gain,
        dead_time=dead_time,
        settling_time=settling_time,
        grades=evidence.grades if evidence else (ungraded,) * len(model.outputs),
        findings=evidence.findings if evidence else (),
    )


def local_transients(model: Model, u: Array, steps: int = 0) -> Transients:
    """Of the model linearised where it rests under ``u``, or else at the outputs' mean."""
    z = None if model.is_linear else resting_state(model, u)
    z = model.encode(model.output_scaler.mean) if z is None else z
    A, B = model.step_jacobians(z, u)
    ranges = model.input_scaler.high - model.input_scaler.low  # they make the inputs comparable
    scale = np.where(np.isfinite(ranges) & (ranges > 0), ranges, model.input_scaler.scale)
    found = transients(A, B * scale, model.decode_jacobian(z)[1], steps)
    return found._replace(response=found.response / scale, steady=found.steady / scale)


def pair_figures(found: Transients, step: float) -> Array:
    """The gains, dead times and settling times, as (3, outputs, inputs)."""
    outputs = zip(found.response.swapaxes(0, 1), found.poles, found.durations, strict=True)
    result = np.stack([figures(r, pole, int(steps), step) for r, pole, steps in outputs], axis=1)
    result[0, found.poles == 0] = found.steady[found.poles == 0]
    result[0, np.isnan(found.steady)] = np.nan
    return result


def _operating_point(model: Model, at: Values | None) -> Array:
    levels = dict(zip(model.inputs, model.input_scaler.mean, strict=True))
    given = [] if at is None else labelled(at)
    if at is None or isinstance(at, Mapping) or 0 < len(given or ()) < len(levels):  # only some
        for name in dict(given or ()).keys() - levels.keys():
            raise ValueError(f"at names {name!r}, which is no input; {suggestion(name, levels)}")
        at = levels | {name: np.squeeze(np.asarray(value)) for name, value in given or ()}
    u = as_vector(at, model.inputs, "at", model.units)
    if not np.isfinite(u).all():
        raise ValueError(f"at must be finite, not {u}")
    return u
