import casadi as ca
import numpy as np
import pytest
from support import paper_study, random_model

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.economics.objective import set_economics

N = 20
U_PREV = np.array([6.0, 6.0, 0.6])
TIGHT = {"print_level": 0, "sb": "yes", "tol": 1e-11}


@pytest.fixture(scope="module")
def model():
    return dk.OffsetFreeModel(random_model(), paper_study(horizon=N))


def ready(mpc, u_prev=U_PREV):
    mpc.settings.store_full_solution = True
    mpc.setup()
    mpc.u0 = u_prev
    mpc.set_initial_guess()
    return mpc


def papers_plan(identified, z, d, u_prev):
    """The paper's problem with its own five slacks, and no code shared with the controller."""
    opti = ca.Opti()
    u, slacks = opti.variable(3, N), opti.variable(5, N)
    cost, m = 0, identified
    C = m.decoder.nodes[0].arrays["weight"]
    for k in range(N):
        e1, e3, e1s, e3s, eu = ca.vertsplit(slacks[:, k])
        z = m.A @ z + m.B @ ((u[:, k] - m.input_scaler.mean) / m.input_scaler.scale) + m.drift
        y = (C @ z) * m.output_scaler.scale + m.output_scaler.mean + d
        cost += 0.0456 * u[2, k] + 4.78 * (e1 + e3) + 0.0592 * (e1s + e3s) + 0.456 * eu
        cost += 4.56 * ca.sumsqr(u[:, k] - u_prev)
        u_prev = u[:, k]
        opti.subject_to([y[0] >= 72.5 - e1 - e1s, y[2] >= 73 - e3 - e3s, y <= 100, y[1] >= 0])
        opti.subject_to([u[0, k] >= 5.8 - eu, u[0, k] <= 7.4 + eu])
        opti.subject_to([slacks[:, k] >= 0, e1s <= 0.5, e3s <= 0.5, eu <= 4.5])
        opti.subject_to(opti.bounded(ca.DM([0.8, 0.25]), u[1:, k], ca.DM([11.5, 1])))
    opti.minimize(cost)
    opti.solver("ipopt", {"print_time": False, "expand": True}, TIGHT)
    return opti.solve().value(u)


@pytest.mark.parametrize(
    ("d", "u_prev"), [([-9, 0, -8], U_PREV), ([0, 0, 0], [1.3, 11, 0.3]), ([2, 16, 1], [9, 3, 0.9])]
)
@pytest.mark.slow
def test_the_optimum_is_that_of_the_papers_equations(model, d, u_prev):
    z, u_prev = np.zeros(6), np.array(u_prev, dtype=float)
    mpc = ready(dk.EconomicMPC(model, paper_study(horizon=N)), u_prev)
    mpc.make_step(np.concatenate([z, d]))
    plan = np.vstack([mpc.data.prediction(("_u", u))[:, :, 0] for u in ("u1", "u2", "u3")])
    expected = papers_plan(model.identified, ca.DM(z), np.array(d), u_prev)
    np.testing.assert_allclose(plan, expected, atol=1e-4)


@pytest.mark.slow
def test_stock_do_mpc_gives_the_same_inputs(model):
    study, f = paper_study(horizon=N), dk.to_casadi(model.identified)
    stock = do_mpc.controller.MPC(model)
    y_next = f.decode(f.step(model.x["z"], model.u.cat)) + model.x["d"]
    set_economics(stock, study, dict(zip(study.outputs, ca.vertsplit(y_next), strict=True)))
    stock.settings.nlpsol_opts = {"ipopt": TIGHT, "print_time": False, "record_time": True}
    stock, fast = ready(stock), ready(dk.EconomicMPC(model, study))
    x = model.initial_state(np.array([65.0, 80, 67]))
    for _ in range(25):
        u = stock.make_step(x)
        np.testing.assert_allclose(fast.make_step(x), u, atol=1e-4)
        x[:6] = f.step(x[:6], u).full()


def test_a_study_that_does_not_fit_the_model_is_refused():
    with pytest.raises(ValueError, match=r"inputs\.u3 is not among the model's inputs"):
        dk.Controller(random_model(inputs=["u1", "u2", "heat"]), paper_study())
