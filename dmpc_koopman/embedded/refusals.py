"""What a study may ask for, and the C controller cannot do."""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.estimation.readings import reading_periods
from dmpc_koopman.embedded.arrays import blocks
from dmpc_koopman.models.analysis import spectral_radius
from dmpc_koopman.models.model import Model
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.period_term import PeriodTerm

_MOST_BYTES = 500e6
_MOST_CORNERS = 256
_MOST_GROWTH = 1e3  # of an unstable mode over the horizon; the QP's condition number is its square


def refuse_unsupported(model: Model, study: Problem) -> None:
    control, faults = study.control, {}
    if study.estimator.kind == "mhe":
        faults["estimator.kind"] = 'has no moving horizon estimator; use "kalman"'
    if control.solver == "ipopt" and not model.is_linear:
        faults["control.solver"] = "has no IPOPT; remove the key, and it iterates QPs"
    if control.solver_options:
        faults["control.solver_options"] = "takes none; remove them"
    if control.time_limit:
        faults["control.time_limit"] = "has no clock, and bounds its iterations instead; remove it"
    if (longest := _longest_horizon(model.resample(control.sample_time), study)) < control.horizon:
        faults["control.horizon"] = (
            "predicts in open loop, which rounding spoils on a plant this unstable; "
            f"use at most {longest:.0f} steps"
        )
    periods = reading_periods(model.outputs, model.reading_intervals, study)
    for name, period in zip(model.outputs, periods, strict=True):
        if period > 1:
            faults[f"outputs.{name}.reading_interval"] = (
                "cannot tell a slow sensor's repeats from its readings; "
                f"set it to {control.sample_time:g}, and pass NAN between the readings"
            )
        if name in study.outputs and study.outputs[name].probability:
            faults[f"outputs.{name}.probability"] = "has no back-off; move the limit in instead"
    for name in (name for name, spec in study.disturbances.items() if spec.period):
        faults[f"disturbances.{name}.period"] = "keeps no past readings; give it a forecast instead"
    for term in (term for term in study.terms if isinstance(term, PeriodTerm)):
        key = f"{study.role(term.signal)}.{term.signal}.{term.table}"
        faults[key] = "has no calendar, and keeps nothing through a reset; remove it"
    if faults:
        raise ValueError(". ".join(f"{key}: the C controller {why}" for key, why in faults.items()))


def _longest_horizon(model: Model, study: Problem) -> float:
    radius = max(spectral_radius(model.step_matrices(u)[0]) for u in _extreme_inputs(model, study))
    return float(np.log(_MOST_GROWTH) // np.log(radius)) if radius > 1 else np.inf


def _extreme_inputs(model: Model, study: Problem) -> Array:
    """The usual input and, for a bilinear model, corners of the range that a plan may use."""
    usual = model.input_scaler.mean
    if model.N is None:
        return usual[None]
    box = usual if model.input_box is None else model.input_scaler.restore(model.input_box)
    limits = np.transpose(
        [study.inputs[n].widest if n in study.inputs else (-np.inf, np.inf) for n in model.inputs]
    )
    low, high = np.where(np.isfinite(limits), limits, box)
    is_high = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS, len(usual)))
    return np.vstack([usual, np.where(np.unique(is_high, axis=0), high, low)])


def refuse_too_large(problem: Problem, limits: int) -> None:
    horizon, variables = problem.control.horizon, len(problem.inputs) * (1 + blocks(problem)[-1])
    rows = variables + horizon * limits
    responses = horizon * (len(problem.outputs) + len(problem.derived))
    size = 8 * (rows + responses) * variables + 4 * rows**2
    if size > _MOST_BYTES:
        raise ValueError(
            f"control.horizon: the C controller would need {size / 1e6:,.0f} MB for {horizon} "
            "steps; shorten the horizon, or use a longer sample_time"
        )
