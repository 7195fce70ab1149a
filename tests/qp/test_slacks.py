"""Slacks with a penalty that varies, and slacks that many steps share."""

from functools import partial

import casadi as ca
import numpy as np
import pytest
from problems import TIGHT, integrator

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.qp.adapter.mpc import Further


def priced(build, symbols, horizon, **settings):
    """A soft limit with a varying penalty, which stock do-mpc gets as a term of its objective."""
    model = do_mpc.model.Model("discrete", symbols)
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "u")
    model.set_variable("_tvp", "price")
    model.set_rhs("x", 0.8 * x + model.set_variable("_p", "gain") * u)
    model.setup()
    x, u, price, gain = model.x["x"], model.u["u"], model.tvp["price"], model.p["gain"]
    mpc, is_stock = build(model), build is do_mpc.controller.MPC
    mpc.set_param(n_horizon=horizon, t_step=1, nlpsol_opts=dict(TIGHT), **settings)
    mpc.set_objective(lterm=(x - 3) ** 2 + u**2, mterm=(x - 3) ** 2)
    mpc.set_rterm(u=0.1)
    mpc.set_nl_cons("soft", x + u, 0.5, True, penalty_term_cons=0 if is_stock else price * gain)
    mpc.set_uncertainty_values(gain=np.array([1.0, 0.6]))
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda t: template(0.6 + 0.5 * np.sin(t + 2 * np.arange(horizon + 1))))
    if not is_stock:
        mpc.setup()
        return mpc
    mpc.prepare_nlp()
    for k in range(horizon):
        step = 0 if mpc.settings.nl_cons_single_slack else k
        for scenario in range(1 + mpc.settings.n_robust):
            slack = mpc.opt_x["_eps", step, scenario if k else 0, "soft"]
            mpc.nlp_obj += mpc.opt_p["_tvp", k, "price"] * mpc.opt_p["_p", scenario] * slack
    mpc.create_nlp()
    return mpc


@pytest.mark.parametrize(
    ("symbols", "horizon", "settings"),
    [
        ("SX", 4, {}),
        ("MX", 4, {"nl_cons_single_slack": True}),
        ("MX", 1, {}),
        ("SX", 3, {"n_robust": 1}),
    ],
)
def test_a_varying_penalty_is_paid_once_at_each_step(symbols, horizon, settings):
    builds = do_mpc.controller.MPC, dk.QPMPC, partial(dk.QPMPC, solver="ipopt")
    moves = []
    for build in builds:
        mpc = priced(build, symbols, horizon, **settings)
        mpc.set_initial_guess()
        moves.append([mpc.make_step(np.array([x])).item() for x in (0.0, 1.0, 0.3)])
    np.testing.assert_allclose(moves[1:], [moves[0]] * 2, atol=1e-5)


def test_a_penalty_may_not_depend_on_a_variable():
    with pytest.raises(ValueError, match="penalty of 'soft' may depend only on _tvp and _p"):
        integrator(extra=lambda m, x, u: m.set_nl_cons("soft", x, 1, True, penalty_term_cons=u))


class WithPeak(dk.QPMPC):
    """Pays 3 for each unit of the largest input, and for each by which the total passes 2."""

    def __init__(self, *arguments, **options):
        super().__init__(*arguments, **options)
        self._shared_slacks = 2

    def _further(self, shared):
        u = ca.vertcat(*self.opt_x_unscaled["_u", :, 0])
        rows = ca.vertcat(u - shared[0], ca.sum1(u) - 2 - 4 * shared[1])
        limits = np.full(rows.numel(), -np.inf), np.zeros(rows.numel())
        return [Further(rows, *limits, 3 * shared[0] + 12 * shared[1])]


@pytest.mark.parametrize("solver", ["daqp", "ipopt"])
@pytest.mark.parametrize("single", [False, True])
def test_shared_slacks_survive_a_change_of_bounds(solver, single):
    build = partial(WithPeak, solver=solver, nl_cons_single_slack=single)
    mpc = integrator(build, lterm=lambda x, u: 4 * ca.fabs(u - 0.7))
    for limit in (1, 0.5):
        mpc.bounds["upper", "_u", "u"] = limit
        mpc.make_step([0])
        np.testing.assert_allclose(mpc.plan, min(limit, 0.7), atol=1e-5)
