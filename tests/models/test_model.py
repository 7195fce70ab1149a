import io
import json
import zipfile

import numpy as np
import pytest
from scipy import signal
from support import heater_model, mlp, random_model

import dmpc_koopman as dk

U = np.random.default_rng(0).uniform([1, 1, 0.2], [12, 12, 1], (40, 3))
Y0 = [65, 80, 67]


def test_simulation_follows_the_closed_form():
    y = heater_model().simulate(np.full(10, 40.0), [25])
    np.testing.assert_allclose(y[:, 0], 40 - 15 * 0.8 ** np.arange(10))


def test_resampling_matches_a_continuous_system_held_for_longer():
    system = np.array([[-0.1, 1], [-1, -0.2]]), np.eye(2, 3), np.eye(2), np.zeros((2, 3))
    fine, coarse = (signal.cont2discrete(system, t) for t in (1, 10))
    model = random_model(size=2, A=fine[0], B=fine[1], sample_time=1).resample(10)
    np.testing.assert_allclose(model.A, coarse[0], atol=1e-12)
    np.testing.assert_allclose(model.B, coarse[1], atol=1e-12)


def test_a_resampled_model_predicts_every_tenth_sample():
    model = random_model(nonlinear=True, sample_time=1)
    fine = model.simulate(np.repeat(U, 10, axis=0), Y0)
    np.testing.assert_allclose(model.resample(10).simulate(U, Y0), fine[::10], atol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.resample(25), "whole multiple"),
        (lambda m: m.simulate(U.T, Y0), r"\(3, 40\).*u1, u2, u3"),
        (lambda m: m.simulate(U, [1, 2]), "2 values, but needs 3"),
        (lambda m: m.simulate(U * [1, np.nan, 1], Y0), "missing at row 0"),
        (lambda m: random_model(B=np.eye(2)), r"B has shape \(2, 2\)"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(random_model())


def test_network_jacobians_match_finite_differences():
    random = np.random.default_rng(1)
    network, x = mlp([4, 7, 5, 3], "elu", random), random.normal(size=(6, 4))
    steps = [(network(x + h) - network(x - h)) / 2e-6 for h in 1e-6 * np.eye(4)]
    np.testing.assert_allclose(network.linearise(x)[1], np.stack(steps, axis=-1), atol=1e-7)


@pytest.fixture
def saved(tmp_path):
    random_model(nonlinear=True).save(tmp_path / "model.npz")
    return tmp_path / "model.npz"


def test_a_saved_model_comes_back_whole(saved):
    model, loaded = random_model(nonlinear=True), dk.load_model(saved)
    np.testing.assert_array_equal(loaded.simulate(U, Y0), model.simulate(U, Y0))
    np.testing.assert_array_equal(loaded.input_scaler.high, model.input_scaler.high)
    assert (repr(loaded), loaded.units) == (repr(model), {"T1": "°C"})


def test_a_failed_save_leaves_the_old_file(saved):
    before = saved.read_bytes()
    with pytest.raises(TypeError):
        random_model(info={"not JSON": object()}).save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]


def rewrite(path, header=(), **arrays):
    content = dict(np.load(path))
    content["metadata"] = json.dumps(json.loads(str(content["metadata"])) | dict(header))
    np.savez(path, **{k: v for k, v in (content | arrays).items() if v is not None})


def add_entry(path, declared, held):
    entry = io.BytesIO()
    header = {"descr": "<f8", "fortran_order": False, "shape": (declared,)}
    np.lib.format.write_array_header_1_0(entry, header)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("extra.npy", entry.getvalue() + bytes(8 * held))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda p: p.write_bytes(p.read_bytes()[:2000]), "truncated"),
        (lambda p: p.write_text("time,u,y"), "not a dmpc_koopman model file"),
        (lambda p: np.savez(p, A=np.eye(2)), "not a dmpc_koopman model file"),
        (lambda p: rewrite(p, {"version": 99}), "version 99.*upgrade"),
        (lambda p: rewrite(p, B=None), "damaged.*'B'"),
        (lambda p: rewrite(p, A=np.full((6, 6), np.nan)), "not finite"),
        (lambda p: rewrite(p, A=np.array([print], dtype=object)), "damaged"),
        (lambda p: add_entry(p, 10**12, 1), "declares more data"),
        (lambda p: add_entry(p, 2**25, 2**25), "the limit is 256 MiB"),
    ],
)
def test_a_bad_file_is_refused_with_the_cause(saved, spoil, message):
    spoil(saved)
    with pytest.raises(ValueError, match=message):
        dk.load_model(saved)
