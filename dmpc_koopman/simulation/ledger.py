"""What a closed-loop run cost, component by component."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.problem import Problem, Signal
from dmpc_koopman.simulation.loop import Trajectory

MOVEMENT = "Input movement"
_POWER_UNITS = {"W", "kW", "MW"}
_SETTLED_SHARE = 0.1


def ledger(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The controller's own objective, summed over the run on the true outputs.

    A stuck input is charged its price, but neither its soft limits nor the moves forced on it.
    """
    costs: dict[str, float] = defaultdict(float)
    values = dict(zip(problem.signals, np.hstack([run.u, run.y[1:]]).T, strict=True))
    obeys = dict(zip(problem.inputs, ~run.stuck.T, strict=True))
    for name, spec in problem.signals.items():
        if spec.price:
            costs[f"{_price_name(spec)} ({name})"] += float(np.sum(spec.price * values[name]))
    for name, spec in problem.signals.items():
        for tier, cost in _tier_costs(spec, values[name]):
            costs[f"{tier} ({name})"] += float(cost.sum(where=obeys.get(name, True)))
    moves = np.diff(run.u, axis=0, prepend=run.u_before[None])
    weights = [spec.move_cost for spec in problem.inputs.values()]
    if any(weights):
        costs[MOVEMENT] = float(np.sum(weights * moves**2, where=~run.stuck))
    return dict(costs)


def steady_inputs(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The mean of each input over the last tenth of the run."""
    settled = run.u[-max(1, round(_SETTLED_SHARE * len(run.u))) :]
    return dict(zip(problem.inputs, settled.mean(axis=0).tolist(), strict=True))


def _price_name(spec: Signal) -> str:
    return "Energy cost" if spec.unit in _POWER_UNITS else "Running cost"


def _tier_costs(spec: Signal, values: Array) -> Iterator[tuple[str, Array]]:
    """Each tier charges the part of a violation that lies between its limit and the next."""
    for sign in (-1, 1):
        tiers = spec.tiers(sign)
        beyond = [np.maximum(sign * (values - tier.limit), 0) for tier in tiers]
        for tier, own, further in zip(tiers, beyond, [*beyond[1:], 0], strict=False):
            yield tier.name, tier.cost * (own - further)
