"""Each way to solve the economic MPC, as a function from the state and last input to the next."""

from collections.abc import Callable

import casadi as ca
import cvxpy as cp
import numpy as np

import dmpc_koopman as dk
from benchmarks.common import soft_limits
from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.economics.objective import set_economics

Step = Callable[[Array, Array], Callable[[], Array]]  # takes x and u_prev; returns what is timed
ROUTES = ("stock", "daqp", "piqp", "osqp", "qpoases", "gurobipy", "gurobi", "ipopt", "cvxpy")


def set_up(route: str, model: dk.OffsetFreeModel, study: dk.Study) -> Step:
    if route == "cvxpy":
        return _cvxpy(model, study)
    if route == "stock":
        mpc = do_mpc.controller.MPC(model)
        y_next = ca.vertsplit(model.observation(model.transition(model.x.cat, model.u.cat)))
        set_economics(mpc, study, dict(zip(study.outputs, y_next, strict=True)))
        mpc.settings.supress_ipopt_output()
    else:
        mpc = dk.EconomicMPC(model, study, route)
    mpc.settings.store_lagr_multiplier = True  # do-mpc's default, for every route alike
    mpc.setup()
    mpc.set_initial_guess()

    def step(x: Array, u_prev: Array) -> Callable[[], Array]:
        mpc.u0 = u_prev
        return lambda: mpc.make_step(x)

    return step


def cvxpy_problem(model: dk.OffsetFreeModel, study: dk.Study) -> cp.Problem:
    """Vectorised, with the plan ``u`` and the parameters ``x0`` and ``before``."""
    m, N = model.identified, study.control.horizon
    n, origin = m.latent_size, (np.zeros(m.latent_size), np.zeros(len(m.inputs)))
    (A, B), (y_zero, C) = m.step_jacobians(*origin), m.decode_jacobian(origin[0])
    x0, before = cp.Parameter(model.n_x, "x0"), cp.Parameter(len(m.inputs), "before")
    z, u = cp.Variable((N + 1, n), "z"), cp.Variable((N, len(m.inputs)), "u")
    y = z[1:] @ C.T + np.ones((N, 1)) @ cp.reshape(y_zero + x0[n:], (1, -1), order="C")
    rules = [z[0] == x0[:n], z[1:] == z[:-1] @ A.T + u @ B.T + np.tile(m.step(*origin), (N, 1))]
    cost = 0
    for i, spec in enumerate(study.inputs.values()):
        cost += spec.move_cost * cp.sum_squares(cp.diff(cp.hstack([before[i], u[:, i]])))
    columns = [signals[:, i] for signals in (u, y) for i in range(signals.shape[1])]
    for (name, spec), value in zip(study.signals.items(), columns, strict=True):
        cost += spec.price * cp.sum(value)
        cost += sum(h.price * cp.sum(cp.pos(h.excess(value))) for h in soft_limits(study, name))
        rules += [value >= spec.min] * int(np.isfinite(spec.min))
        rules += [value <= spec.max] * int(np.isfinite(spec.max))
    return cp.Problem(cp.Minimize(cost), rules)


def _cvxpy(model: dk.OffsetFreeModel, study: dk.Study) -> Step:
    """It is compiled once, and solved by Clarabel."""
    problem = cvxpy_problem(model, study)
    x0, before, u = problem.param_dict["x0"], problem.param_dict["before"], problem.var_dict["u"]

    def step(x: Array, u_prev: Array) -> Callable[[], Array]:
        def solve() -> Array:
            x0.value, before.value = x.ravel(), u_prev
            problem.solve(solver=cp.CLARABEL)
            return u.value[0]

        return solve

    return step
