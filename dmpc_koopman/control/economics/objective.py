"""The economic problem, stated once through do-mpc's own interface."""

from collections.abc import Mapping
from typing import Any

import casadi as ca

from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.specification import Problem


def state_economics(
    mpc: Any,
    problem: Problem,
    outputs: Mapping[str, Any],
    symbols: Mapping[tuple[str, str], Any] | None = None,
    further_cost: Any = 0,
) -> None:
    """Give any do-mpc MPC the problem's cost and limits.

    Step k pays for u(k), for its move, and for y(k + 1): no input can change y(0). Each tier of a
    soft limit has a slack, priced at the cost that it adds.

    Args:
        outputs: The expressions of y(k + 1).
        symbols: Parameters that stand for the problem's numbers, by (signal, quantity).
    """
    mpc.settings.t_step = problem.control.sample_time
    mpc.settings.n_horizon = problem.control.horizon
    cost = ca.DM(0) + further_cost
    for name, spec in problem.signals.items():
        given = {key: (symbols or {}).get((name, key), v) for key, v in spec.quantities().items()}
        value = outputs[name] if name in problem.outputs else mpc.model.u[name]
        cost += _state_signal(mpc, name, spec, value, given)
    for name, spec in problem.inputs.items():
        for side, limit in (("lower", spec.min), ("upper", spec.max)):
            if isinstance(limit, float):
                mpc.bounds[side, "_u", name] = limit
        mpc.rterm_factor[name] = spec.move_cost
    mpc.set_objective(lterm=cost, mterm=ca.DM(0))
    mpc.set_rterm()


def _state_signal(mpc: Any, name: str, spec: Signal, value: Any, given: Mapping[str, Any]) -> Any:
    """Add the signal's constraints, and return its cost."""
    for key, sign in (("min", -1), ("max", 1)):
        if key in given:
            mpc.set_nl_cons(f"{name} {key}", sign * (value - given[key]), ub=0)
    for key, sign, _, slope in spec.hinges():
        excess = sign * (value - given[key])
        mpc.set_nl_cons(f"{name} {key}", excess, 0, soft_constraint=True, penalty_term_cons=slope)
    tracking = spec.tracking_cost * (value - given["setpoint"]) ** 2 if "setpoint" in given else 0
    return given["price"] * value + tracking
