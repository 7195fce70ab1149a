"""Tuning a baseline on the study's own cost, so that the MPC has a fair opponent."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from dmpc_koopman._common import Array
from dmpc_koopman.control.conventional.tables import Baseline, Loop
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.control.schedule import Schedule, every_value
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import step_responses
from dmpc_koopman.simulation.batch import BatchPlant
from dmpc_koopman.simulation.ledger import breaches, ledger

_POPULATION, _GENERATIONS, _GENERATIONS_EACH = 64, 10, 5  # the last for each setting
_GAINS = 0.03, 300.0  # in ranges of the input for one of the output
_BANDS = 0.003, 0.5  # of the output's range
_BREACH_PRICE = 20.0  # for passing a hard limit by a whole range, in the spread of tunings' costs


def completed(baseline: Baseline, problem: Problem) -> Baseline:
    """With a loop for every input."""
    loops = {name: baseline.inputs.get(name, Loop(kind="fixed")) for name in problem.inputs}
    return baseline.model_copy(update={"inputs": loops})


def tuned(
    baseline: Baseline, problem: Problem, model: Model, plants: Sequence[BatchPlant]
) -> Baseline:
    """The settings that it lacks, by differential evolution on its mean cost over the plants.

    Args:
        model: Tells the signals' ranges and the effects' signs.
    """
    space = _Space(completed(baseline, problem), problem, model)
    if not space.size:
        return space.baseline(np.empty(0))
    worth: list[float] = []

    def costs(points: Array) -> Array:
        tunings, totals, excesses = [space.baseline(point) for point in points.T], [], []
        for plant in plants:
            runs = plant.run(tunings, problem)
            totals.append([sum(ledger(problem, run).values()) for run in runs])
            excesses.append([space.excess(breaches(problem, run)) for run in runs])
        total = np.nan_to_num(np.mean(totals, axis=0), nan=np.inf, posinf=np.inf)
        if not worth:  # the spread of the first tunings, the unstable ones aside
            first = total[np.isfinite(total)]
            worth.append(float(np.quantile(first, 0.75) - first.min() if len(first) else 0) or 1)
        total = total + _BREACH_PRICE * worth[0] * np.mean(excesses, axis=0)
        return np.where(np.isfinite(total), total, 1e100)

    with np.errstate(all="ignore"):  # many tunings are unstable
        best = differential_evolution(
            costs,
            [(0, 1)] * space.size,
            init=qmc.Sobol(space.size, seed=0).random(_POPULATION),
            maxiter=_GENERATIONS + _GENERATIONS_EACH * space.size,
            tol=1e-3,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
    return space.baseline(best.x)


class _Space:
    """Maps points of the unit cube to tunings."""

    def __init__(self, baseline: Baseline, problem: Problem, model: Model) -> None:
        self._baseline, self._problem, self._model = baseline, problem, model
        loops = [loop for inner in baseline.inputs.values() for loop in inner.chain()]
        self.size = sum(len(loop.missing()) for loop in loops)
        responses = step_responses(model).response.value
        peaks = np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], 0)[0]
        self._signs = np.where(peaks < 0, -1, 1)
        self._ranges: dict[str, list[float]] = {}
        for names, scaler in (
            (model.inputs, model.input_scaler),
            (model.outputs, model.output_scaler),
        ):
            logged = np.isfinite(scaler.high - scaler.low)
            ends = np.where(
                logged, [scaler.low, scaler.high], scaler.mean + np.outer([-2, 2], scaler.scale)
            )
            self._ranges |= dict(zip(names, ends.T.tolist(), strict=True))

    def baseline(self, point: Array) -> Baseline:
        shares, loops = iter(point.tolist()), {}
        for name, loop in self._baseline.inputs.items():
            spec, logged = self._problem.inputs[name], self._ranges[name]
            limits = np.where(np.isfinite(spec.widest), spec.widest, logged).tolist()
            loops[name] = self._loop(loop, name, 1, limits, shares)
        return self._baseline.model_copy(update={"inputs": loops})

    def excess(self, breached: dict[str, float]) -> float:
        return sum(amount / np.ptp(self._ranges[name]) for name, amount in breached.items())

    def _loop(
        self, loop: Loop, moved: str, inner_sign: int, limits: list[float], shares: Iterator[float]
    ) -> Loop:
        """``limits`` are of what the loop sets, and ``inner_sign`` the input's effect on that."""
        low, high = (
            given if given is not None else end
            for given, end in zip((loop.min, loop.max), limits, strict=True)
        )
        share = {key: next(shares) for key in loop.missing()}
        if loop.kind == "fixed":
            return loop.model_copy(update={key: low + s * (high - low) for key, s in share.items()})
        control, span = self._problem.control, float(np.ptp(self._ranges[loop.output]))
        sign = int(
            self._signs[self._model.outputs.index(loop.output), self._model.inputs.index(moved)]
        )
        rules = {
            "setpoint": lambda s: self._setpoint(loop.output, span, s),
            "gain": lambda s: sign * inner_sign * (high - low) / span * _between(*_GAINS, s),
            "integral_time": lambda s: control.sample_time * _between(1, 30 * control.horizon, s),
            "band": lambda s: span * _between(*_BANDS, s),
        }
        settings: dict[str, Any] = {key: rules[key](s) for key, s in share.items()}
        if loop.kind == "on-off":
            raises = sign == inner_sign if loop.raises is None else loop.raises
            settings |= {"raises": raises, "min": low, "max": high}
        if loop.outer:
            ends = self._setpoints(loop)
            outer = self._loop(loop.outer, moved, sign, ends, shares)
            settings["outer"] = outer.model_copy(update={"min": ends[0], "max": ends[1]})
        return loop.model_copy(update=settings)

    def _setpoints(self, inner: Loop) -> list[float]:
        """The range in which an outer loop may put this one's setpoint."""
        assert inner.outer is not None
        spec, (low, high) = self._problem.outputs[inner.output], self._ranges[inner.output]
        wide = np.clip([1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low], *spec.widest)
        given = inner.outer.min, inner.outer.max
        return [float(end if own is None else own) for own, end in zip(given, wide, strict=True)]

    def _setpoint(self, output: str, span: float, share: float) -> float | Schedule:
        """Beside the study's setpoint or one of its limits, whose schedule it follows.

        Which of them binds is not known, so each gets an equal part of the interval of ``share``.
        """
        spec = self._problem.outputs[output]
        lower, upper = ([tier.limit for tier in spec.tiers(sign)[:1]] for sign in (-1, 1))
        given = [spec.min, *lower, spec.setpoint, *upper, spec.max]
        aims = [aim for aim in given if aim is not None and np.isfinite(every_value(aim)).all()]
        aims = aims or [float(np.mean(self._ranges[output]))]
        index = min(int(share * len(aims)), len(aims) - 1)
        offset = span * (2 * (share * len(aims) - index) - 1) ** 3
        if isinstance(aim := aims[index], Schedule):
            return Schedule(**aim.model_dump() | {"values": np.add(aim.values, offset).tolist()})
        return float(aim + offset)


def _between(low: float, high: float, share: float) -> float:
    return float(low * (high / low) ** share)
