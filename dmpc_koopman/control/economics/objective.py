"""Giving a list of terms to do-mpc, through its own interface."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca

from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms import by_signal, quantities_of
from dmpc_koopman.problem.terms.base import Given, Term


def set_economics(
    mpc: Any,
    problem: Problem,
    outputs: Mapping[str, Any],
    terms: Sequence[Term] | None = None,
    symbols: Mapping[tuple[str, str], Any] | None = None,
    further_cost: Any = 0,
) -> None:
    """Give any do-mpc MPC the cost and the limits of each step.

    Step k pays for u(k), for its move, and for y(k + 1): no input can change y(0). Each limit
    with a price has a slack.

    Args:
        outputs: The expressions of y(k + 1).
        terms: By default the problem's own.
        symbols: Parameters that stand for their quantities, by signal and key.
    """
    mpc.settings.t_step = problem.control.sample_time
    mpc.settings.n_horizon = problem.control.horizon
    terms = terms or problem.terms
    given = by_signal(symbols or quantities_of(terms))
    values = signal_values(mpc.model, problem, outputs)
    cost = ca.DM(0) + further_cost
    for term in terms:
        value, own = values[term.signal], given[term.signal]
        cost += term.cost(value, own)
        set_limits(mpc, term, value, own)
        if term.move_cost:
            mpc.rterm_factor[term.signal] += term.move_cost
    for name, spec in problem.inputs.items():
        for side, bound in (("lower", spec.min), ("upper", spec.max)):
            if isinstance(bound, float):
                mpc.bounds[side, "_u", name] = bound
    mpc.set_objective(lterm=cost, mterm=ca.DM(0))
    mpc.set_rterm()


def set_limits(mpc: Any, term: Term, value: Any, given: Given) -> None:
    for limit in term.limits(given):
        soft = {} if limit.is_hard else {"soft_constraint": True, "penalty_term_cons": limit.price}
        mpc.set_nl_cons(row_name(term.signal, limit.key), limit.excess(value), ub=0, **soft)


def signal_values(model: Any, problem: Problem, outputs: Mapping[str, Any]) -> dict[str, Any]:
    """Each signal as a step pays for it, in a do-mpc model's symbols."""
    return problem.with_derived({**{n: model.u[n] for n in problem.model_inputs}, **outputs})


def row_name(signal: str, key: str) -> str:
    """What do-mpc calls a limit."""
    return f"{signal} {key}"
