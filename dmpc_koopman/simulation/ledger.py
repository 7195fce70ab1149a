"""What a closed-loop run cost, component by component."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.problem.schedule import at, every_value, over_steps
from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.units import kilowatts
from dmpc_koopman.simulation.loop import Trajectory

MOVEMENT = "Input movement"
_SETTLED_SHARE = 0.1


def ledger(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The controller's own objective, summed over the run on the true outputs.

    A stuck input is charged its price, but neither its soft limits nor the moves forced on it.
    """
    costs: dict[str, float] = defaultdict(float)
    values, times = _signals(problem, run)
    obeys = dict(zip(problem.inputs, ~run.stuck.T, strict=True))
    for name, paid in _paid(problem, run).items():
        costs[f"{_price_name(problem.signals[name], times[name])} ({name})"] += paid
    for name, spec in problem.signals.items():
        for title, cost in _penalties(spec, values[name], times[name]):
            costs[f"{title} ({name})"] += float(cost.sum(where=obeys.get(name, True)))
    moves = np.diff(run.u, axis=0, prepend=run.u_before[None])
    weights = [spec.move_cost for spec in problem.inputs.values()]
    if any(weights):
        costs[MOVEMENT] = float(np.sum(weights * moves**2, where=~run.stuck))
    return dict(costs)


def step_cost(spec: Signal, value: float, time: float, step: float) -> float:
    """The price and the penalties of one signal for the step that begins at this time."""
    values, times = np.array([value]), np.array([time])
    penalties = sum(cost for _, cost in _penalties(spec, values, times))
    return float((over_steps(spec.price, times, step) * values + penalties)[0])


def priced(problem: Problem, run: Trajectory) -> float:
    """The part of the ledger that is paid at a price, such as energy. The rest is penalties."""
    return sum(_paid(problem, run).values())


def energy(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The kWh of each input that is a power, and of each such output that has a price."""
    values, hours = _signals(problem, run)[0], problem.control.sample_time / 3600
    return {
        name: float(values[name].sum()) * size * hours
        for name, spec in problem.signals.items()
        if (name in problem.inputs or spec.price) and (size := kilowatts(spec.unit))
    }


def net_energy(problem: Problem, run: Trajectory) -> float:
    """The kWh that were bought, less those that earn revenue."""
    prices = {name: every_value(spec.price) for name, spec in problem.signals.items()}
    sold = {name for name, values in prices.items() if min(values) < 0 >= max(values)}
    return sum(-kwh if name in sold else kwh for name, kwh in energy(problem, run).items())


def steady_inputs(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The mean of each input over the last tenth of the run."""
    settled = run.u[-max(1, round(_SETTLED_SHARE * len(run.u))) :]
    return dict(zip(problem.inputs, settled.mean(axis=0).tolist(), strict=True))


def breaches(problem: Problem, run: Trajectory) -> dict[str, float]:
    """How far each output with a hard limit went beyond it. That has no price in the ledger."""
    times = problem.control.sample_time * np.arange(1, len(run.y))
    return {
        name: float(np.max([at(spec.min, times) - y, y - at(spec.max, times)], initial=0))
        for (name, spec), y in zip(problem.outputs.items(), run.y[1:].T, strict=True)
        if spec.quantities().keys() & {"min", "max"}
    }


def _signals(problem: Problem, run: Trajectory) -> tuple[dict[str, Array], dict[str, Array]]:
    """The values that are paid for, and their times. An output's are those after each step."""
    values = dict(zip(problem.signals, np.hstack([run.u, run.y[1:]]).T, strict=True))
    step = problem.control.sample_time
    starts = np.arange(len(run.u), dtype=np.float64) * step
    return values, {name: starts + step * (name in problem.outputs) for name in values}


def _paid(problem: Problem, run: Trajectory) -> dict[str, float]:
    if run.paid is not None:
        return dict(run.paid)
    values, step = _signals(problem, run)[0], problem.control.sample_time
    starts = step * np.arange(len(run.u))
    return {
        name: float(over_steps(spec.price, starts, step) @ values[name])
        for name, spec in problem.signals.items()
        if spec.price
    }


def _price_name(spec: Signal, times: Array) -> str:
    if (at(spec.price, times) <= 0).all():
        return "Revenue"
    return "Energy cost" if kilowatts(spec.unit) else "Running cost"


def _penalties(spec: Signal, values: Array, times: Array) -> Iterator[tuple[str, Array]]:
    """Each tier charges the part of a violation that lies between its limit and the next."""
    if spec.setpoint is not None:
        yield "Tracking", spec.tracking_cost * (values - at(spec.setpoint, times)) ** 2
    for sign in (-1, 1):
        tiers = spec.tiers(sign)
        beyond = [np.maximum(sign * (values - at(tier.limit, times)), 0) for tier in tiers]
        for tier, own, further in zip(tiers, beyond, [*beyond[1:], 0], strict=False):
            yield tier.name, tier.cost * (own - further)
