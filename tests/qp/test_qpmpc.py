import copy
import pickle
from functools import partial

import casadi as ca
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import TIGHT, Case, integrator, with_gain

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc

STOCK = do_mpc.controller.MPC
FLAGS = ("continuous", "algebraic", "scaled", "varying", "robust", "custom_rterm", "linear_cost")
CASES = st.builds(
    Case,
    seed=st.integers(0, 10_000),
    symbols=st.sampled_from(["SX", "MX"]),
    soft=st.sampled_from(["none", "free", "capped", "single"]),
    horizon=st.integers(2, 10),
    **dict.fromkeys(FLAGS, st.booleans()),
)


def agree(case, build=dk.QPMPC):
    stock, fast = case.mpc(STOCK), case.mpc(build)
    for x in case.states():
        np.testing.assert_allclose(fast.make_step(x), stock.make_step(x), atol=1e-4)
        assert stock.solver_stats["success"]
        assert fast.status.ok
    return stock, fast


@settings(max_examples=25)
@given(CASES)
@pytest.mark.slow
def test_inputs_agree_with_stock_do_mpc(case):
    agree(case)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("radius", "horizon", "route"),
    [(1.2, 10, "daqp, condensed"), (1.12, 45, "daqp, condensed"), (1.3, 100, "piqp, sparse")],
)
@pytest.mark.slow
def test_unstable_plants_switch_to_the_sparse_form_when_they_must(seed, radius, horizon, route):
    _, fast = agree(Case(seed, radius=radius, horizon=horizon))
    assert fast.route == route


@pytest.mark.parametrize("solver", ["piqp", "osqp", "qpoases", "proxqp", "gurobipy", "ipopt"])
@pytest.mark.parametrize("form", ["condensed", "sparse"])
@pytest.mark.slow
def test_every_solver_agrees_in_both_forms(solver, form):
    stock, fast = agree(
        Case(1, varying=True, scaled=True), partial(dk.QPMPC, solver=solver, form=form)
    )
    np.testing.assert_allclose(fast.lam_g_num.full(), stock.lam_g_num.full(), atol=1e-2)


@pytest.mark.parametrize("case", [Case(2, scaled=True, algebraic=True), Case(3, robust=True)])
def test_data_and_predictions_match_stock_do_mpc(case):
    stock, fast = agree(case)
    data = pickle.loads(pickle.dumps(fast.data))
    for field in ("_time", "_x", "_u", "_z", "_tvp", "_p", "_aux", "_lam_g_num", "success"):
        np.testing.assert_allclose(data[field], stock.data[field], atol=1e-4, err_msg=field)
    for name in (("_x", "x"), ("_u", "u"), ("_aux", "total"), ("_tvp", "wave")):
        np.testing.assert_allclose(data.prediction(name), stock.data.prediction(name), atol=1e-4)
    for name in ("opt_x_num", "opt_x_num_unscaled"):
        ours, theirs = (getattr(mpc, name)["_x", 2, 0, -1].full() for mpc in (fast, stock))
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    np.testing.assert_allclose(fast.opt_g_num.full(), stock.opt_g_num.full(), atol=1e-4)
    assert fast.S.stats()["success"]


def test_bounds_may_change_between_steps_and_history_may_be_reset():
    stock, fast = agree(Case(4, scaled=True))
    x = np.array([0.5, -0.5, 0.2])
    for change in (
        lambda mpc: mpc.bounds.__setitem__(("upper", "_u", "u"), 0.05),
        lambda mpc: mpc.bounds.__setitem__(("lower", "_x", "x"), -0.6),
        lambda mpc: mpc.lb_opt_x.__setitem__(("_u", 0, 0, "u", 0), 0.05),
        lambda mpc: mpc.bounds.__setitem__(("upper", "_u", "u"), np.inf),
        lambda mpc: mpc.reset_history(),
    ):
        for mpc in (stock, fast):
            change(mpc)
        np.testing.assert_allclose(fast.make_step(x), stock.make_step(x), atol=1e-4)
    assert fast.data["_time"].tolist() == [[0]]


