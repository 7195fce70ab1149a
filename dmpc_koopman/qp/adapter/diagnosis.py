"""Accepting a do-mpc problem as a convex QP, or naming the term that keeps it from being one."""

from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.adapter.maxima import OTHERWISE
from dmpc_koopman.qp.forms.coefficients import NotQuadratic
from dmpc_koopman.qp.forms.parametric import QP, ParametricQP, is_convex
from dmpc_koopman.qp.forms.terms import Term
from dmpc_koopman.qp.solvers import backend


def convex_qp(mpc: Any, terms: list[Term], p: Array) -> tuple[ParametricQP, QP]:
    """The MPC's terms as a QP, and its coefficients for ``p``, the present values of ``opt_p``."""
    if mpc.integer_u and not backend(mpc.settings.solver).integers:
        raise ValueError(
            f"the inputs {', '.join(mpc.integer_u)} are integer, which {mpc.settings.solver} "
            'cannot do; use solver="gurobipy", "gurobi", "ipopt" or, for a linear cost, "highs"'
        )
    try:
        problem = ParametricQP(terms, mpc.n_opt_x)
    except NotQuadratic:
        raise ValueError(_diagnose(mpc, p)) from None
    if not problem(p).is_finite():  # a template may not be filled in yet
        p = np.ones(mpc.n_opt_p)
    if not is_convex(problem(p).H):
        raise ValueError(_diagnose(mpc, p))
    return problem, problem(p)


def _diagnose(mpc: Any, p: Array) -> str:
    """The fault and its remedy. ``p`` holds values of ``opt_p``, on which convexity may depend."""
    model = mpc.model
    symbols = ca.SX if model.symvar_type == "SX" else ca.MX
    sizes = (model.n_x, model.n_u, model.n_u, model.n_z, model.n_tvp, model.n_p)
    x, u, u_prev, z, tvp, fixed = (symbols.sym("v", size) for size in sizes)
    slacks = {cost.name: symbols.sym("s", cost.n_slacks) for cost in mpc._smooth_costs}
    variables, parameters = ca.vertcat(x, u, u_prev, z, *slacks.values()), ca.vertcat(tvp, fixed)

    def quadratic(f: Any, g: Any) -> ParametricQP:
        return ParametricQP([Term.of(variables, parameters, f, g)], variables.numel())

    for name, expression in _constraints(mpc, x, u, z, tvp, fixed):
        try:
            quadratic(symbols(0), ca.vec(expression))
        except NotQuadratic:
            return f"{name} is not affine in the states and inputs; linearise it, {OTHERWISE}"

    def cost_and_rows(name: str, *arguments: Any) -> tuple[Any, Any]:
        for smooth in mpc._smooth_costs:
            if smooth.name == name:
                return tuple(smooth.function(*arguments, tvp, fixed, slacks[name]))
        return getattr(mpc, f"{name}_fun")(*arguments, tvp, fixed), symbols(0, 1)

    moves = ca.dot(mpc.rterm_factor.cat, (u - u_prev) ** 2), symbols(0, 1)
    costs = {
        "lterm": cost_and_rows("lterm", x, u, z),
        "mterm": cost_and_rows("mterm", x),
        "rterm": cost_and_rows("rterm", x, u, u_prev, z) if mpc.flags["rterm_fun"] else moves,
    }
    given = mpc.opt_p(p)
    values = [
        ca.vertcat(stage, scenario).full().ravel()
        for stage in given["_tvp"]
        for scenario in given["_p"]
    ]
    for name, cost in costs.items():
        try:
            qp = quadratic(*cost)
        except NotQuadratic:
            return (
                f"{name} is not quadratic or piecewise linear; write it with squares, fabs and "
                f"fmax of affine terms, {OTHERWISE}"
            )
        if not all(is_convex(qp(value).H) for value in np.unique(values, axis=0)):
            return f"{name} is not convex; make its weights positive semidefinite, {OTHERWISE}"
    return (
        "a term added to nlp_obj or nlp_cons is not convex and quadratic (fabs and fmax get "
        f"slacks only in lterm, mterm and rterm); change it, {OTHERWISE}"
    )


def _constraints(mpc: Any, x: Any, u: Any, z: Any, tvp: Any, p: Any) -> Iterator[tuple[str, Any]]:
    model = mpc.model
    for title, layout, values in (
        ("the right-hand side of", model._x, model._rhs_fun(x, u, z, tvp, p, 0)),
        ("the algebraic equation", model._alg, model._alg_fun(x, u, z, tvp, p, 0)),
        ("the constraint", mpc._nl_cons, mpc._nl_cons_fun(x, u, z, tvp, p, 0)),
    ):
        for name in layout.keys():  # noqa: SIM118  (not a dict)
            if rows := layout.f[name]:
                yield f"{title} {name!r}", values[rows]
