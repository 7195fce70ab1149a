"""Costs with fmax and fabs, against cutting planes on the problem that stock do-mpc states."""

import copy
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest
from problems import integrator
from scipy.optimize import linprog

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.qp.adapter.views import flat

X0 = np.array([1.5, -1.0])
TABLE = ca.interpolant("table", "linear", [[0, 1, 3]], [1, 2, 2.5])
COSTS = {
    "tariff": lambda s: ca.fmax(s.w * (s.u[0] + s.x[1]), 0.3 * s.w * (s.u[0] + s.x[1])),
    "norm_1": lambda s: ca.norm_1(s.x - s.gain) * s.w + ca.norm_1(s.u) / (2 + s.w),
    "norm_inf": lambda s: ca.norm_inf(ca.vertcat(s.x, s.u - 0.3)) + ca.mmax(s.u - s.x),
    "nested": lambda s: ca.fmax(
        s.w * ca.fabs(s.x[0]) + ca.fabs(s.u[1] - 0.2), ca.fmax(s.x[1], 0.4)
    ),
    "dead band": lambda s: ca.sum1(ca.fmax(ca.fabs(s.x) - 0.3, 0)) + 0.1 * ca.fabs(s.u[0]),
    "minimum": lambda s: -ca.fmin(ca.fmin(s.x[0], -ca.fabs(s.x[1])), s.w) - ca.mmin(s.u),
    "squares": lambda s: s.w * ca.fmax(0, s.x[0]) * ca.fmax(0, s.x[0]) + ca.fmin(s.x[1], 0) ** 2,
    "floors": lambda s: (ca.fmax(s.x[0], s.w / 4) - s.w / 4) ** 2 + ca.norm_1(s.u - 0.5) ** 2,
    "violations": lambda s: ca.norm_inf(ca.fmax(s.x, 0)) + ca.norm_1(ca.fmin(s.u, 0)),
    "switch": lambda s: ca.if_else(s.w > 1, ca.fabs(s.x[0]), 2 * ca.fabs(s.x[1])),
    "table": lambda s: TABLE(s.w) * ca.fabs(s.x[0] * TABLE(s.gain) - ca.fmin(s.w, 1)),
    "net weight": lambda s: 2 * s.w * ca.fabs(s.x[0] + 1) - s.w * ca.fabs(s.x[0] + 1),
}


def plant(build, lterm, symbols="SX", kind="discrete", sizes=(1, 1, 1), extra=None, **settings):
    """Two states and inputs. ``sizes`` are those of a state, an input and the cost as stated."""
    x_size, u_size, cost_size = sizes
    model = do_mpc.model.Model(kind, symbols)
    x, u = model.set_variable("_x", "x", 2), model.set_variable("_u", "u", 2)
    model.set_variable("_tvp", "w")
    gain = model.set_variable("_p", "gain")
    A, B = ca.DM([[0.9, 0.3], [-0.2, 0.7]]), ca.DM([[0.5, 0.1], [-0.3, 0.6]])
    rhs = A @ x + gain * B @ u * x_size / u_size
    model.set_rhs("x", rhs - x if kind == "continuous" else rhs)
    model.setup()
    mpc = build(model)
    mpc.set_param(**{"n_horizon": 3, "t_step": 1, "store_full_solution": True, **settings})
    s = SimpleNamespace(x=model.x["x"] / x_size, u=model.u["u"] / u_size)
    s.w, s.gain = model.tvp["w"], model.p["gain"]
    mterm = s.w * ca.fabs(s.x[0] - s.gain) + ca.fmax(s.x[1], -0.2)
    mpc.set_objective(lterm=cost_size * lterm(s), mterm=cost_size * mterm)
    mpc.set_rterm(cost_size * 0.15 * ca.norm_1(s.u - mpc.u_prev["u"] / u_size))
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -u_size, u_size
    mpc.set_uncertainty_values(gain=np.array([1.0, 0.6]))
    mpc.weights = 1 + 0.5 * np.sin(1 + 2 * np.arange(mpc.settings.n_horizon + 1))
    template = mpc.get_tvp_template()
    mpc.set_tvp_fun(lambda t: template(mpc.weights))
    if extra:
        extra(mpc, s)
    mpc.setup()
    mpc.set_initial_guess()
    return mpc


