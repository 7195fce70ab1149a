"""Step tests within a study's limits."""

from collections.abc import Sequence

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.data.design import step_test
from dmpc_koopman.problem.schedule import Schedule
from dmpc_koopman.problem.specification import Problem


def step_plan(
    study: Problem,
    names: Sequence[str],
    duration: float,
    t_step: float,
    hold: float | None,
    seed: int,
) -> Array:
    """Steps that last a quarter of the horizon, unless ``hold`` says. Rate limits make ramps."""
    control = study.control
    hold = hold or max(control.horizon / 4, 1) * control.sample_time
    limits = {name: signal_range(study, name) for name in names}
    plan = step_test(limits, round(duration / t_step), hold / t_step, seed)
    for column, name in zip(plan.T, names, strict=True):
        if rate := getattr(study.named[name], "rate_limit", None):
            most = rate * t_step / control.sample_time
            for k in range(1, len(column)):
                column[k] = np.clip(column[k], column[k - 1] - most, column[k - 1] + most)
    return plan


def signal_range(study: Problem, name: str) -> tuple[float, float]:
    """What an input may always do, or what a disturbance is forecast to."""
    if name in study.inputs:
        return narrowest(study.inputs[name].min, study.inputs[name].max)
    if not isinstance(forecast := study.disturbances[name].forecast, Schedule):
        raise ValueError(
            f"disturbances.{name} needs a forecast that varies, for a step test's range"
        )
    return min(forecast.values), max(forecast.values)


def narrowest(low: float | Schedule, high: float | Schedule) -> tuple[float, float]:
    """The range that is within these limits at all times."""
    return max(_values(low)), min(_values(high))


def _values(limit: float | Schedule) -> Sequence[float]:
    return limit.values if isinstance(limit, Schedule) else [limit]