def test_a_linear_model_and_constraints_added_by_hand():
    def step(build):
        model = do_mpc.model.LinearModel("discrete")
        x = model.set_variable("_x", "x", 2)
        model.set_variable("_u", "u")
        model.setup(np.array([[1, 0.5], [0, 1]]), np.array([[0.1], [0.5]]))
        mpc = build(model)
        mpc.set_param(n_horizon=6, t_step=1, nlpsol_opts=dict(TIGHT))
        mpc.set_objective(lterm=ca.sumsqr(x), mterm=ca.DM(0))
        mpc.set_rterm(u=1)
        mpc.prepare_nlp()
        mpc.nlp_cons.append(mpc.opt_x["_x", -1, 0, -1])
        mpc.nlp_cons_lb.append(np.zeros(2))
        mpc.nlp_cons_ub.append(np.zeros(2))
        mpc.create_nlp()
        mpc.set_initial_guess()
        return mpc.make_step(np.array([3.0, 1]))

    np.testing.assert_allclose(step(dk.QPMPC), step(STOCK), atol=1e-6)


@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_awkward_units_do_not_matter(unit):
    def limits(mpc, x, u):
        mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -unit, unit

    mpc = integrator(
        rhs=lambda x, u: x + u / unit,
        lterm=lambda x, u: (x - 10) ** 2 + (u / unit) ** 2,
        extra=limits,
    )
    assert [mpc.make_step([x]).item() / unit for x in (0, 4.6)] == pytest.approx([1, 0.4], abs=1e-5)


def test_a_linear_cost_alone():
    mpc = integrator(lterm=lambda x, u: 0.1 * u - x)
    assert [mpc.make_step([x]).item() for x in (0, 4.5, 5)] == pytest.approx([1, 0.5, 0], abs=1e-5)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ({"rhs": lambda x, u: x * u}, "right-hand side of 'x' is not affine.*ipopt"),
        ({"rhs": lambda x, u: x + ca.floor(u)}, "right-hand side of 'x' is not affine"),
        ({"rhs": lambda x, u: x + u + (x > 50)}, "right-hand side of 'x' is not affine"),
        ({"lterm": lambda x, u: x**4}, "lterm is not quadratic"),
        ({"lterm": lambda x, u: ca.sign(x)}, "lterm is not quadratic.*fabs and fmax"),
        ({"lterm": lambda x, u: x * u}, "lterm is not convex"),
        ({"extra": lambda m, x, u: m.set_objective(-(x**2), 0 * x)}, "mterm is not convex"),
        ({"extra": lambda m, x, u: m.set_nl_cons("disc", x**2, 4)}, "constraint 'disc'"),
        ({"integer": True}, "u are integer, which daqp cannot do; use"),
        ({"build": partial(dk.QPMPC, solver="daqq")}, "did you mean 'daqp'"),
        ({"build": partial(dk.QPMPC, n_horzon=3)}, "did you mean 'n_horizon'"),
        ({"build": partial(dk.QPMPC, solver_options={"iter_limt": 1})}, "'iter_limit'"),
        ({"build": partial(dk.QPMPC, solver="osqp", solver_options={"foo": 1})}, "foo"),
    ],
)
def test_anything_else_is_refused_at_setup(fault, message):
    with pytest.raises(ValueError, match=message):
        integrator(**fault)


@pytest.mark.parametrize("solver", ["gurobipy", "highs", "ipopt"])
def test_integer_inputs_on_a_solver_that_has_them(solver):
    mpc = integrator(partial(dk.QPMPC, solver=solver), lterm=lambda x, u: -x, integer=True)
    assert [mpc.make_step([x]).item() for x in (0, 4.5)] == [1, 0]


def softened(scale=1.0, limit=2.0, penalty=3.0):
    def extra(mpc, x, u):
        mpc.set_nl_cons("soft", x + u, limit, True, penalty_term_cons=scale * penalty)

    return extra


@pytest.mark.parametrize("solver", ["daqp", "piqp", "osqp"])
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_the_size_of_the_cost_does_not_matter(solver, scale):
    def run(scale):
        cost, build = (lambda x, u: scale * (0.1 * u - x)), partial(dk.QPMPC, solver=solver)
        mpc = integrator(build, lterm=cost, extra=softened(scale))
        assert [mpc.make_step([x]).item() for x in (0, 1.5)] == pytest.approx([1, 0.5], abs=1e-4)
        return mpc.lam_g_num.full()[0] / scale

    assert run(scale) == pytest.approx(run(1), rel=1e-3)


@pytest.mark.parametrize("violation", [1, 1e4, 1e7])
def test_a_soft_limit_keeps_its_price_however_far_it_is_passed(violation):
    """The cost u² + (u + violation) is least at −½."""
    mpc = integrator(lterm=lambda x, u: u**2, horizon=1, extra=softened(1, -violation, 1))
    assert [mpc.make_step([0]).item() for _ in "ab"] == pytest.approx([-0.5, -0.5], abs=1e-5)


