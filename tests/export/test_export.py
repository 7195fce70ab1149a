from dataclasses import replace

import casadi as ca
import numpy as np
import pytest
from support import random_model

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc

U = np.random.default_rng(0).uniform([1, 1, 0.2], [12, 12, 1], (30, 3))
Y0 = [65, 80, 67]
MODELS = {"linear": random_model(), "nonlinear": random_model(nonlinear=True)}


@pytest.fixture(params=MODELS)
def model(request):
    return MODELS[request.param]


@pytest.mark.parametrize("symbols", [ca.SX, ca.MX])
def test_casadi_agrees_with_numpy(model, symbols):
    f, y0 = dk.to_casadi(model), symbols.sym("y0", 3)
    z, outputs = f.encode(y0), []
    for u in U:
        outputs.append(f.decode(z).T)
        z = f.step(z, u)
    rollout = ca.Function("rollout", [y0], [ca.vertcat(*outputs)])
    np.testing.assert_allclose(rollout(Y0).full(), model.simulate(U, Y0), atol=1e-9, rtol=0)


def test_the_do_mpc_simulator_agrees_with_numpy(model):
    simulator = do_mpc.simulator.Simulator(dk.to_do_mpc(model))
    simulator.settings.t_step = model.sample_time
    simulator.setup()
    simulator.x0 = model.encode(Y0)
    y = np.hstack([simulator.make_step(u[:, None]) for u in U]).T
    np.testing.assert_allclose(y[:-1], model.simulate(U, Y0)[1:], atol=1e-9, rtol=0)


def test_a_linear_model_becomes_a_linear_do_mpc_model():
    model = MODELS["linear"]
    exported = dk.to_do_mpc(model)
    assert isinstance(exported, do_mpc.model.LinearModel)
    np.testing.assert_allclose(exported.sys_B, model.B / model.input_scaler.scale)


@pytest.mark.parametrize(("u", "slope"), [(0, -2), (0.5, -2), (1, -2), (2, 4)])
def test_a_bilinear_model_has_its_whole_slope_up_to_the_edge_of_its_box(u, slope):
    """z⁺ = 0.9 z + 4 u − 0.1 clip(u) z, at z = 60."""
    valve = dk.build_model([[0.9]], [[4]], C=[[1]], sample_time=1)
    valve = replace(valve, N=np.array([[[-0.1]]]), input_box=np.array([[0.0], [1]]))
    v = ca.MX.sym("v")
    B = ca.Function("B", [v], [ca.jacobian(dk.to_casadi(valve).step(60, v), v)])
    assert float(B(u)) == pytest.approx(slope)
