"""The plan does not depend on the units that a problem is stated in."""

from dataclasses import replace
from functools import partial

import casadi as ca
import numpy as np
import pytest
from problems import integrator

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.models.scaler import Scaler
from dmpc_koopman.qp.solvers.daqp import DAQP

HORIZON = 12


def factors(seed, count):
    """From 1e-6 to 1e9, or ones for no seed."""
    return (
        np.ones(count) if seed is None else 10 ** np.random.default_rng(seed).uniform(-6, 9, count)
    )


def stated(problem, units, solver="daqp", stand_in=np.inf):
    """A random plant with a moving price, and hard and soft limits. Returns plans and outcomes."""
    random, (sx, su, sg, sf) = (
        np.random.default_rng(problem),
        np.split(factors(units, 8), [3, 5, 7]),
    )
    A, B, x0 = (
        random.normal(size=(3, 3)),
        random.normal(size=(3, 2)),
        random.normal(size=(3, 3)) / 3,
    )
    A *= random.uniform(0.7, 1.02) / np.abs(np.linalg.eigvals(A)).max()
    model = do_mpc.model.Model("discrete")
    x, u = (
        model.set_variable("_x", "x", 3) / ca.DM(sx),
        model.set_variable("_u", "u", 2) / ca.DM(su),
    )
    model.set_variable("_tvp", "price")
    model.set_rhs("x", ca.DM(sx) * (ca.DM(A) @ x + ca.DM(B) @ u))
    model.setup()
    x, u, price = model.x["x"] / ca.DM(sx), model.u["u"] / ca.DM(su), model.tvp["price"]

    mpc = dk.QPMPC(model, solver, n_horizon=HORIZON, t_step=1)
    tracking = (problem % 3 > 0) * sf[0] * ca.sumsqr(x - 0.5)
    mpc.set_objective(lterm=tracking + price * u[0] - 0.3 * sf[0] * x[1], mterm=ca.DM(0))
    mpc.set_rterm(u=(problem % 3 < 2) * 0.1 * sf / su**2)
    mpc.set_nl_cons("supply", sg[0] * (u[0] + u[1]), 1.2 * sg[0])
    mpc.set_nl_cons("soft", sg[1] * (x[0] + u[1]), 0.2 * sg[1], True, 2 * sf[0] / sg[1])
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -su, su
    mpc.bounds["lower", "_x", "x"], mpc.bounds["upper", "_x", "x"] = -stand_in * sx, 4 * sx
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda t: template)
    mpc.setup()
    plans = []
    for state in x0:
        template.master = ca.DM(sf * random.normal(size=HORIZON + 1))
        mpc.make_step(state * sx)
        assert mpc.status.ok, mpc.status
        plans.append(mpc.plan / su)
    return np.array(plans)


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_a_plan_of_qpmpc_is_the_same_in_any_units(seed):
    solver, stand_in = ("daqp", "piqp")[seed % 4 == 3], (np.inf, 1e8)[seed % 2]
    expected = stated(seed, None)
    np.testing.assert_allclose(stated(seed, seed, solver, stand_in), expected, atol=2e-4)


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
@pytest.mark.slow
def test_ipopt_is_checked_too_and_gets_other_units_if_it_fails(seed):
    np.testing.assert_allclose(stated(seed, seed, "ipopt"), stated(seed, None), atol=2e-3)


def test_an_answer_that_ipopt_accepts_too_soon_is_not_called_optimal():
    loose = {f"ipopt.{key}": 1e3 for key in ("tol", "dual_inf_tol", "compl_inf_tol")}
    mpc = integrator(partial(dk.QPMPC, solver="ipopt", solver_options=loose))
    assert abs(mpc.make_step([4.5]).item() - 0.5) > 1e-3
    assert mpc.status.outcome == "unconverged"