def stock(lterm, **options):
    """Its cost and affine rows as a function, and the bounds on its variables and rows."""
    mpc = plant(do_mpc.controller.MPC, lterm, **options)
    x, p, f, g = (mpc.nlp[key] for key in "xpfg")
    function = ca.Function("stated", [x, p], [f, ca.gradient(f, x), g, ca.jacobian(g, x)])
    limits = mpc._lb_opt_x, mpc._ub_opt_x, mpc.nlp_cons_lb, mpc.nlp_cons_ub
    return function, *map(flat, limits)


def assert_optimal(mpc, stated, cost_size=1, tolerance=1e-4):
    """The plan costs what it claims to, and Kelley's cutting planes show that none costs less."""
    assert mpc.status.ok, mpc.status
    function, lower, upper, row_lower, row_upper = stated
    p, x = flat(mpc.opt_p_num), flat(mpc.opt_x_num)
    added = [name for name in mpc._eps.keys() if name.endswith("term slacks")]  # noqa: SIM118
    x = np.delete(x, [i for name in added for i in mpc.opt_x.f["_eps", :, :, name]])
    cost, _, g, A = (value.full().squeeze() for value in function(x, p))
    claimed = ca.Function("f", [mpc.opt_x, mpc.opt_p], [mpc.nlp_obj])(mpc.opt_x_num, p)
    assert float(claimed) / cost_size == pytest.approx(cost / cost_size, abs=tolerance)
    assert ((row_lower - 1e-5 <= g) & (g <= row_upper + 1e-5)).all()

    rows, b = np.c_[A, np.zeros(len(A))], g - A @ x
    equal = row_lower == row_upper
    cuts, limits = list(rows[~equal]), list((row_upper - b)[~equal])
    bounds = [*zip(np.maximum(lower, -50), np.minimum(upper, 50), strict=True), (None, None)]
    for _ in range(400):
        value, slope = (part.full().squeeze() for part in function(x, p)[:2])
        cuts.append(np.append(slope, -1))
        limits.append(slope @ x - value)
        least = linprog(np.eye(len(x) + 1)[-1], cuts, limits, rows[equal], -b[equal], bounds)
        if least.fun > cost - tolerance:
            return
        x = least.x[:-1]
    pytest.fail(f"the plan costs {cost}, but the optimum may be as low as {least.fun}")


def check(lterm, solvers=("daqp",), **options):
    stated = stock(lterm, **options)
    for solver in solvers:
        mpc = plant(partial(dk.QPMPC, solver=solver), lterm, **options)
        mpc.u0 = np.array([0.2, -0.4])
        mpc.make_step(X0)
        assert_optimal(mpc, stated)
    return mpc, stated


def soft_limit(mpc, s):
    mpc.set_nl_cons("soft", s.x[0] + s.u[0], 0.2, True, penalty_term_cons=0.3)
    mpc.set_nl_cons("hard", s.u[1] - s.u[0], 1.1)


@pytest.mark.parametrize("name", COSTS)
def test_each_form_of_cost_gives_the_optimum(name):
    check(COSTS[name], ("daqp", "ipopt"), symbols="MX" if len(name) % 2 else "SX")


@pytest.mark.parametrize(
    "options",
    [
        {"n_horizon": 1},
        {"kind": "continuous", "symbols": "MX"},
        {"n_robust": 1},
        {"n_robust": 2, "n_horizon": 2, "nl_cons_single_slack": True},
        {"n_robust": 1, "open_loop": True, "symbols": "MX"},
        {"nl_cons_single_slack": True},
    ],
    ids=str,
)
def test_each_kind_of_problem_gives_the_optimum(options):
    check(COSTS["norm_1"], ("daqp", "ipopt"), extra=soft_limit, **options)


def test_scaling_is_do_mpcs_own_and_its_trap_is_named():
    def scaled(mpc, s):
        mpc.scaling["_x", "x"], mpc.scaling["_u", "u"] = np.array([10, 0.5]), 3

    with pytest.warns(UserWarning, match="u_prev divided by the input's scaling"):
        check(COSTS["nested"], ("daqp", "ipopt"), extra=scaled)


