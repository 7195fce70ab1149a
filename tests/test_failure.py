from functools import partial

import numpy as np
import pytest
from problems import integrator

import dmpc_koopman as dk


@pytest.mark.parametrize("solver", ["daqp", "piqp", "osqp", "qpoases", "gurobipy", "ipopt"])
def test_an_infeasible_limit_gives_way_as_little_as_possible(solver, caplog):
    mpc = integrator(partial(dk.QPMPC, solver=solver))
    assert mpc.make_step([8.5]).item() == pytest.approx(-1, abs=1e-4)
    assert mpc.status.outcome == "relaxed"
    assert "up to 2.5" in caplog.text
    states = mpc.data.prediction(("_x", "x")).ravel()
    np.testing.assert_allclose(states[:6], [8.5, 7.5, 6.5, 5.5, 5, 5], atol=1e-3)
    assert mpc.make_step([4.5]).item() == pytest.approx(0.5, abs=1e-4)
    assert mpc.data["success"].ravel().tolist() == [0, 1]


@pytest.mark.parametrize("solver", ["daqp", "osqp", "ipopt"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_without_a_solution_the_previous_plan_goes_on(solver, bad, caplog):
    mpc = integrator(partial(dk.QPMPC, solver=solver))
    mpc.make_step([2.5])
    assert [mpc.make_step([bad]).item() for _ in range(3)] == pytest.approx([1, 0.5, 0], abs=1e-4)
    assert mpc.status.outcome == "fallback"
    assert caplog.text.count("fallback") == 1
    assert mpc.make_step([4.8]).item() == pytest.approx(0.2, abs=1e-4)
    assert mpc.status.ok


def test_a_late_answer_is_not_used():
    mpc = integrator()
    mpc.make_step([3.5])
    mpc.settings.time_limit = 1e-9
    assert mpc.make_step([0]).item() == pytest.approx(0.5)
    assert "time limit" in mpc.status.detail


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        ("daqp", {"iter_limit": 1}),
        ("osqp", {"osqp": {"max_iter": 1}}),
        ("ipopt", {"ipopt.max_iter": 1}),
    ],
)
def test_a_solver_that_fails_at_once_leaves_the_last_input_within_bounds(solver, options):
    mpc = integrator(partial(dk.QPMPC, solver=solver, solver_options=options))
    mpc.u0 = np.array([7.0])
    assert mpc.make_step([0]).item() == 1
    assert mpc.status.outcome == "fallback"


def test_crossed_bounds_are_named():
    mpc = integrator()
    mpc.bounds["lower", "_u", "u"] = 2
    with pytest.raises(ValueError, match=r"lower bound of .*u"):
        mpc.make_step([0])


def test_history_can_be_limited():
    mpc = integrator(partial(dk.QPMPC, history=3))
    for _ in range(10):
        mpc.make_step([0])
    assert mpc.data["_time"].ravel().tolist() == [7, 8, 9]
