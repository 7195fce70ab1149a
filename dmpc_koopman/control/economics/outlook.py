"""What the inputs can do and will cost after the horizon, as far as the study tells."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.problem.derived import Derived
from dmpc_koopman.problem.schedule import at, over_steps
from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import terms_of
from dmpc_koopman.problem.terms.base import Limit, during
from dmpc_koopman.problem.terms.movement import ramping_down
from dmpc_koopman.problem.terms.period_term import Outlook

Ranges = dict[str, Array]  # by signal, the lowest and the highest value at each step


class _View(NamedTuple):
    """A signal that comes to ``weight`` times the one in question, plus ``rest``."""

    signal: str
    weight: float
    rest: Array | float


def outlook(problem: Problem, preview: Preview, name: str, starts: Array) -> Outlook | None:
    """None for a signal that involves an output. ``starts`` begin with the present step.

    For the prices of a sum, its other inputs are taken to be idle.
    """
    if problem.lead(name):
        return None
    specs, step = preview.specs, problem.control.sample_time
    sums = {n: specs[n] for n in problem.derived if not problem.lead(n)}
    ranges = {n: _range(preview, n, starts, step) for n in problem.model_inputs}
    for spec in sums.values():
        ranges |= _narrowed(spec, ranges, starts)

    def price(part: str) -> Array:
        shares = {part: 1.0} | {n: specs[n].sum.get(part, 0.0) for n in problem.derived}
        return np.sum([w * over_steps(specs[n].price, starts, step) for n, w in shares.items()], 0)

    views = [_View(name, 1.0, 0.0)]
    if name in problem.inputs:
        (low, high), base, rate = ranges[name], price(name), specs[name].rate_limit or np.inf
        idle = {n: np.clip(0, *ends) for n, ends in ranges.items()} | {name: 0.0}
        views += [_View(n, s.sum[name], s.value(idle)) for n, s in sums.items() if name in s.sum]
    else:
        spec = sums[name]
        low, high = np.clip(_range_of(spec.sum, ranges), at(spec.min, starts), at(spec.max, starts))
        moved = [price(part) / w for part, w in spec.sum.items() if part in problem.inputs]
        base = np.mean(moved or [0 * starts], axis=0)
        limited = [part for part in spec.sum if getattr(specs[part], "rate_limit", None)]
        slowest = max((np.ptp(ranges[n]) / specs[n].rate_limit for n in limited), default=0)
        rate = np.ptp([low, high]) / slowest if 0 < slowest < np.inf else np.inf

    kinks, rises = [low], [base]  # where the price of a unit rises, and by how much
    for view in views:
        for limit in _priced_limits(view.signal, specs[view.signal], starts, step):
            rise = np.broadcast_to(limit.price * abs(view.weight), starts.shape)
            kinks.append(np.clip((limit.level - view.rest) / view.weight, low, high))
            rises[0] = rises[0] - rise * (limit.sign * view.weight < 0)
            rises.append(rise)
    order = np.argsort(kinks, axis=0, kind="stable")
    edges, rises_in_order = (np.take_along_axis(np.array(v), order, 0) for v in (kinks, rises))
    return Outlook(np.vstack([edges, high]), np.cumsum(rises_in_order, axis=0), rate)


def last_limits(problem: Problem, preview: Preview, now: float) -> dict[str, Array]:
    """For inputs that a total may drive hard: the last values that can ramp to later limits."""
    step, totalled = problem.control.sample_time, [n for n, s in problem.signals.items() if s.total]
    parts = {part for name in totalled for part in problem.parts(name)}
    last = np.array([now + step * (problem.control.horizon - 1)])
    ramping = (name for name, spec in problem.inputs.items() if spec.rate_limit and name in parts)
    return {name: _range(preview, name, last, step)[:, 0] for name in ramping}


def warn_of_unforeseen_peaks(problem: Problem) -> None:
    """The outlook leaves out demand charges, as they tie the later steps to the plan's."""
    control, signals = problem.control, problem.signals
    peaked = {part for name, spec in signals.items() if spec.peak for part in problem.parts(name)}
    for name, spec in signals.items():
        if not (spec.total and spec.total.min) or problem.lead(name):
            continue
        steps = round(spec.total.seconds / control.sample_time)
        if steps > control.horizon and peaked & problem.inputs.keys() & {*problem.parts(name)}:
            warnings.warn(
                f"{problem.role(name)}.{name}.total: what a plan leaves for later may raise "
                f"the peak, which it cannot foresee; use a horizon of {steps} steps",
                stacklevel=4,
            )


def _range(preview: Preview, name: str, starts: Array, step: float) -> Array:
    """The limits at these steps, narrowed to the values that can ramp to the later limits."""
    spec, count = preview.specs[name], len(starts)
    if not (rate := getattr(spec, "rate_limit", None)) or np.isinf(span := np.ptp(spec.widest)):
        return np.array(preview.limits(name, starts))
    low, high = preview.limits(name, starts[0] + step * np.arange(count + span / rate))
    ends = np.array([-ramping_down(-low, rate), ramping_down(high, rate)])[:, :count]
    return np.clip(np.sort(ends, axis=0), low[:count], high[:count])


def _priced_limits(name: str, spec: Signal, starts: Array, step: float) -> Iterator[Limit]:
    for term in terms_of(name, spec):
        given = {key: during(key, v, starts, step, 0) for key, v in term.quantities().items()}
        yield from (limit for limit in term.limits(given) if not limit.is_hard)


def _range_of(weights: dict[str, float], ranges: Ranges) -> Array:
    return np.sum([np.sort(w * ranges[name], axis=0) for name, w in weights.items()], axis=0)


def _narrowed(spec: Derived, ranges: Ranges, starts: Array) -> Ranges:
    """Each part's range, within what the hard limits of the sum leave it."""
    limits, narrowed = np.array([at(spec.min, starts), at(spec.max, starts)]), {}
    for name, weight in spec.sum.items():
        others = {other: -w for other, w in spec.sum.items() if other != name}
        left = np.sort((limits + _range_of(others, ranges)) / weight, axis=0)
        narrowed[name] = np.clip(left, *ranges[name])
    return narrowed
