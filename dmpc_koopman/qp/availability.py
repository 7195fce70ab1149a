"""Trying each solver on a small problem with a known answer."""

import casadi as ca

from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.qp.mpc import QPMPC


def try_solver(name: str) -> str | None:
    """Why the solver does not work here, or None if it does."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_rhs("x", x + u)
    model.setup()
    mpc = QPMPC(model, name, n_horizon=1, t_step=1)
    mpc.set_objective(lterm=ca.DM(0), mterm=(x - 3) ** 2)
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -5, 5
    mpc.terminal_bounds["upper", "x"] = 2
    try:
        mpc.setup()
    except ValueError as error:
        return str(error)
    answer = mpc.make_step([0.5]).item()
    return None if abs(answer - 1.5) < 1e-3 else f"it answered {answer:g} for 1.5 ({mpc.status})"