@pytest.mark.parametrize("solver", ["piqp", "osqp", "qpoases", "proxqp", "highs"])
def test_other_solvers(solver):
    check(COSTS["nested"], [solver])


@pytest.mark.parametrize("solver", ["daqp", "ipopt"])
@pytest.mark.parametrize("sizes", [(1e9, 1e6, 1e-6), (1e-6, 1e-5, 1e9)])
def test_units_do_not_matter(solver, sizes):
    def lterm(s):
        return COSTS["nested"](s) + COSTS["tariff"](s)

    plain, sized = (
        plant(dk.QPMPC, lterm),
        plant(partial(dk.QPMPC, solver=solver), lterm, sizes=sizes),
    )
    for x in (X0, -X0):
        plain.make_step(x)
        sized.make_step(x * sizes[0])
        assert sized.status.ok
        np.testing.assert_allclose(sized.plan / sizes[1], plain.plan, atol=1e-4)


@pytest.mark.parametrize("solver", ["daqp", "piqp", "ipopt"])
def test_a_weight_may_be_zero_but_a_negative_one_is_never_optimal(solver):
    mpc, stated = check(COSTS["nested"], [solver])
    for weights in ([0, 0, 0, 0], [1, -1e-9, 1, 1], [1, 1, 1, -2], [0, 2, 0, 1]):
        mpc.weights = np.array(weights, dtype=float)
        mpc.make_step(X0)
        if min(weights) < 0:
            assert mpc.status.outcome == ("unconverged" if solver == "ipopt" else "fallback")
            assert f"wrong sign at step {np.argmin(weights)}" in mpc.status.detail
        else:
            assert_optimal(mpc, stated)


def test_a_copy_still_watches_the_weights():
    mpc = plant(dk.QPMPC, COSTS["nested"])
    twin = copy.deepcopy(mpc)
    mpc.weights = -mpc.weights  # the copy shares tvp_fun
    twin.make_step(X0)
    assert "wrong sign" in twin.status.detail


def only_lterm(mpc, s):
    mpc.set_objective(lterm=mpc.lterm, mterm=ca.DM(0))
    mpc.set_rterm(0 * s.u[0])


def test_a_price_inside_a_maximum_may_change_its_size():
    mpc = plant(dk.QPMPC, lambda s: ca.sum1(ca.fmax(0, s.w * (0.7 - s.u))), extra=only_lterm)
    for price in (1, 1e-9, 0, 1e7):
        mpc.weights = np.full(4, price)
        mpc.make_step(X0)
        assert mpc.status.ok
        assert not price or (mpc.plan > 0.7 - 1e-5).all()


@pytest.mark.parametrize("solver", ["daqp", "ipopt"])
def test_a_price_of_zero_inside_a_maximum_does_not_hide_a_small_cost(solver):
    def lterm(s):
        return ca.fmax(0, s.w * s.u[0]) + 1e-12 * ca.sumsqr(s.u - 0.5)

    build = partial(dk.QPMPC, solver=solver)
    mpc = plant(build, lterm, extra=only_lterm)
    mpc.weights = np.zeros(4)
    mpc.make_step(X0)
    assert mpc.status.ok
    np.testing.assert_allclose(mpc.plan, 0.5, atol=1e-4)


def test_bounds_may_change_and_limits_give_way():
    mpc = integrator(lterm=lambda x, u: ca.fabs(x - 10) + 0.1 * ca.fabs(u))
    mpc.bounds["upper", "_u", "u"] = 0.5
    assert (mpc.make_step([0]).item(), mpc.status.ok) == (pytest.approx(0.5), True)
    assert mpc.make_step([8]).item() == pytest.approx(-1, abs=1e-5)
    assert str(mpc.status).endswith("gave way by up to 2")