def test_varying_matrices_with_limits_on_the_inputs_alone():
    mpc, set_gain = with_gain(dk.QPMPC)
    for gain in (0.5, 2, 0, 1.25):
        set_gain(gain)
        assert mpc.make_step([0]).item() == pytest.approx(gain / (1 + gain**2), abs=1e-6)


@pytest.mark.parametrize("solver", ["daqp", "ipopt"])
def test_a_deep_copy_goes_its_own_way(solver):
    mpc = integrator(partial(dk.QPMPC, solver=solver))
    mpc.make_step([0])
    twin = copy.deepcopy(mpc)
    twin.bounds["upper", "_u", "u"] = 0.25
    assert [m.make_step([0]).item() for m in (twin, mpc)] == pytest.approx([0.25, 1], abs=1e-5)
    twin.make_step([8.5])
    assert [m.solver_stats["success"] for m in (twin, mpc)] == [False, True]
    assert [len(m.data["_x"]) for m in (twin, mpc)] == [3, 2]


def test_a_script_may_go_on_compiling_its_problem():
    mpc = integrator()
    mpc.compile_nlp()
    assert mpc.make_step([4.5]).item() == pytest.approx(0.5)


def test_a_preview_of_the_wrong_size_is_named():
    mpc, _ = with_gain(dk.QPMPC)
    mpc.tvp_fun = lambda t: np.ones(7)
    with pytest.raises(ValueError, match="get_tvp_template"):
        mpc.make_step([0])


def lags(build, horizon, gain=lambda wave: 1, moves=0.0, delayed=False):
    """Four lags in series, with a tariff and a dear soft band on the last."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", 4), model.set_variable("_u", "u", 2)
    wave = model.set_variable("_tvp", "wave")
    A = np.diag([0.7, 0.8, 0.9, 0.95]) + np.diag([0.2, 0.1, 0.05], -1)
    B = [0.3, 0, 0, 0] if delayed else [0.3, 0.1, 0.1, 0.2]
    model.set_rhs("x", A @ x + ca.DM(B) * gain(wave) * u[0] + 0.01 * u[1])
    model.setup()
    x, u, mpc = model.x["x"], model.u["u"], build(model)
    mpc.set_param(n_horizon=horizon, t_step=1, nlpsol_opts=dict(TIGHT))
    mpc.set_objective(lterm=model.tvp["wave"] * u[0], mterm=ca.DM(0))
    mpc.set_rterm(u=np.array([moves, 0]))
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = [-1, 0.5], [1, 0.5]
    mpc.bounds["upper", "_x", "x"] = 50
    for sign in (1, -1):
        mpc.set_nl_cons(f"band {sign}", sign * x[3], 1, True, penalty_term_cons=100)
    template, steps = mpc.get_tvp_template(), np.arange(horizon + 1)
    template.master = ca.DM(np.sin(steps / 15) + 0.3 * np.sin(1.7 * steps) + 0.2)
    mpc.set_tvp_fun(lambda t: template)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


TABLE = ca.interpolant("gain", "linear", [[-2, 0, 2]], [0.5, 1, 2])


@pytest.mark.parametrize(
    ("problem", "route"),
    [
        ({"horizon": 70}, "piqp, sparse"),
        ({"horizon": 20, "moves": 0.1, "delayed": True}, "daqp, condensed"),
        ({"horizon": 50, "moves": 0.1, "delayed": True, "gain": TABLE}, "daqp, condensed"),
    ],
)
@pytest.mark.slow
def test_the_first_solver_copes_with_a_soft_limit_that_is_already_passed(problem, route):
    stock, fast = lags(STOCK, **problem), lags(dk.QPMPC, **problem)
    for x in np.array([[0.0, 0, 0, 0], [0, 0, 0, 3], [0, 0, 0, -1.2]]):
        np.testing.assert_allclose(fast.make_step(x), stock.make_step(x), atol=1e-4)
        assert fast.status.ok
    assert (fast.route, fast._route._second) == (route, None)
    fixed = fast.opt_x.f["_u", 1:, 0, "u", 1]
    np.testing.assert_allclose(fast.lam_x_num[fixed], stock.lam_x_num[fixed], rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"detect_simple_bounds": True}, {"ipopt.hessian_approximation": "limited-memory"}],
)
@pytest.mark.slow
def test_ipopt_takes_its_usual_options_and_recovers_from_an_absurd_state(options):
    mpc = integrator(partial(dk.QPMPC, solver="ipopt", solver_options=options))
    mpc.make_step([1e30])
    assert (mpc.make_step([4.5]).item(), mpc.status.ok) == (pytest.approx(0.5, abs=1e-5), True)
