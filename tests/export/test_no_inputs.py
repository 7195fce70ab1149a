"""A model without inputs exports, and whatever needs inputs refuses it."""

import ctypes
import runpy
import shutil
import subprocess
from dataclasses import replace

import casadi as ca
import control
import numpy as np
import pytest
import torch
from scipy.io import loadmat

import dmpc_koopman as dk
from dmpc_koopman.models.network import Network

A, Y0 = np.array([[0.9, 0.2], [-0.2, 0.7]]), np.array([1.0, 2.0])
MODEL = replace(
    dk.build_model(A, C=[[1, 0], [1, 1]], sample_time=1),
    drift=np.array([0.1, 0.3]),
    window_encoder=Network.affine(np.arange(12).reshape(2, 6)),
)
PAST = dk.Log(y=[[3, 4], [5, 6]], sample_time=1)
Y = MODEL.simulate(5, Y0)
STUDY = {
    "inputs": {"Q": {}},
    "outputs": {"y1": {}, "y2": {}},
    "control": {"sample_time": 1, "horizon": 5},
}


def test_b_may_be_left_out_or_empty():
    layer = torch.nn.Linear(2, 2, bias=False).double()
    layer.weight.data = torch.tensor(A)
    for parts in ((A, None), (A, np.empty((2, 0))), (layer,), (lambda z: layer(z),)):
        model = dk.build_model(*parts, C=np.eye(2), sample_time=1)
        np.testing.assert_allclose(model.simulate(2, Y0)[1], A @ Y0)


def test_casadi_functions_take_an_empty_input(tmp_path):
    f = dk.to_casadi(MODEL)
    dk.export_model(MODEL, "casadi", tmp_path)
    for step in (f.step, ca.Function.load(str(tmp_path / "model_step.casadi"))):
        assert f.decode(step(f.encode(Y0), [])).elements() == pytest.approx(Y[1])
    assert f.encode_window(Y0, PAST.u, PAST.y).elements() == pytest.approx(MODEL.encode(Y0, PAST))


@pytest.mark.parametrize("symvar_type", [None, "MX"])
def test_do_mpc_simulates_it(symvar_type):
    exported = dk.to_do_mpc(MODEL, symvar_type=symvar_type)
    import do_mpc

    simulator = do_mpc.simulator.Simulator(exported)
    simulator.set_param(t_step=1)
    simulator.setup()
    simulator.x0 = MODEL.encode(Y0)
    np.testing.assert_allclose([simulator.make_step().ravel() for _ in Y[1:]], Y[1:])


def test_linear_tools_get_only_the_constant_input(tmp_path):
    written = runpy.run_path(str(dk.export_model(MODEL, "control", tmp_path)[0]))["system"]
    for system in (dk.to_control(MODEL), written):
        response = control.forced_response(system, U=np.ones(5), X0=MODEL.encode(Y0))
        np.testing.assert_allclose(response.outputs.T, Y)
    assert loadmat(dk.export_model(MODEL, "mat", tmp_path)[0])["B"].shape == (2, 0)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_c_code_takes_null_for_the_inputs(tmp_path):
    dk.export_model(MODEL, "c", tmp_path)
    command = "cc -std=c99 -Wall -Werror -shared -fPIC model.c -o model.so -lm"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    library, z = ctypes.CDLL(str(tmp_path / "model.so")), np.empty(2)
    assert library.model_encode_window(Y0.ctypes, None, PAST.y.ctypes, z.ctypes) == 0
    assert library.model_step(z.ctypes, None, z.ctypes) == 0
    np.testing.assert_allclose(MODEL.decode(z), MODEL.simulate(2, Y0, PAST)[1])


@pytest.mark.parametrize(
    "call",
    [
        lambda study: dk.Controller(MODEL, study),
        lambda study: dk.OffsetFreeModel(MODEL, study),
        lambda study: dk.EconomicMPC(MODEL, study),
        lambda study: dk.export_controller(MODEL, study),
        lambda study: dk.score_horizon(MODEL, PAST),
        lambda study: dk.step_responses(MODEL),
    ],
)
def test_what_needs_inputs_says_so(call):
    with pytest.raises(ValueError, match="the model has no inputs"):
        call(dk.Study(**STUDY))
