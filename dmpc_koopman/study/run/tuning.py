"""Tuning a baseline on the study's own cost, so that the MPC has a fair opponent."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import differential_evolution
from scipy.stats import qmc

from dmpc_koopman._common import Array
from dmpc_koopman.control.conventional.schema import Baseline, Loop
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.responses import step_responses
from dmpc_koopman.problem.schedule import Schedule, mapped
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.base import Breach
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

    def search() -> tuple[float, Baseline]:
        best = differential_evolution(
            costs,
            [(0, 1)] * space.size,
            init=qmc.Sobol(space.size, seed=0).random(_POPULATION),
            maxiter=_GENERATIONS + _GENERATIONS_EACH * space.size,
            strategy="currenttobest1bin",
            recombination=0.9,
            mutation=(0.4, 0.9),
            tol=1e-3,
            seed=0,
            polish=False,
            vectorized=True,
            updating="deferred",
        )
        return best.fun, space.baseline(best.x)

    with np.errstate(all="ignore"):  # many tunings are unstable
        least, found = search()
        for output, (kept, *others) in space.aims.items():  # which of them binds is not known
            for aim in others:
                space.aim[output] = aim
                if (trial := search())[0] < least:
                    (least, found), kept = trial, aim
            space.aim[output] = kept
    return found


class _Aim(NamedTuple):
    """A setpoint (sign 0), or a lower (−1) or upper (+1) limit."""

    value: float | Schedule
    sign: int

    def early(self, lead: float) -> float | Schedule:
        """With each change made this much sooner, except those that only loosen a limit."""
        if not (isinstance(schedule := self.value, Schedule) and lead):
            return self.value
        own, period = np.array(schedule.times), schedule.period
        plain = Schedule(times=schedule.times, values=schedule.values, period=period)
        times = np.unique(np.append(own, own - lead) % period if period else [own, own - lead])
        now, soon = plain.at(times), plain.at(times + lead)
        values = {-1: np.maximum(now, soon), 0: soon, 1: np.minimum(now, soon)}[self.sign]
        return Schedule(
            **schedule.model_dump() | {"times": times.tolist(), "values": values.tolist()}
        )


class _Space:
    """Maps points of the unit cube to tunings.

    Attributes:
        aims: For each output with a setpoint to tune, what that may lie beside and follow.
        aim: The one that is being tried.
    """

    def __init__(self, baseline: Baseline, problem: Problem, model: Model) -> None:
        self._baseline, self._problem, self._model = baseline, problem, model
        loops = [loop for inner in baseline.inputs.values() for loop in inner.chain()]
        responses = step_responses(model).response.value
        peaks = np.take_along_axis(responses, np.abs(responses).argmax(axis=0)[None], 0)[0]
        effects = np.vstack([np.eye(len(model.inputs)), peaks])
        of_each = problem.with_derived(
            dict(zip([*model.inputs, *model.outputs], effects, strict=True))
        )
        self._signs = {name: np.where(row < 0, -1, 1) for name, row in of_each.items()}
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
        for name, spec in problem.derived.items():
            parts = [np.sort(w * np.array(self._ranges[part])) for part, w in spec.sum.items()]
            self._ranges[name] = np.sum(parts, axis=0).tolist()
        self._spans = {name: float(np.ptp(ends)) for name, ends in self._ranges.items()}
        self.aims = {p.output: self._aims(p.output) for p in loops if "setpoint" in p.missing()}
        self.aim = {output: aims[0] for output, aims in self.aims.items()}
        leads = sum("setpoint" in p.missing() and self._scheduled(p.output) for p in loops)
        self.size = leads + sum(len(loop.missing()) for loop in loops)

    def baseline(self, point: Array) -> Baseline:
        shares, loops = iter(point.tolist()), {}
        for name, loop in self._baseline.inputs.items():
            spec, logged = self._problem.inputs[name], self._ranges[name]
            limits = np.where(np.isfinite(spec.widest), spec.widest, logged).tolist()
            loops[name] = self._loop(loop, name, 1, limits, shares)
        return self._baseline.model_copy(update={"inputs": loops})

    def excess(self, breached: Sequence[Breach]) -> float:
        return sum(breach.share(self._spans) for breach in breached)

    def _loop(
        self, loop: Loop, moved: str, inner_sign: int, limits: list[float], shares: Iterator[float]
    ) -> Loop:
        """``limits`` are of what the loop sets, and ``inner_sign`` the input's effect on that."""
        low, high = (
            given if given is not None else end
            for given, end in zip((loop.min, loop.max), limits, strict=True)
        )
        share = {key: next(shares) for key in loop.missing() if key != "setpoint"}
        if loop.kind == "fixed":
            return loop.model_copy(update={key: low + s * (high - low) for key, s in share.items()})
        control, span = self._problem.control, self._spans[loop.output]
        sign = int(self._signs[loop.output][self._model.inputs.index(moved)])
        rules = {
            "gain": lambda s: sign * inner_sign * (high - low) / span * _between(*_GAINS, s),
            "integral_time": lambda s: control.sample_time * _between(1, 30 * control.horizon, s),
            "band": lambda s: span * _between(*_BANDS, s),
        }
        settings: dict[str, Any] = {key: rules[key](s) for key, s in share.items()}
        if "setpoint" in loop.missing():
            settings["setpoint"] = self._setpoint(loop.output, shares)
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
        spec, (low, high) = self._problem.signals[inner.output], self._ranges[inner.output]
        wide = np.clip([1.5 * low - 0.5 * high, 1.5 * high - 0.5 * low], *spec.widest)
        given = inner.outer.min, inner.outer.max
        return [float(end if own is None else own) for own, end in zip(given, wide, strict=True)]

    def _aims(self, output: str) -> list[_Aim]:
        """The study's setpoint and limits, without constants that another's offsets can reach."""
        spec, (low, high) = self._problem.signals[output], self._ranges[output]
        middle, span = (low + high) / 2, high - low
        wanted = [_Aim(spec.setpoint, 0)] if spec.setpoint is not None else []
        wanted += [_Aim(tier.limit, sign) for sign in (-1, 1) for tier in spec.tiers(sign)[:1]]
        hard = [
            _Aim(limit, sign)
            for limit, sign in ((spec.min, -1), (spec.max, 1))
            if isinstance(limit, Schedule) or abs(limit - middle) < span
        ]
        aims: list[_Aim] = []
        for aim in [*(wanted or [_Aim(middle, 0)]), *hard]:
            constants = [other.value for other in aims if isinstance(other.value, float)]
            if isinstance(aim.value, Schedule) or all(abs(aim.value - c) > span for c in constants):
                aims.append(aim)
        return aims

    def _setpoint(self, output: str, shares: Iterator[float]) -> float | Schedule:
        offset = self._spans[output] * (2 * next(shares) - 1) ** 3
        control, lead = self._problem.control, next(shares) if self._scheduled(output) else 0
        early = self.aim[output].early(control.sample_time * round(lead**2 * control.horizon))
        return mapped(early, lambda values: values + offset)

    def _scheduled(self, output: str) -> bool:
        return any(isinstance(aim.value, Schedule) for aim in self.aims[output])


def _between(low: float, high: float, share: float) -> float:
    return float(low * (high / low) ** share)