def controlled(problem, units, bilinear):
    """The plans of a controller whose inputs, outputs and money have these units."""
    random, (su, sy, sf) = np.random.default_rng(problem), np.split(factors(units, 5), [2, 4])
    A, B = np.diag(random.uniform(0.6, 0.95, 2)), random.uniform(0.05, 0.3, (2, 2))
    plain = dk.build_model(A, B, C=np.eye(2), sample_time=1)
    model = replace(
        plain,
        N=random.normal(0, 0.02, (2, 2, 2)) if bilinear else None,
        input_scaler=Scaler(2 * su, su, 0 * su, 4 * su),
        output_scaler=Scaler(30 * sy, sy, 25 * sy, 35 * sy),
    )
    inputs = {
        name: {"min": 0, "max": 4 * s, "price": price * sf[0] / s, "move_cost": 0.2 * sf[0] / s**2}
        for name, s, price in zip(model.inputs, su, (0.3, 0.5), strict=True)
    }
    inputs["u2"]["rate_limit"] = 0.5 * su[1]
    outputs = {
        "y1": {"soft_min": [{"limit": 31 * sy[0], "cost": 5 * sf[0] / sy[0]}], "max": 34 * sy[0]},
        "y2": {"setpoint": 30.5 * sy[1], "tracking_cost": sf[0] / sy[1] ** 2},
    }
    study = dk.Study(inputs=inputs, outputs=outputs, control={"sample_time": 1, "horizon": HORIZON})
    controller, plans = dk.Controller(model, study), []
    for y in random.normal(30, 0.5, (3, 2)):
        controller.step(y * sy)
        assert controller.status.ok, controller.status
        plans.append(controller.mpc.plan / su)
    return np.array(plans)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.slow
def test_a_plan_of_the_controller_is_the_same_in_any_units(seed):
    bilinear = seed % 3 == 2
    expected = controlled(seed, None, bilinear)
    np.testing.assert_allclose(controlled(seed, seed, bilinear), expected, atol=4e-4)


def test_a_large_stand_in_for_no_limit_does_not_loosen_the_real_ones():
    def limits(mpc, x, u):
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1e9, 1e9

    assert integrator(extra=limits).make_step([4.5]).item() == pytest.approx(0.5, abs=1e-6)


@pytest.mark.parametrize("solver", ["daqp", "piqp", "highs"])
def test_a_price_may_change_its_size_between_steps(solver):
    model = do_mpc.model.Model("discrete")
    u, price = model.set_variable("_u", "u"), model.set_variable("_tvp", "price")
    model.set_rhs("x", 0.5 * model.set_variable("_x", "x") + u)
    model.setup()
    mpc = dk.QPMPC(model, solver, n_horizon=3, t_step=1)
    mpc.set_objective(lterm=price * u, mterm=ca.DM(0))
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda t: template)
    mpc.setup()
    for value in (1e6, -1e-12, 1e-3, -1e9):
        template["_tvp", :, "price"] = value
        assert mpc.make_step([0]).item() == pytest.approx(-np.sign(value), abs=1e-6)


@pytest.mark.parametrize("spoil", [lambda x: 0.9 * x, np.zeros_like, lambda x: x + 9])
def test_a_wrong_answer_that_the_solver_calls_optimal_is_not_used(spoil, monkeypatch):
    solve = DAQP.solve

    def wrong(self, *problem):
        result = solve(self, *problem)
        return result._replace(x=spoil(result.x))

    monkeypatch.setattr(DAQP, "solve", wrong)
    mpc = integrator(partial(dk.QPMPC, solver="daqp"))
    assert [mpc.make_step([x]).item() for x in (0, 4.5)] == pytest.approx([1, 0.5], abs=1e-5)
    assert mpc.status.ok


@pytest.mark.parametrize("solver", ["daqp", "piqp"])
@pytest.mark.parametrize("tracking", [0, 1])
@pytest.mark.slow
def test_states_that_are_near_zero_by_chance_do_not_set_the_scale(solver, tracking):
    def plan(x0):
        model = do_mpc.model.Model("discrete")
        x, u = model.set_variable("_x", "x", 4), model.set_variable("_u", "u")
        A = np.diag([0.7, 0.8, 0.9, 0.95]) + np.diag([0.2, 0.1, 0.05], -1)
        model.set_rhs("x", A @ x + ca.DM([0.3, 0, 0.1, 0]) * u)
        model.setup()
        mpc, y = dk.QPMPC(model, solver, n_horizon=20, t_step=1), model.x["x"][3]
        mpc.set_objective(lterm=0.1 * model.u["u"] - y + tracking * y**2, mterm=ca.DM(0))
        mpc.set_rterm(u=0.1 * tracking)
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -1, 1
        mpc.setup()
        mpc.make_step(x0)
        assert mpc.status.ok, (x0, mpc.status)
        return mpc.plan

    expected, random = plan(np.zeros(4)), np.random.default_rng(0)
    assert np.ptp(expected) > 1
    for exponents in ([-16] * 4, [-9] * 4, [-6, -6, -14, -6], *random.uniform(-30, -6, (3, 4))):
        np.testing.assert_allclose(plan(10.0 ** np.array(exponents)), expected, atol=2e-4)
