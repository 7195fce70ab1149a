import ctypes
import json
import runpy
import shutil
import subprocess
import sys

import control
import numpy as np
import pytest
from scipy.io import loadmat
from support import ROOT, heater_model, random_model
from typer.testing import CliRunner

import dmpc_koopman as dk
from dmpc_koopman.cli import app

FIXTURES = ROOT / "tests" / "fixtures" / "v1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())
U = np.random.default_rng(0).uniform([1, 1, 0.2], [12, 12, 1], (20, 3))
Y0 = [65.0, 80, 67]


def python(script, folder):
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, capture_output=True, text=True, check=True
    )


@pytest.mark.parametrize("name", EXPECTED["outputs"])
def test_model_files_of_version_1_still_predict_what_they_did(name):
    model, u = dk.load_model(FIXTURES / f"{name}.npz"), EXPECTED["u"]
    past = dk.Log(u=u, y=np.linspace(0, 1, len(u)), sample_time=1)
    predicted = [model.simulate(u, [0.3], start)[:, 0] for start in (None, past)]
    np.testing.assert_allclose(predicted, EXPECTED["outputs"][name], atol=1e-9)


def test_a_study_and_controller_state_of_version_1_still_carry_on():
    model, study = (
        dk.load_model(FIXTURES / "koopman-bilinear.npz"),
        dk.load_study(FIXTURES / "study.toml"),
    )
    controller = dk.Controller(model, study)
    controller.load_state(FIXTURES / "state.npz")
    assert controller.step([0.45]) == pytest.approx(EXPECTED["next_input"], abs=1e-5)


def test_loading_and_exporting_is_light_and_silent():
    script = "import sys, dmpc_koopman as dk\ndk.to_casadi(dk.load_model('edmd.npz'))\n"
    script += "print(*sys.modules)"
    result = python(script, FIXTURES)
    assert not {"torch", "do_mpc", "matplotlib", "scipy", "pandas"} & set(result.stdout.split())
    assert (result.stdout.count("\n"), result.stderr) == (1, "")


def test_casadi_files_load_with_casadi_alone(tmp_path):
    model = random_model(nonlinear=True)
    model.save(tmp_path / "2 my-plant.npz")
    CliRunner().invoke(
        app, ["export", str(tmp_path / "2 my-plant.npz"), "--to", "casadi", "-o", str(tmp_path)]
    )
    script = f"""
import casadi
names = "encode", "step", "decode"
encode, step, decode = (casadi.Function.load(f"my_plant_{{n}}.casadi") for n in names)
print(decode(step(encode({Y0}), {U[0].tolist()})).elements())"""
    assert json.loads(python(script, tmp_path).stdout) == pytest.approx(
        model.simulate(U, Y0)[1], abs=1e-9
    )


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.parametrize("name", ["koopman-nonlinear", "koopman-bilinear", "edmd", "imported"])
def test_the_c_code_compiles_and_agrees(name, tmp_path):
    model, u = dk.load_model(FIXTURES / f"{name}.npz"), np.array(EXPECTED["u"])
    dk.export_model(model, "c", tmp_path, name="plant")
    command = "cc -std=c99 -Wall -Werror -shared -fPIC plant.c -o plant.so -lm"
    subprocess.run(command.split(), cwd=tmp_path, check=True)
    library, z, y = (
        ctypes.CDLL(str(tmp_path / "plant.so")),
        np.empty(model.latent_size),
        np.array([0.3]),
    )

    def call(function, *arrays):
        assert (
            getattr(library, f"plant_{function}")(*(ctypes.c_void_p(a.ctypes.data) for a in arrays))
            == 0
        )

    if length := model.past_length:
        past = dk.Log(u=u, y=np.linspace(0, 1, len(u)), sample_time=1)[-length:]
        call("encode_window", y, past.u, past.y, z)
        np.testing.assert_allclose(z, model.encode(y, past), atol=1e-9)
    call("encode", y, z)
    for u_k, expected in zip(u, model.simulate(u, y), strict=True):
        call("decode", z, y)
        np.testing.assert_allclose(y, expected, atol=1e-9)
        call("step", z, u_k, z)


def test_the_mat_file_holds_the_model_in_physical_units(tmp_path):
    model = random_model()
    m = loadmat(dk.export_model(model, "mat", tmp_path)[0], squeeze_me=True)
    z = model.encode(Y0)
    for u, expected in zip(U, model.simulate(U, Y0), strict=True):
        np.testing.assert_allclose(m["C"] @ z + m["output_offset"], expected, atol=1e-9)
        z = m["A"] @ z + m["B"] @ u + m["state_offset"]
    assert (m["Ts"], list(m["output_names"]), m["output_units"][0]) == (10, model.outputs, "°C")
    heater = loadmat(dk.export_model(heater_model(), "mat", tmp_path)[0], squeeze_me=True)
    assert heater["E"] * 25 + heater["encoder_offset"] == 5


def test_python_control_simulates_the_same(tmp_path):
    model = random_model()
    written = runpy.run_path(str(dk.export_model(model, "control", tmp_path)[0]))["system"]
    for system in (dk.to_control(model), written):
        response = control.forced_response(system, U=[*U.T, np.ones(len(U))], X0=model.encode(Y0))
        np.testing.assert_allclose(response.outputs.T, model.simulate(U, Y0), atol=1e-9)


@pytest.mark.parametrize(
    ("to", "message"), [("mat", "not linear"), ("control", "not linear"), ("onnx", "choose from")]
)
def test_an_export_that_cannot_work_writes_nothing(to, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        dk.export_model(random_model(nonlinear=True), to, tmp_path / "out")
    assert not list(tmp_path.iterdir())
