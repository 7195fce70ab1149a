"""Logs and models of a system that nothing drives."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import dmpc_koopman as dk
from dmpc_koopman.models.analysis import minimal
from dmpc_koopman.models.network import Network

Y = np.column_stack([np.arange(7.0), np.ones(7)])


@pytest.fixture
def model():
    """y = 0.9ᵏ a + 0.5ᵏ b, whose two states need one past sample."""
    plain = dk.build_model(np.diag([0.9, 0.5]), C=[[1, 1]], sample_time=2, outputs=["x"])
    return replace(plain, window_encoder=Network.affine(np.linalg.inv([[1, 1], [1 / 0.9, 2]])))


@pytest.mark.parametrize("u", [{}, {"u": None}, {"u": np.empty((7, 0))}])
def test_a_log_needs_no_inputs(u):
    log = dk.Log(y=Y, sample_time=1, **u)
    assert (log.u.shape, log.inputs, log[2:5].u.shape) == ((7, 0), [], (3, 0))
    assert repr(log.resample(3)) == "Log(3 samples at 3 s; no inputs; outputs y1, y2)"
    np.testing.assert_array_equal(log.select([], ["y2", "y1"]).y, Y[:, ::-1])


def test_a_log_is_read_without_inputs(tmp_path):
    pd.DataFrame({"Time [s]": 2 * np.arange(7), "x": Y[:, 0]}).to_csv(
        tmp_path / "a.csv", index=False
    )
    log = dk.read_log(tmp_path / "a.csv", inputs=[], outputs=["x"])
    assert (log.u.shape, log.sample_time) == ((7, 0), 2)
    np.testing.assert_array_equal(log.y, Y[:, :1])


def test_a_model_runs_from_its_past_and_survives_saving_and_resampling(model, tmp_path):
    k = np.arange(12)[:, None]
    log = dk.Log(y=3 * 0.9**k - 0.5**k, sample_time=2, outputs=["x"])
    model.save(tmp_path / "model.npz")
    loaded = dk.load_model(tmp_path / "model.npz")
    assert repr(loaded) == "Model(imported, 2 states at 2 s; no inputs; outputs x)"
    for u in (10, np.int64(10), log.u[2:]):
        np.testing.assert_allclose(loaded.simulate(u, log.y[2], log[:2]), log.y[2:])
    np.testing.assert_allclose(model.resample(6).simulate(4, 1), model.simulate(12, 1)[::3])


def test_an_empty_bilinear_term_is_no_term(model):
    assert replace(model, N=np.empty((0, 2, 2))).is_linear


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: dk.Log(y=Y, sample_time=1, inputs=["Q"]), "u is missing"),
        (
            lambda m: dk.Log(y=Y, sample_time=1).select(["Q"], ["y1", "y2"]),
            "no inputs, but needs Q",
        ),
        (lambda m: m.simulate(2.5, 1), "number of samples"),
        (lambda m: m.simulate(-1, 1), "number of samples"),
        (lambda m: m.simulate(np.ones(5), 1), r"needs \(samples, 0\)"),
        (lambda m: dk.build_model([[1]], C=[[1]], sample_time=1, inputs=["Q"]), "without B"),
    ],
)
def test_mistakes_are_named(model, call, message):
    with pytest.raises(ValueError, match=message):
        call(model)


def test_the_analysis_counts_what_the_initial_states_excite(model):
    found = dk.analyse(model)
    assert (found.controllable, found.observable, found.minimal_size) == (False, True, 2)
    assert min(found.hankel_singular_values) > 0
    assert minimal(model) is model
    one_mode = replace(model, encoder=Network.affine([[1], [0]]), window_encoder=None)
    assert minimal(one_mode).latent_size == 1
    np.testing.assert_allclose(minimal(one_mode).simulate(9, 2), one_mode.simulate(9, 2))
    still = replace(one_mode, encoder=Network.affine([[0], [0]]))
    assert minimal(still) is still
