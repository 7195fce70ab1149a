"""Coefficients that should be zero, and are 1e-16 instead, must not decide the QP's units."""

import casadi as ca
import numpy as np
import pytest
from support import ROOT

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc


def two_tanks(error, solver):
    """The limit on the first level holds the second's load with this coefficient."""
    model = do_mpc.model.Model("discrete")
    levels, loads = model.set_variable("_x", "levels", 2), model.set_variable("_x", "loads", 2)
    pumps = model.set_variable("_u", "pumps", 2)
    model.set_rhs(
        "levels",
        model.set_expression("next", levels + pumps - 0.4 + ca.DM([[1, error], [0, 1]]) @ loads),
    )
    model.set_rhs("loads", loads)
    model.setup()
    mpc = dk.QPMPC(model, solver, n_horizon=12, t_step=1)
    mpc.set_objective(lterm=ca.sum1(model.u["pumps"]), mterm=ca.DM(0))
    mpc.set_rterm(pumps=0.1)
    mpc.set_nl_cons("low", 1 - model.aux["next"], 0, soft_constraint=True, penalty_term_cons=100)
    mpc.bounds["lower", "_u", "pumps"], mpc.bounds["upper", "_u", "pumps"] = 0, 1
    mpc.setup()
    mpc.make_step(np.array([1.5, 0.9, 0, 0]))
    assert mpc.status.ok
    return mpc.plan


@pytest.mark.parametrize("solver", ["daqp", "piqp"])
@pytest.mark.parametrize("error", [1e-17, -1e-15, 1e-11])
def test_a_rounding_error_in_a_limit_changes_nothing(error, solver):
    assert two_tanks(error, solver) == pytest.approx(two_tanks(0, "daqp"), abs=1e-4)


@pytest.mark.slow
def test_a_water_network_of_125_states_is_solved_alike_by_both_kinds_of_solver():
    """The model was fitted to a simulation of EPANET's Richmond network."""
    model = dk.load_model(ROOT / "tests/qp/water_network.npz")
    tariff = {"times": [0, "7 h"], "values": [100, 400], "period": "1 d"}
    study = dk.Study(
        inputs={
            name: {"min": 0, "max": 1, "price": tariff, "move_cost": 2} for name in model.inputs
        },
        outputs={
            name: {
                "soft_min": [{"limit": 1, "cost": 3000}],
                "soft_max": [{"limit": 3, "cost": 3000}],
            }
            for name in model.outputs
        },
        control={"sample_time": "1 h", "horizon": 36},
    )
    dense, sparse = (dk.Controller(model, study, solver=solver) for solver in ("daqp", "piqp"))
    u, y = np.zeros(7), model.output_scaler.mean
    for k in range(3):
        other, u = sparse.step(y + 0.02 * k, u), dense.step(y + 0.02 * k, u)
        assert dense.status.ok and sparse.status.ok
        assert u == pytest.approx(other, abs=1e-3)