def test_results_are_where_they_would_be_without_the_slacks():
    smooth = integrator(lterm=lambda x, u: 10 - x + 0.1 * u**2)
    kinked = integrator(lterm=lambda x, u: ca.fabs(10 - x) + 0.1 * u**2)
    for mpc in (smooth, kinked):
        mpc.make_step([2.5])
    for read in (
        lambda mpc: mpc.data.prediction(("_x", "x")),
        lambda mpc: mpc.data["_u"],
        lambda mpc: flat(mpc.lam_g_num)[: smooth.n_opt_lagr],
        lambda mpc: mpc.lterm_fun(3, 1, [], [], []),
    ):
        np.testing.assert_allclose(read(kinked), read(smooth), atol=1e-5)


@pytest.mark.parametrize("bilinear", [None, np.full((1, 1, 1), 0.02)])
def test_a_term_may_be_added_to_an_economic_mpc(bilinear):
    model = replace(dk.build_model([[0.5]], [[0.5]], C=[[1.0]], sample_time=1), N=bilinear)
    (u,), (y,) = model.inputs, model.outputs
    study = dk.Study(
        inputs={u: {"min": 0, "max": 3, "price": 1, "rate_limit": 0.5}},
        outputs={y: {"soft_max": [{"limit": 5, "cost": 1}]}},
        control={"sample_time": 1, "horizon": 4},
    )
    mpc = dk.EconomicMPC(dk.OffsetFreeModel(model, study), study)
    mpc.set_objective(mpc.mterm, mpc.lterm + 2 * ca.fmax(ca.fabs(mpc.model.u[u] - 1.3) - 0.1, 0))
    mpc.setup()
    mpc.make_step(np.zeros(mpc.model.n_x))
    assert mpc.status.ok
    np.testing.assert_allclose(mpc.plan.ravel(), [0.5, 1, 1.2, 1.2], atol=1e-5)


def test_a_maximum_of_parameters_needs_no_slack():
    mpc = plant(dk.QPMPC, lambda s: ca.fabs(s.w) * (s.x[0] - ca.fmin(s.w, s.gain)) ** 2)
    assert [cost.name for cost in mpc._smooth_costs] == ["mterm", "rterm"]


@pytest.mark.parametrize(
    ("lterm", "message"),
    [
        (lambda s: -ca.fabs(s.x[0]), r"not convex in fabs\(x\[0\]\)"),
        (lambda s: ca.fabs(s.u[0]) + ca.fmin(s.x[0], 1), r"not convex in fmin\(x\[0\],1\)"),
        (lambda s: (s.w - 1) * ca.fabs(s.u[0]), r"fabs\(u\[0\]\).*wrong sign at step 2"),
        (lambda s: ca.fmin(ca.fmax(s.x[0], 0), 1), "not convex in fmin"),
        (lambda s: ca.fabs(ca.fabs(s.x[0]) - 1), "not convex in fabs"),
        (lambda s: (ca.fabs(s.x[0]) - 1) ** 2, "not convex in fabs"),
        (lambda s: ca.fmax(s.x[0], s.x[1]) ** 2, "is squared, but may be negative"),
        (lambda s: s.u[0] * ca.fabs(s.x[0]), "has a factor that depends on"),
        (lambda s: (s.u[0] > 0) * ca.fabs(s.x[0]), "has a factor that depends on"),
        (lambda s: 3 / (1 + ca.fabs(s.x[0])), "has a factor that depends on"),
        (lambda s: ca.fabs(s.x[0] * s.u[0]), "has an argument that is not affine"),
        (lambda s: -ca.floor(ca.fabs(s.x[0])), "is inside a function"),
    ],
)
def test_other_uses_are_refused_by_name_and_left_to_ipopt(lterm, message):
    with pytest.raises(ValueError, match=f"^lterm .*{message}.*ipopt"):
        plant(dk.QPMPC, lterm)
    mpc = plant(partial(dk.QPMPC, solver="ipopt"), lterm, n_horizon=3)
    assert [cost.name for cost in mpc._smooth_costs] == ["mterm", "rterm"]


def test_a_fault_elsewhere_is_not_blamed_on_a_maximum():
    with pytest.raises(ValueError, match=r"^mterm is not convex"):
        integrator(extra=lambda m, x, u: m.set_objective(-(x**2), ca.fabs(x)))
