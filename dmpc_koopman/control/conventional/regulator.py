"""Running a baseline's loops. Many tunings of the same loops can run side by side."""

from collections.abc import Mapping, Sequence

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import StepStatus
from dmpc_koopman.control.conventional.schema import Baseline, Loop
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.specification import Problem

_DERIVATIVE_FILTER = 10  # the derivative time over its filter's


class Regulator:
    """Steps as a ``Controller`` does, and keeps to the same limits on inputs and moves.

    A loop holds its last reading while the sensor gives none, or one that is not ``valid``. One on
    a derived signal reads it from the present readings and the inputs that were last applied.

    Args:
        tunings: Complete baselines that differ only in numbers. Signals have a row for each.
        steps, start: How long it is to run, and from what time of the schedules.
    """

    status = StepStatus("optimal")

    def __init__(
        self, tunings: Sequence[Baseline], problem: Problem, steps: int, start: float = 0.0
    ) -> None:
        times = start + problem.control.sample_time * np.arange(steps, dtype=np.float64)
        specs = problem.inputs.values()
        self._loops = [
            _Loop([tuning.inputs[name] for tuning in tunings], problem, times)
            for name in problem.inputs
        ]
        ends = [(s.min, s.max) if s.pinned is None else (s.pinned, s.pinned) for s in specs]
        self._limits = np.array([[at(end, times) for end in pair] for pair in ends]).T
        self._moves = np.array([spec.rate_limit or np.inf for spec in specs])
        self._valid = np.array([spec.valid for spec in problem.outputs.values()]).T
        self._problem = problem
        self._y, self._k = np.full((len(tunings), len(problem.outputs)), np.nan), 0

    def step(self, y: Array, u_prev: Array, disturbances: Array | None = None) -> Array:
        self._y = np.where((self._valid[0] <= y) & (y <= self._valid[1]), y, self._y)
        applied, (lower, upper) = np.atleast_2d(u_prev), self._limits[self._k]
        problem = self._problem
        read = dict(zip([*problem.inputs, *problem.outputs], [*applied.T, *self._y.T], strict=True))
        if problem.derived:
            loads = (
                np.full(len(problem.disturbances), np.nan) if disturbances is None else disturbances
            )
            loads = np.tile(loads, (len(applied), 1)).T
            read = problem.with_derived(read | dict(zip(problem.disturbances, loads, strict=True)))
        wanted = [
            loop.step(self._k, read, *ends)
            for loop, *ends in zip(self._loops, applied.T, lower, upper, strict=True)
        ]
        u = np.clip(np.transpose(wanted), applied - self._moves, applied + self._moves)
        self._k += 1
        return np.clip(u, lower, upper).reshape(np.shape(u_prev))


class _Loop:
    """Windup is prevented by back-calculation from what was really applied."""

    def __init__(self, tunings: Sequence[Loop], problem: Problem, times: Array) -> None:
        def each(key: str) -> Array:
            return np.array([getattr(tuning, key) for tuning in tunings], dtype=float)

        spec = self._spec = tunings[0]
        self._step = problem.control.sample_time
        self._outer = spec.outer and _Loop([t.outer for t in tunings if t.outer], problem, times)
        aims = [tuning.value if spec.kind == "fixed" else tuning.setpoint for tuning in tunings]
        self._aims = np.transpose([at(np.nan if aim is None else aim, times) for aim in aims])
        self._gain, self._band, self._derivative_time = map(
            each, ("gain", "band", "derivative_time")
        )
        self._reset_rate = self._step / each("integral_time")
        self._wanted: Array | None = None

    def step(
        self, k: int, read: Mapping[str, Array], applied: Array, lower: float, upper: float
    ) -> Array:
        if (spec := self._spec).kind == "fixed":
            return self._aims[k]
        y = read[spec.output]
        lower = lower if spec.min is None else max(lower, spec.min)
        upper = upper if spec.max is None else min(upper, spec.max)
        if self._wanted is None:
            self._wanted = self._integral = (
                applied if spec.bias is None else 0 * applied + spec.bias
            )
            self._setpoint, self._before, self._derivative = y, y, 0 * applied
            self._on = applied > (lower + upper) / 2
        # While this loop is at a limit, the outer one is told where the output really is.
        saturated = (spec.kind == "pid") & ~np.isclose(applied, self._wanted, 1e-9, 0)
        if self._outer:
            achieved = np.where(saturated | np.isnan(self._setpoint), y, self._setpoint)
            self._setpoint = self._outer.step(k, read, achieved, -np.inf, np.inf)
        error = np.nan_to_num((self._setpoint if self._outer else self._aims[k]) - y)
        if spec.kind == "on-off":
            demand = error if spec.raises else -error
            self._on = np.where(np.abs(demand) > self._band / 2, demand > 0, self._on)
            return np.where(self._on, upper, lower)
        return np.clip(self._pid(error, y, applied if k else self._wanted), lower, upper)

    def _pid(self, error: Array, y: Array, applied: Array) -> Array:
        assert self._wanted is not None
        unwound = self._integral + np.minimum(self._reset_rate, 1) * (applied - self._wanted)
        integral = np.where(np.isnan(unwound), applied, unwound)  # an outer loop's first reading
        lag = self._derivative_time / _DERIVATIVE_FILTER
        rise, self._before = np.nan_to_num(y - self._before), y
        self._derivative = (lag * self._derivative - self._derivative_time * rise) / (
            lag + self._step
        )
        self._wanted = integral + self._gain * (error + self._derivative)
        self._integral = integral + self._gain * self._reset_rate * error
        return self._wanted
