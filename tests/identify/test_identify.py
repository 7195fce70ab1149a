import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import dlsim
from sippy_unipi.OLSims_methods import OLSims

from dmpc_koopman.data.log import Log
from dmpc_koopman.identify import identify
from dmpc_koopman.identify.kinds.koopman.layers import Mlp, to_array, to_tensor
from dmpc_koopman.identify.kinds.koopman.paper import rollout
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.scoring import free_run, score
from dmpc_koopman.identify.selection.validation import folds
from dmpc_koopman.models.analysis import analyse

A = np.array([[0.9, 0.0], [0.2, 0.7]])
B = np.array([[0.1, 0.05], [0.0, -0.2]])
SMALL = {"latent_size": 4, "window": 20, "batch_size": 16}


def step_test(seed, samples=400, noise=0.0, sensor=lambda x: x, A=A):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-1, 1, (samples // 10, 2)), 10, axis=0)
    x = dlsim((A, B, np.eye(2), np.zeros((2, 2)), 1), u, x0=rng.uniform(-0.5, 0.5, 2))[1]
    y = 50 + 10 * sensor(x) + rng.normal(0, noise, x.shape)
    return Log(u=u + 3, y=y, sample_time=1)


def with_gaps(log, inputs=(), outputs=()):
    u, y = log.u.copy(), log.y.copy()
    u[list(inputs), 0] = y[list(outputs), 1] = np.nan
    return replace(log, u=u, y=y)


def poles(matrix):
    return np.sort_complex(np.linalg.eigvals(matrix))


@pytest.fixture(scope="module")
def baseline():
    return identify(step_test(0, 2000), "n4sid", order=2)


@pytest.mark.slow
def test_n4sid_recovers_a_linear_plant(baseline):
    assert poles(baseline.A) == pytest.approx([0.7, 0.9], abs=0.005)
    assert score(baseline, step_test(1)).fit.min() > 98


def test_n4sid_agrees_with_sippy_on_one_log():
    log = step_test(0, noise=0.2)
    u, y = ((signals - signals.mean(axis=0)).T for signals in (log.u, log.y))
    expected = OLSims(y, u, 10, fixed_order=2)[0]
    assert poles(identify(log, "n4sid", order=2, horizon=10).A) == pytest.approx(poles(expected))


def test_n4sid_joins_short_broken_logs_without_crossing_them():
    logs = [with_gaps(step_test(seed, 50), inputs=[25], outputs=[7]) for seed in range(30)]
    assert poles(identify(logs, "n4sid", order=2).A) == pytest.approx([0.7, 0.9], abs=0.005)


@pytest.mark.slow
def test_stability_is_enforced_unless_declined():
    log = step_test(0, 200, A=np.diag([1.01, 0.7]))
    assert analyse(identify(log, "n4sid", order=3)).stable
    assert not analyse(identify(log, "n4sid", order=3, stable=False)).stable


@pytest.mark.slow
def test_a_model_fitted_at_a_finer_step_is_rescaled(baseline):
    model = identify(step_test(0, 2000), "n4sid", order=2, sample_time=5, fit_sample_time=1)
    u = step_test(1).u[::5]
    expected = baseline.simulate(np.repeat(u, 5, axis=0), [50, 50])[::5]
    assert model.sample_time == 5
    assert model.simulate(u, [50, 50]) == pytest.approx(expected)


def test_linear_koopman_learns_through_gaps_and_is_minimal():
    logs = [with_gaps(step_test(s, 200), inputs=[90], outputs=range(0, 200, 7)) for s in (0, 1)]
    model = identify(logs, "koopman-linear", steps=300, **SMALL)
    found = analyse(model)
    assert model.is_linear and found.stable and found.minimal_size == model.latent_size
    assert score(model, step_test(2)).fit.min() > 90
    assert json.loads(json.dumps(model.info)) == model.info


def test_surplus_states_are_removed():
    log = step_test(0)
    log = Log(u=log.u[:, 0], y=log.y[:, 0], sample_time=1)
    model = identify(log, "koopman-linear", latent_size=40, steps=5)
    assert analyse(model).minimal_size == model.latent_size < 40


@pytest.mark.slow
def test_nonlinear_koopman_beats_n4sid_on_a_curved_sensor():
    train, test = (step_test(seed, 800, sensor=lambda x: x + 0.6 * x**2) for seed in (0, 1))
    model = identify(train, "koopman-nonlinear", steps=500, **SMALL)
    assert score(model, test).mae.mean() < 0.5 * score(identify(train, "n4sid"), test).mae.mean()


@pytest.mark.slow
def test_training_stops_early_on_noise():
    rng = np.random.default_rng(0)
    log = Log(u=rng.normal(size=100), y=rng.normal(size=100), sample_time=1)
    info = identify(log, "koopman-nonlinear", steps=5000, patience=50, **SMALL).info
    assert info["best_step"] < info["steps_taken"] < 1000


@pytest.mark.slow
def test_a_seed_repeats_and_global_state_is_left_alone():
    def predict(seed):
        model = identify(log, "koopman-nonlinear", seed=seed, steps=10, **SMALL)
        return model.simulate(log.u, log.y[0])

    log, state, threads = step_test(0), torch.get_rng_state(), torch.get_num_threads()
    torch.set_num_threads(2)
    first, after = predict(1), torch.get_num_threads()
    torch.set_num_threads(threads)
    assert after == 2 and torch.equal(state, torch.get_rng_state())
    assert np.array_equal(first, predict(1)) and not np.allclose(first, predict(2))


@pytest.mark.slow
def test_the_paper_preset_has_the_papers_layers():
    model = identify(step_test(0), "koopman-nonlinear", preset="paper", steps=2)
    for network, sizes, activation in (
        (model.encoder, [60, 120, 180, 30], "relu"),
        (model.decoder, [180, 120, 60, 2], "elu"),
    ):
        assert [node.op for node in network.nodes] == ["linear", activation] * 3 + ["linear"]
        assert [len(node.arrays["bias"]) for node in network.nodes[::2]] == sizes


@pytest.mark.slow
def test_progress_rises_to_one_and_is_silent_off_a_terminal(capsys):
    seen = []
    identify(step_test(0), "koopman-linear", steps=60, progress=lambda _, f: seen.append(f))
    assert len(seen) > 2 and seen == sorted(seen) and seen[-1] == 1
    identify(step_test(0), "n4sid")
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize("samples", [1, 2, 7, 80])
def test_the_fast_rollout_is_the_recursion(samples):
    u = np.random.default_rng(0).normal(size=(samples, 2))
    expected = dlsim((A, B, np.eye(2), np.zeros((2, 2)), 1), u, x0=[1, -1])[1]
    states = rollout(*map(to_tensor, (A, B, [[1, -1]], u[:, None])))
    assert to_array(states[:, 0]) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(("activation", "skip"), [("relu", False), ("elu", True), ("silu", True)])
def test_networks_agree_with_torch(activation, skip):
    rng = np.random.default_rng(0)
    mlp, x = Mlp([3, 8, 5, 2], activation, skip, rng), rng.normal(size=(20, 3))
    assert mlp.to_network()(x) == pytest.approx(to_array(mlp(to_tensor(x))), abs=1e-5)


def test_windows_cross_neither_logs_nor_missing_inputs():
    ramps = [Log(u=np.arange(30), y=np.arange(30) + 100 * i, sample_time=1) for i in range(2)]
    ramps[1] = replace(ramps[1], u=np.where(ramps[1].u == 12, np.nan, ramps[1].u))
    data = Dataset.from_logs(ramps, 1)
    rises = np.diff(data.output_scaler.restore(data.windows(data.starts(), 20).y), axis=1)
    assert rises[np.isfinite(rises)] == pytest.approx(1)


def test_validation_targets_are_hidden_from_training():
    training, validation, _ = folds(Dataset.from_logs([step_test(0, noise=0.1)], 1))[0]
    assert np.isfinite(validation.y[:, 1:]).any()
    assert not np.isin(validation.y[:, 1:], training.y).any()


def test_scores_match_a_known_error(baseline):
    log = step_test(1, 100)
    y = baseline.simulate(log.u, log.y[0])
    y[0] = log.y[0]
    y[1:, 0] += 2
    found = score(baseline, replace(log, y=y))
    assert found.outputs == ("y1", "y2")
    assert found.mae == pytest.approx([1.98, 0], abs=0.01)
    assert found.rmse == pytest.approx([1.99, 0], abs=0.02)
    assert found.fit[0] == pytest.approx(100 * (1 - 1.99 / y[:, 0].std()), abs=0.1)


def test_a_free_run_restarts_after_a_missing_input(baseline):
    log = with_gaps(step_test(1, 100), inputs=[40], outputs=[10, 41])
    predicted = free_run(baseline, log)
    assert np.flatnonzero(np.isnan(predicted[:, 0])).tolist() == [40, 41]
    assert predicted[42:] == pytest.approx(baseline.simulate(log.u[42:], log.y[42]))
    assert score(baseline, log).mae == pytest.approx(np.nanmean(abs(predicted - log.y), axis=0))


def test_columns_are_matched_by_name(baseline):
    log = step_test(1)
    swapped = replace(log, u=log.u[:, ::-1], inputs=["u2", "u1"])
    assert np.array_equal(free_run(baseline, swapped), free_run(baseline, log))


@pytest.mark.parametrize(
    ("kind", "options", "message"),
    [
        ("koopman-liner", {}, "did you mean 'koopman-linear'"),
        ("koopman-linear", {"latent_sise": 3}, "did you mean 'latent_size'"),
        ("koopman-linear", {"preset": "papers"}, "did you mean 'paper'"),
        ("koopman-linear", {"encoder_sizes": 8}, "encoder_sizes must list"),
        ("koopman-linear", {"learning_rate": 1e6, "stable": False}, "diverged"),
        ("n4sid", {"order": 2.5}, "order must be a whole number"),
        ("n4sid", {"order": 100}, "too short"),
        ("n4sid", {"seed": -1}, "seed must be"),
        ("n4sid", {"sample_time": 3, "fit_sample_time": 2}, "multiple of fit_sample_time"),
        ("n4sid", {"sample_time": 100}, "too short"),
    ],
)
@pytest.mark.slow
def test_wrong_settings_are_named(kind, options, message):
    with pytest.raises(ValueError, match=message):
        identify(step_test(0), kind, **options)


def test_unusable_logs_are_named():
    log = step_test(0)
    for logs, message in (
        ([], "at least one"),
        (replace(log, u=log.u * [1, 0]), "u2 stays at 0"),
        (replace(log, y=log.y * [np.nan, 1]), "y1 has no values"),
        ([log, replace(log, outputs=["y1", "T"], name="late")], "late has the outputs y1, T"),
        ([replace(log, units={"y1": unit}) for unit in "KC"], "y1 in C and K"),
    ):
        with pytest.raises(ValueError, match=message):
            identify(logs, "n4sid")


def test_checking_options_imports_no_heavy_library():
    script = "import sys, dmpc_koopman.identify.options; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"torch", "sippy_unipi", "sklearn", "scipy", "rich"} & set(loaded)
