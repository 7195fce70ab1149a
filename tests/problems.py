"""Random linear MPC problems, stated the same way for any MPC class."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc

TIGHT = {
    "ipopt.print_level": 0,
    "ipopt.sb": "yes",
    "ipopt.tol": 1e-11,
    "ipopt.bound_relax_factor": 0,
    "print_time": False,
    "record_time": True,
}


@dataclass
class Case:
    seed: int = 0
    symbols: str = "SX"
    continuous: bool = False
    algebraic: bool = False
    scaled: bool = False
    varying: bool = False  # a time-varying parameter inside the matrices
    robust: bool = False
    custom_rterm: bool = False
    linear_cost: bool = False
    soft: str = "free"  # "none", "free", "capped" or "single"
    radius: float = 0.9
    horizon: int = 8

    def model(self):
        random = np.random.default_rng(self.seed)
        A, B = random.normal(size=(3, 3)), random.normal(size=(3, 2))
        A *= self.radius / max(abs(np.linalg.eigvals(A)))
        model = do_mpc.model.Model("continuous" if self.continuous else "discrete", self.symbols)
        x, u = model.set_variable("_x", "x", 3), model.set_variable("_u", "u", 2)
        wave, gain = model.set_variable("_tvp", "wave"), model.set_variable("_p", "gain")
        rhs = ca.DM(A) @ x + gain * (ca.DM(B) @ u) + 0.05 * wave
        if self.varying:
            rhs += 0.05 * wave * x
        if self.algebraic:
            z = model.set_variable("_z", "z")
            model.set_alg("balance", 2 * z - x[0] - u[1] - 0.1)
            rhs += 0.1 * z
        model.set_rhs("x", rhs - x if self.continuous else rhs)
        model.set_expression("total", ca.sum1(x) + gain * u[0])
        model.setup()
        return model

    def mpc(self, build):
        model = self.model()
        mpc = build(model)
        mpc.set_param(n_horizon=self.horizon, t_step=0.5, n_robust=int(self.robust))
        mpc.set_param(store_full_solution=True, nl_cons_single_slack=self.soft == "single")
        mpc.settings.nlpsol_opts = dict(TIGHT)
        x, u, wave = model.x["x"], model.u["u"], model.tvp["wave"]
        tracking = ca.sumsqr(x - 0.3 * wave) * (1 + self.varying * wave**2) + 0.1 * x[0] * u[0]
        lterm = 0.3 * x[0] - 0.2 * u[1] if self.linear_cost else tracking + 0.1 * ca.sumsqr(u)
        mpc.set_objective(lterm=lterm, mterm=2 * ca.sumsqr(x))
        if self.custom_rterm:
            mpc.set_rterm(0.3 * ca.sumsqr(u - mpc.u_prev["u"]))
        else:
            mpc.set_rterm(u=np.array([0.1, 0.4]))
        if self.soft != "none":
            cap = 30.0 if self.soft == "capped" else np.inf
            mpc.set_nl_cons(
                "soft", x[:2] + u, 0.1, True, penalty_term_cons=1.5, maximum_violation=cap
            )
        mpc.set_nl_cons("supply", u[0] + u[1], ub=1.2)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
        mpc.bounds["upper", "_x", "x"] = 20
        mpc.terminal_bounds["lower", "x"] = -20
        if self.scaled:
            mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = np.array([10, 0.5, 2]), 3
        mpc.set_uncertainty_values(gain=np.array([1.0, 0.8] if self.robust else [0.9]))
        template = mpc.get_tvp_template()

        def preview(t):
            for k in range(self.horizon + 1):
                template["_tvp", k, "wave"] = np.sin(t + 0.5 * k)
            return template

        mpc.set_tvp_fun(preview)
        mpc.setup()
        mpc.set_initial_guess()
        return mpc

    def states(self, count=3):
        size = 1.0 if self.radius < 1 else 0.1
        return np.random.default_rng(self.seed).uniform(-size, size, (count, 3))


def integrator(build=dk.QPMPC, rhs=None, lterm=None, integer=False, horizon=6, extra=None):
    """x⁺ = x + u with |u| ≤ 1 and x ≤ 5, drawn towards 10."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u", input_type_integer=integer)
    model.set_rhs("x", rhs(x, u) if rhs else x + u)
    model.setup()
    mpc = build(model)
    mpc.set_param(n_horizon=horizon, t_step=1, store_full_solution=True)
    mpc.set_objective(lterm=lterm(x, u) if lterm else (x - 10) ** 2, mterm=ca.DM(0))
    mpc.set_rterm(u=0.01 if lterm is None else 0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
    mpc.bounds["upper", "_x", "x"] = 5
    if extra:
        extra(mpc, x, u)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def with_gain(build, pole=False, horizon=1):
    """x⁺ = gain · u, or gain · x + u, drawn towards 1. Returns the MPC and the gain's setter."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    gain = model.set_variable("_tvp", "gain")
    model.set_rhs("x", gain * x + u if pole else gain * u)
    model.setup()
    mpc = build(model)
    mpc.set_param(n_horizon=horizon, t_step=1)
    mpc.set_objective(lterm=u**2, mterm=(x - 1) ** 2)
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda t: template)
    mpc.setup()
    return mpc, lambda value: template.__setitem__(("_tvp", slice(None), "gain"), value)
