"""What a closed-loop run cost, term by term."""

import numpy as np

from dmpc_koopman.problem.schedule import every_value
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import charges
from dmpc_koopman.problem.terms.base import Steps
from dmpc_koopman.problem.terms.movement import Movement
from dmpc_koopman.problem.units import kilowatts
from dmpc_koopman.simulation.loop import Trajectory

_SETTLED_SHARE = 0.1


def ledger(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The controller's own objective, summed over the run on the true outputs.

    Payments come first. A stuck input is charged its price, but neither its soft limits nor the
    moves forced on it.
    """
    terms = sorted(problem.terms, key=lambda term: (not term.is_paid, isinstance(term, Movement)))
    return charges(terms, _steps(problem, run))


def priced(problem: Problem, run: Trajectory) -> float:
    """The part of the ledger that is real money, such as energy. The rest is penalties."""
    return sum(charges((t for t in problem.terms if t.is_paid), _steps(problem, run)).values())


def energy(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The kWh of each input that is a power, and of each such output that has a price."""
    steps, hours = _steps(problem, run), problem.control.sample_time / 3600
    return {
        name: float(steps[name].values.sum()) * size * hours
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
    steps = _steps(problem, run)
    found = [(term.signal, term.breach(steps[term.signal])) for term in problem.terms]
    return {name: excess for name, excess in found if excess is not None}


def _steps(problem: Problem, run: Trajectory) -> dict[str, Steps]:
    columns = np.hstack([run.u, run.disturbances, run.y[1:]]).T
    values = dict(zip(problem.named, columns, strict=True))
    steps = problem.steps(values, dict(zip(problem.inputs, run.u_before, strict=True)))
    for name, stuck in zip(problem.inputs, run.stuck.T, strict=True):
        steps[name] = steps[name]._replace(obeys=~stuck)
    for name, paid in (run.paid or {}).items():
        steps[name] = steps[name]._replace(paid=paid)
    return steps
