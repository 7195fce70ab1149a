"""A curved model whose optimum no single QP can find."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.control.economics import line_search, relinearising
from dmpc_koopman.models.network import NetworkBuilder
from dmpc_koopman.problem.terms import charges

PRICE = 1 / np.cosh(1) ** 2


def problem(y=(), **u):
    """y = tanh z earns 1, and z follows u. At this price the best steady input is 1."""
    linear = dk.build_model([[0.7]], [[0.3]], C=[[1.0]], sample_time=1)
    decoder = NetworkBuilder(1)
    decoder.add("tanh", 0)
    study = dk.Study(
        inputs={"u1": {"min": 0, "max": 3, "price": PRICE, "move_cost": 1e-3, **u}},
        outputs={"y1": {"price": -1, **dict(y)}},
        control={"sample_time": 1, "horizon": 20},
    )
    return replace(linear, decoder=decoder.build()), study


def controller(y=(), **u):
    return dk.Controller(*problem(y, **u))


def run(controller, steps=25):
    z, u, rows = 0.0, [0.5], []
    for _ in range(steps):
        u = controller.step([np.tanh(z)], u)
        z = 0.7 * z + 0.3 * u[0]
        rows.append((u[0], np.tanh(z)))
    return np.transpose(rows)


@pytest.mark.parametrize("limits", [{}, {"rate_limit": 0.2}])
@pytest.mark.slow
def test_the_inputs_settle_at_the_optimum_and_do_not_swing(limits):
    u, _ = run(controller(**limits))
    assert u[15:] == pytest.approx(1, abs=0.05)
    assert np.abs(np.diff(u, prepend=0.5)).max() <= limits.get("rate_limit", 3) + 1e-6


def test_a_hard_limit_on_the_output_holds_on_the_nonlinear_model():
    u, y = run(controller(y={"max": 0.5}))
    assert y.max() < 0.502 and u[-1] == pytest.approx(np.arctanh(0.5), abs=0.01)


def test_the_status_says_when_the_iterations_run_out(monkeypatch):
    monkeypatch.setattr(relinearising, "FIRST_ITERATIONS", 1)
    first = controller()
    first.step([0.0], [0.1])
    assert (first.status.outcome, first.status.ok) == ("unconverged", False)
    states = first.mpc.opt_x_num_unscaled["_x", :, 0, -1, "z"]
    expected = first.model.simulate(first.mpc.plan, [0.0])
    np.testing.assert_allclose(np.tanh(np.ravel(states)[:-1]), expected[:, 0], atol=1e-9)


def test_a_restart_keeps_the_damping(tmp_path):
    first, second = controller(), controller()
    u, y = run(first, 6)
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    assert second.mpc.get_state() == first.mpc.get_state()
    assert first.mpc.get_state()["damping"] > 0
    assert second.step(y[-1:], u[-1:]) == pytest.approx(first.step(y[-1:], u[-1:]), abs=1e-7)


@pytest.fixture
def converging(monkeypatch):
    """A step goes on to the optimum, where it would stop at a plan that is good enough."""
    monkeypatch.setattr(line_search, "TRUSTED", 1e-3)
    monkeypatch.setattr(line_search, "SETTLED", 1e-6)
    monkeypatch.setattr(relinearising, "ITERATIONS", 30)


def plans(add):
    """The first plan with a user's own terms, by QPs and then by IPOPT on the model as it is."""
    model, study = problem()
    for solver in ("daqp", "ipopt"):
        mpc = dk.EconomicMPC(dk.OffsetFreeModel(model, study), study, solver)
        add(mpc, mpc.model.u["u1"], mpc.model.aux["y1"])
        mpc.setup()
        mpc.x0, mpc.u0 = np.array([1.0, 0.0]), np.array([1.0])
        mpc.set_initial_guess()
        mpc.make_step(np.array([1.0, 0.0]))
        assert mpc.status.ok
        yield mpc.plan[:, 0]


def bound_the_state(mpc, u, y):
    mpc.bounds["lower", "_x", "z"] = 1.3


OWN_TERMS = {
    "hard": lambda mpc, u, y: mpc.set_nl_cons("supply", -u, ub=-1.5),
    "soft": lambda mpc, u, y: mpc.set_nl_cons("supply", -u, -1.5, True, penalty_term_cons=5),
    "state": bound_the_state,
    "cost": lambda mpc, u, y: mpc.set_objective(mpc.mterm, mpc.lterm + (u - 2) ** 2),
    "maximum": lambda mpc, u, y: mpc.set_objective(mpc.mterm, mpc.lterm + ca.fabs(u - 1.5)),
    "terminal": lambda mpc, u, y: mpc.set_objective(500 * (y - 0.9) ** 2, mpc.lterm),
}


@pytest.mark.parametrize("name", OWN_TERMS)
def test_a_users_own_terms_count_as_they_do_for_ipopt(name, converging):
    plan, exact = plans(OWN_TERMS[name])
    step = -1 if name == "terminal" else 0
    assert abs(exact[step] - 1) > 0.3
    assert plan[step] == pytest.approx(exact[step], rel=0.02)


def test_a_users_constraint_and_bound_hold_with_the_usual_few_iterations():
    assert next(plans(OWN_TERMS["hard"]))[0] == pytest.approx(1.5, abs=1e-6)
    limited = controller(rate_limit=1)
    limited.mpc.bounds["upper", "_u", "u1"] = 0.7
    assert run(limited, 5)[0].max() == pytest.approx(0.7)


@pytest.mark.parametrize(
    "bill",
    [
        {"u": {"total": {"min": 15, "period": 10}}},
        {"u": {"peak": {"cost": 2, "period": 10}}},
        {"y": {"total": {"max": 6.5, "period": 10}}},
        {"y": {"peak": {"cost": 3, "period": 10, "average": 2}}},
    ],
    ids=str,
)
@pytest.mark.slow
def test_a_bill_on_the_nonlinear_model_costs_what_it_does_with_ipopt(bill, converging):
    (model, study), costs = problem(bill.get("y", ()), **bill.get("u", {})), []
    for solver in ("daqp", "ipopt"):
        u, y = run(dk.Controller(model, study, solver=solver), 30)
        steps = study.steps({"u1": u, "y1": y}, {"u1": 0.5})
        costs.append(sum(charges(study.terms, steps).values()))
        assert all(b.amount < 2e-3 for t in study.terms if (b := t.breach(steps[t.signal])))
    assert costs[0] == pytest.approx(costs[1], abs=0.01)
