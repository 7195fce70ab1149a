"""Slacks that do-mpc does not offer: with a penalty that varies, and shared by many steps."""

from collections.abc import Callable
from itertools import product
from typing import Any

import casadi as ca
import numpy as np

_SHARED = "shared slacks"


def set_up(mpc: Any, set_up_nl_cons: Callable, symbols: list[Any]) -> ca.Function | None:
    """do-mpc's set-up of ``nl_cons``, with the penalties that vary taken out.

    Args:
        symbols: The model's x, u, z, tvp and p.

    Returns:
        What those penalties come to at one step, as a function of its slacks, tvp and p.
    """
    kind, (_, _, _, tvp, p) = ca.SX if mpc.model.symvar_type == "SX" else ca.MX, symbols
    if mpc._shared_slacks:  # do-mpc makes slacks only for a constraint, so they get an idle one
        steps = 1 if mpc.settings.nl_cons_single_slack else mpc.settings.n_horizon
        idle = kind.zeros(-(-mpc._shared_slacks // steps))
        mpc.set_nl_cons(_SHARED, idle, np.inf, True, penalty_term_cons=0, maximum_violation=0)
    varying = {}
    for slack in mpc.slack_vars_list:
        if isinstance(penalty := slack["penalty"], kind) and ca.symvar(penalty):
            varying[slack["slack_name"]], slack["penalty"] = penalty, 0
    set_up_nl_cons(list(symbols))
    if mpc._shared_slacks:
        own = mpc._eps(1)
        own[_SHARED] = 0
        rows = mpc._nl_cons_fun(*symbols, own.cat * mpc._eps.cat)
        mpc._nl_cons_fun = ca.Function("nl_cons_fun", [*symbols, mpc._eps], [rows])
    for name, penalty in varying.items():
        if ca.depends_on(penalty, ca.vertcat(*(symbol.cat for symbol in symbols[:3]))):
            raise ValueError(f"the penalty of {name!r} may depend only on _tvp and _p")
    cost = sum(ca.sum1(penalty * mpc._eps[name]) for name, penalty in varying.items())
    return ca.Function("penalties", [mpc._eps, tvp, p], [cost]) if varying else None


def varying_cost(mpc: Any, penalties: ca.Function | None) -> Any:
    """Summed over the steps that do-mpc has stated, in the way that it sums its own penalties."""
    if penalties is None:
        return 0
    tree, cost = mpc.scenario_tree, 0
    for k, branches in enumerate(tree["n_branches"]):
        step = 0 if mpc.settings.nl_cons_single_slack else k
        for s, b in product(range(tree["n_scenarios"][k]), range(branches)):
            p = mpc.opt_p["_p", b + tree["branch_offset"][k][s]]
            cost += penalties(mpc.opt_x["_eps", step, s], mpc.opt_p["_tvp", k], p)
    return cost


def shared(mpc: Any) -> Any:
    """The shared slacks as a column, each free to rise from zero. The spare ones stay at zero."""
    if not mpc._shared_slacks:
        return ca.DM(0, 1)
    places = mpc.opt_x.f["_eps", :, 0, _SHARED][: mpc._shared_slacks]
    mpc._ub_opt_x.master[places] = np.inf
    return mpc.opt_x.cat[places]
