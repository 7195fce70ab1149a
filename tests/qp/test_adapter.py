"""The contract with do-mpc: one repeated step is the problem that do-mpc states in full."""

import re

import casadi as ca
import numpy as np
import pytest
from problems import Case
from support import ROOT

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.qp.adapter.views import flat


def evaluated(mpc, x, p):
    problem = ca.Function("problem", [mpc.opt_x, mpc.opt_p], [mpc.nlp_obj, mpc.nlp_cons])
    limits = mpc.nlp_cons_lb, mpc.nlp_cons_ub, mpc._lb_opt_x, mpc._ub_opt_x
    return [flat(v) for v in (*problem(x, p), mpc.opt_aux_expression_fun(x, p), *limits)]


@pytest.mark.parametrize(
    "case",
    [
        Case(varying=True, scaled=True, custom_rterm=True, soft="single"),
        Case(symbols="MX", scaled=True, algebraic=True, horizon=2),
        Case(continuous=True, algebraic=True, varying=True, soft="capped", horizon=3),
        Case(robust=True, horizon=3),
        Case(horizon=1),
    ],
)
def test_the_symbolic_problem_is_that_of_stock_do_mpc(case):
    ours, stock = case.mpc(dk.QPMPC), case.mpc(do_mpc.controller.MPC)
    assert ours._first_step_only == (case.horizon > 1 and not case.robust)
    random = np.random.default_rng(0)
    x, p = random.normal(size=stock.n_opt_x), random.normal(size=stock.n_opt_p)
    for own, expected in zip(evaluated(ours, x, p), evaluated(stock, x, p), strict=True):
        np.testing.assert_allclose(own, expected, atol=1e-12)
    for mpc in (ours, stock):
        mpc.x0, mpc.u0 = np.array([1.0, 2, 3]), np.array([4.0, 5])
        mpc.set_initial_guess()
    np.testing.assert_array_equal(flat(ours.opt_x_num), flat(stock.opt_x_num))

    for mpc in (ours, stock):
        mpc.make_step(np.array([0.3, -0.2, 0.1]))
    for field in ("_z", "_aux", "_p", "_opt_aux_num"):
        np.testing.assert_allclose(ours.data[field], stock.data[field], atol=1e-4)


def test_a_subclass_that_adds_to_the_problem_sees_all_of_it():
    def step(base):
        class Doubled(base):
            def create_nlp(self):
                self.nlp_obj = 2 * self.nlp_obj + ca.sumsqr(self.opt_x["_u", 0, 0] - 1)
                super().create_nlp()

        return Case().mpc(Doubled).make_step(np.zeros(3))

    np.testing.assert_allclose(step(dk.QPMPC), step(do_mpc.controller.MPC), atol=1e-5)


def test_only_the_adapter_knows_the_private_attributes():
    mpc = Case().mpc(do_mpc.controller.MPC)
    names = {*dir(mpc), *dir(mpc.model)}
    private = "|".join(name for name in names if re.fullmatch(r"_[a-z]\w+", name))
    used = re.compile(rf"(?:mpc|model|source|self\.mpc|self\.model)\.({private})\b")
    inherited = re.compile(r"self\.(_[xuzt]0|_nlp_\w+|_[lu]b_opt_x|_opt_\w+)\b")
    for path in (ROOT / "dmpc_koopman").rglob("*.py"):
        if path.parent.name != "adapter":
            text = path.read_text(encoding="utf-8")
            assert not used.findall(text) + inherited.findall(text), path
