"""What a closed-loop run cost, term by term."""

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.problem.schedule import every_value
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import charges
from dmpc_koopman.problem.terms.base import Breach, Steps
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


def per_hour(problem: Problem, run: Trajectory) -> tuple[float, float]:
    """The whole cost of an hour of such operation, and its part that is real money.

    A demand charge is spread over its billing period, which may be longer than the run.
    """
    steps, hours = _steps(problem, run), len(run.u) * problem.control.sample_time / 3600
    terms = problem.terms
    costs = [t.share(steps[t.signal]) * sum(charges([t], steps).values()) / hours for t in terms]
    return sum(costs), sum(cost for cost, term in zip(costs, terms, strict=True) if term.is_paid)


def partly_billed(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The signals of whose charges ``per_hour`` counts only a part, with that part."""
    steps = _steps(problem, run)
    shares = ((term.signal, term.share(steps[term.signal])) for term in problem.terms)
    return {name: share for name, share in shares if share < 1}


def energy(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The kWh of each input that is a power, and of each other such signal that has a price."""
    values, hours = signal_values(problem, run), problem.control.sample_time / 3600
    return {
        name: float(values[name].sum()) * size * hours
        for name, spec in problem.signals.items()
        if (name in problem.inputs or spec.is_priced) and (size := kilowatts(spec.unit))
    }


def net_energy(problem: Problem, run: Trajectory) -> float:
    """The kWh that were bought, less those that earn revenue. A sum stands for its parts."""
    prices = {name: every_value(spec.price) for name, spec in problem.signals.items()}
    sold = {name for name, values in prices.items() if min(values) < 0 >= max(values)}
    used = energy(problem, run)
    parts = {part for name in used.keys() & problem.derived for part in problem.derived[name].sum}
    return sum(-kwh if name in sold else kwh for name, kwh in used.items() if name not in parts)


def steady_inputs(problem: Problem, run: Trajectory) -> dict[str, float]:
    """The mean of each input over the last tenth of the run."""
    settled = run.u[-max(1, round(_SETTLED_SHARE * len(run.u))) :]
    return dict(zip(problem.inputs, settled.mean(axis=0).tolist(), strict=True))


def breaches(problem: Problem, run: Trajectory) -> list[Breach]:
    """One for each term with a hard limit, even if that was kept."""
    steps = _steps(problem, run)
    return list(filter(None, (term.breach(steps[term.signal]) for term in problem.terms)))


def signal_values(problem: Problem, run: Trajectory) -> dict[str, Array]:
    """Each signal at each step. An output's values are those that the steps lead to."""
    columns = np.hstack([run.u, run.disturbances, run.y[1:]]).T
    return problem.with_derived(dict(zip(problem.named, columns, strict=True)))


def _steps(problem: Problem, run: Trajectory) -> dict[str, Steps]:
    values = signal_values(problem, run)
    steps = problem.steps(values, dict(zip(problem.inputs, run.u_before, strict=True)))
    for name, stuck in zip(problem.inputs, run.stuck.T, strict=True):
        steps[name] = steps[name]._replace(obeys=~stuck)
    for name, paid in (run.paid or {}).items():
        steps[name] = steps[name]._replace(paid=paid)
    return steps
