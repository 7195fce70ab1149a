"""What the inputs can do and will cost after the horizon, as far as the study tells."""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.problem.derived import Derived
from dmpc_koopman.problem.schedule import at, over_steps
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.period_term import Outlook

Ranges = dict[str, Array]  # by signal, the lowest and the highest value at each step


def outlook(problem: Problem, preview: Preview, name: str, starts: Array) -> Outlook | None:
    """None for a signal that involves an output. ``starts`` begin with the present step."""
    if problem.lead(name):
        return None
    specs, step = preview.specs, problem.control.sample_time
    sums = {n: specs[n] for n in problem.derived if not problem.lead(n)}
    ranges = {n: np.array(preview.limits(n, starts)) for n in problem.model_inputs}
    for spec in sums.values():
        ranges |= _narrowed(spec, ranges, starts)

    def price(part: str) -> Array:
        shares = {part: 1.0} | {n: specs[n].sum.get(part, 0.0) for n in problem.derived}
        return np.sum([w * over_steps(specs[n].price, starts, step) for n, w in shares.items()], 0)

    if name in problem.inputs:
        low, high = ranges[name]
        return Outlook(low, high, price(name), specs[name].rate_limit or np.inf)
    spec = sums[name]
    low, high = np.clip(_range_of(spec.sum, ranges), at(spec.min, starts), at(spec.max, starts))
    moved = [price(part) / weight for part, weight in spec.sum.items() if part in problem.inputs]
    return Outlook(low, high, np.mean(moved or [0 * starts], axis=0), np.inf)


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
