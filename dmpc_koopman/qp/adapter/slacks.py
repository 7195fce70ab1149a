"""Slacks that do-mpc does not offer: with a penalty that varies, and with no ``nl_cons``."""

from collections.abc import Callable
from itertools import product
from typing import Any

import casadi as ca
from casadi.tools import entry

_SHARED = "shared slacks"


def set_up(
    mpc: Any, set_up_nl_cons: Callable, symbols: list[Any], further: dict[str, int]
) -> ca.Function | None:
    """do-mpc's set-up of ``nl_cons``, with the penalties that vary taken out.

    Args:
        symbols: The model's x, u, z, tvp and p.
        further: The names and sizes of slacks to add to each step, beside the shared ones.

    Returns:
        What those penalties come to at one step, as a function of its slacks, tvp and p.
    """
    kind, (x, u, z, tvp, p) = ca.SX if mpc.model.symvar_type == "SX" else ca.MX, symbols
    varying = {}
    for slack in mpc.slack_vars_list:
        if isinstance(penalty := slack["penalty"], kind) and ca.symvar(penalty):
            if any(ca.depends_on(penalty, variables.cat) for variables in (x, u, z)):
                name = slack["slack_name"]
                raise ValueError(f"the penalty of {name!r} may depend only on _tvp and _p")
            varying[slack["slack_name"]], slack["penalty"] = penalty, 0
    set_up_nl_cons(list(symbols))
    if mpc._shared_slacks:
        steps = 1 if mpc.settings.nl_cons_single_slack else mpc.settings.n_horizon
        further = {_SHARED: -(-mpc._shared_slacks // steps), **further}
    if further:
        _add(mpc, symbols, further)
    cost = sum(ca.sum1(penalty * mpc._eps[name]) for name, penalty in varying.items())
    return ca.Function("penalties", [mpc._eps, tvp, p], [cost]) if varying else None


def varying_cost(mpc: Any, penalties: ca.Function | None, steps: int) -> Any:
    """Summed over the first steps, in the way that do-mpc sums its own penalties."""
    if penalties is None:
        return 0
    tree, cost = mpc.scenario_tree, 0
    for k, branches in enumerate(tree["n_branches"][:steps]):
        step = 0 if mpc.settings.nl_cons_single_slack else k
        for s, b in product(range(tree["n_scenarios"][k]), range(branches)):
            p = mpc.opt_p["_p", b + tree["branch_offset"][k][s]]
            cost += penalties(mpc.opt_x["_eps", step, s], mpc.opt_p["_tvp", k], p)
    return cost


def shared(mpc: Any) -> list[int]:
    """The positions of the shared slacks in ``opt_x``."""
    if not mpc._shared_slacks:
        return []
    return list(mpc.opt_x.f["_eps", :, 0, _SHARED][: mpc._shared_slacks])


def _add(mpc: Any, symbols: list[Any], sizes: dict[str, int]) -> None:
    """Slacks after do-mpc's own, in no row and at no cost. Their bounds hold them at zero."""
    shapes = {slack["slack_name"]: slack["shape"] for slack in mpc.slack_vars_list} | sizes
    eps = mpc.model.sv.sym_struct([entry(name, shape=shape) for name, shape in shapes.items()])
    own, zeros = eps.cat[: mpc.n_eps, 0], ca.DM.zeros(sum(sizes.values()))
    mpc.epsterm_fun = ca.Function("epsterm", [eps], [mpc.epsterm_fun(own)])
    rows = mpc._nl_cons_fun(*symbols, own)
    mpc._nl_cons_fun = ca.Function("nl_cons_fun", [*symbols, eps], [rows])
    mpc._eps_lb, mpc._eps_ub = (eps(ca.vertcat(b.cat, zeros)) for b in (mpc._eps_lb, mpc._eps_ub))
    mpc._eps, mpc.n_eps = eps, eps.shape[0]
