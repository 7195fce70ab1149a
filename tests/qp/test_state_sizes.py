"""Moves stay right when a state is far larger or smaller than usual, or barely coupled."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import lsq_linear

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc

HORIZON = 12


def controller(A, B, setpoint, limit, solver):
    """Minimises the sum of (x₀ − setpoint)² + 0.1 u²."""
    model = do_mpc.model.Model("discrete")
    x, u = model.set_variable("_x", "x", len(A)), model.set_variable("_u", "u")
    model.set_rhs("x", ca.sparsify(ca.DM(A)) @ x + ca.sparsify(ca.DM(B)) @ u)
    model.setup()
    mpc, error = dk.QPMPC(model, solver, n_horizon=HORIZON, t_step=1), model.x["x"][0] - setpoint
    mpc.set_objective(mterm=error**2, lterm=error**2 + 0.1 * model.u["u"] ** 2)
    mpc.set_rterm(u=0)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -limit, limit
    mpc.setup()
    return mpc


def best_move(A, B, x, setpoint, limit):
    response, rows, errors = np.zeros((len(A), HORIZON)), [], []
    for k in range(HORIZON):
        x, response = A @ x, A @ response
        response[:, k] = B
        rows.append(response[0])
        errors.append(setpoint - x[0])
    matrix = np.vstack([rows, np.sqrt(0.1) * np.eye(HORIZON)])
    return lsq_linear(matrix, np.pad(errors, (0, HORIZON)), (-limit, limit), "bvls", 1e-14).x[0]


FED = [[0.9, 0.3, 0.2], [0, 0.8, 0.3], [0, 0, 0.5]]
RAMP = [[0.9, 0.3, 1e-12, 0], [0, 0.8, 0.3, 0], [0, 0, 1, 0.05], [0, 0, 0, 1]]
CASES = {
    "a huge first feed": (FED, 1, 2, [[1, 1, 1e8], [0.5, 0.2, 1]]),
    "a huge first feed without limits": (FED, 0, np.inf, [[0, 0, 1e7], [0.5, 0.2, 0]]),
    "a residue beside a load": (FED, 0, np.inf, [[1e-16, -1e-16, 1], [0.5, 0.2, 1]]),
    "a barely coupled ramp": (RAMP, 1, 2, [[0, 0, 0, 0], [0.5, 0.2, 1, 0.1]]),
}


@pytest.mark.parametrize("solver", ["daqp", "piqp"])
@pytest.mark.parametrize("case", CASES)
def test_moves_are_those_of_bounded_least_squares(case, solver):
    A, setpoint, limit, states = (np.array(part, dtype=float) for part in CASES[case])
    B = np.pad([0.1, 0.3], (0, len(A) - 2))
    mpc = controller(A, B, setpoint, limit, solver)
    for x in states:
        best = best_move(A, B, x, setpoint, limit)
        assert mpc.make_step(x) == pytest.approx(best, rel=1e-4) and mpc.status.ok


def test_a_state_may_decay_to_underflow_and_come_back():
    A, B = np.array(FED), np.array([0.1, 0.3, 0])
    mpc, best = controller(A, B, 0, np.inf, "daqp"), best_move(A, B, np.ones(3), 0, np.inf)
    for size in [*10.0 ** np.arange(0, -330, -10), 1]:
        move = mpc.make_step(np.full(3, size))
        assert move == pytest.approx(best * size, rel=1e-6, abs=1e-9) and mpc.status.ok
