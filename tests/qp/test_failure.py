import re
from functools import partial

import numpy as np
import pytest
from problems import Case, integrator

import dmpc_koopman as dk
from dmpc_koopman.qp.routes.quadratic import QPRoute
from dmpc_koopman.qp.solvers.base import Result
from dmpc_koopman.qp.solvers.daqp import DAQP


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


@pytest.mark.parametrize("solver", ["daqp", "qpoases"])
def test_the_time_limit_stops_the_solver_itself(solver):
    mpc = Case(horizon=60).mpc(partial(dk.QPMPC, solver=solver, time_limit=1e-9, form="condensed"))
    attempt = mpc._route.solve(mpc._parameters([3, -3, 3]))
    assert (attempt.solution, attempt.message) == (None, "time limit")


def test_qpoases_finishes_under_a_generous_time_limit():
    timed, free = (
        Case(horizon=20).mpc(partial(dk.QPMPC, solver="qpoases", time_limit=t)) for t in (100, None)
    )
    assert timed.make_step([3, -3, 3]) == pytest.approx(free.make_step([3, -3, 3]))
    assert timed.status.ok


FAILING = [
    ("daqp", {"iter_limit": 1}),
    ("piqp", {"piqp": {"max_iter": 1}}),
    ("osqp", {"osqp": {"max_iter": 1}}),
]


@pytest.fixture
def no_second_solver(monkeypatch):
    monkeypatch.setattr(QPRoute, "_stand_by", lambda self: None)


@pytest.mark.parametrize(("solver", "options"), FAILING)
def test_a_second_solver_finishes_what_the_first_cannot(solver, options):
    mpc = integrator(partial(dk.QPMPC, solver=solver, solver_options=options))
    assert [mpc.make_step([x]).item() for x in (0, 4.5)] == pytest.approx([1, 0.5], abs=1e-5)
    assert mpc.status.ok
    assert mpc.make_step([8.5]).item() == pytest.approx(-1, abs=1e-5)
    assert str(mpc.status) == "relaxed: infeasible; hard limits gave way by up to 2.5"


@pytest.mark.parametrize(("solver", "options"), [*FAILING, ("ipopt", {"ipopt.max_iter": 1})])
def test_if_all_solvers_fail_the_last_input_stays_within_bounds(solver, options, no_second_solver):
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


@pytest.mark.parametrize("solver", ["daqp", "ipopt"])
def test_a_failed_first_step_can_be_read_and_leaves_no_trace(solver):
    mpc = integrator(partial(dk.QPMPC, solver=solver))
    mpc.u0 = np.array([0.25])
    mpc.make_step([np.nan])
    assert mpc.data.prediction(("_u", "u")).ravel().tolist() == [0.25] * 6
    assert np.isnan(mpc.lam_g_num.full()).all()
    mpc.set_initial_guess()
    assert mpc.make_step([4.5]).item() == pytest.approx(0.5, abs=1e-4)


def test_predictions_after_a_fallback_show_the_shifted_plan_and_no_stale_states():
    mpc = integrator()
    mpc.make_step([2.5])
    mpc.settings.time_limit = 1e-9
    mpc.make_step([3.4])
    inputs, states = (mpc.data.prediction(name).ravel() for name in (("_u", "u"), ("_x", "x")))
    assert inputs[:3] == pytest.approx([1, 0.5, 0], abs=1e-5)
    np.testing.assert_array_equal(states[:2], [3.4, np.nan])


@pytest.mark.parametrize(
    ("x", "said"), [(5 + 1e-6, "fallback"), (6, "relaxed: .* by up to 1, and the cost was ignored")]
)
def test_a_plan_that_is_merely_feasible_is_not_called_optimal(x, said, no_second_solver):
    build = partial(dk.QPMPC, solver="osqp", solver_options={"osqp": {"max_iter": 1}})
    mpc = integrator(build, extra=lambda mpc, x, u: mpc.set_nl_cons("top", x, 5))
    mpc.make_step([x])
    assert re.match(said, str(mpc.status))


@pytest.mark.parametrize(("x", "outcome"), [(4000.0005, "optimal"), (4000.1, "relaxed")])
def test_a_limit_is_met_to_a_tolerance_that_grows_with_it(x, outcome):
    def limits(mpc, x, u):
        mpc.bounds["upper", "_x", "x"] = np.inf
        mpc.set_nl_cons("top", x, 4000)

    mpc = integrator(extra=limits)
    mpc.make_step([x])
    assert mpc.status.outcome == outcome


def test_piqp_finishes_a_step_on_which_daqp_cycles(monkeypatch):
    monkeypatch.setattr(DAQP, "solve", lambda *_: Result.failure("daqp cycles"))
    mpc = integrator()
    assert mpc.make_step([4.5]).item() == pytest.approx(0.5, abs=1e-5)
    mpc.bounds["upper", "_u", "u"] = 0.25
    assert mpc.make_step([4.5]).item() == pytest.approx(0.25, abs=1e-5)
    assert mpc.status.ok
