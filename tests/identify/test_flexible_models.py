"""Bilinear and EDMD models, the window encoder and the automatic choice, on simulated plants."""

from itertools import product

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import dmpc_koopman as dk
from dmpc_koopman.identify.kinds.bilinear.stability import Barrier


def logged(step, samples, seed, noise=0.0, hold=6, size=1):
    random = np.random.default_rng(seed)
    u = np.repeat(random.uniform(0, 1, (samples // hold, 2)), hold, axis=0)
    x, y = np.zeros(size), []
    for u_k in u:
        y.append(x[-1])
        x = step(x, u_k)
    return dk.Log(u=u, y=y + noise * random.normal(size=len(y)), sample_time=1)


def mixer(x, u):
    """Flow times temperature, which no linear model can follow."""
    return x + 0.3 * u[1] * (1 - x) - (0.02 + 0.4 * u[0]) * x


def pipe(x, u):
    """Five samples of dead time before a lag."""
    return np.array([u[0] - u[1], *x[:4], 0.6 * x[5] + 0.4 * x[4]])


def error(model, log):
    return dk.score(model, log).rmse[0] / log.y.std()


@pytest.fixture(scope="module")
def bilinear():
    return dk.identify(logged(mixer, 300, 0, 0.003), "koopman-bilinear", latent_size=6, members=2)


@pytest.mark.slow
def test_a_bilinear_plant_is_recovered_where_n4sid_fails(bilinear):
    test = logged(mixer, 300, 1)
    assert bilinear.latent_size == 6
    assert error(bilinear, test) < 0.03
    assert error(dk.identify(logged(mixer, 300, 0, 0.003), "n4sid"), test) > 0.2


def test_bilinear_dynamics_contract_for_any_input_even_when_fitted_to_noise():
    random = np.random.default_rng(0)
    noise = dk.Log(u=random.normal(size=(60, 2)), y=random.normal(size=60).cumsum(), sample_time=1)
    model = dk.identify(noise, "koopman-bilinear", latent_size=4)
    for u in product([-1e3, -1, 0.5, 1e3], repeat=2):
        assert np.linalg.norm(model.step_jacobians(np.zeros(4), np.array(u))[0], 2) < 1


@pytest.mark.parametrize("inputs", [2, 7])
def test_the_barrier_has_the_derivatives_of_its_value_and_ends_at_instability(inputs):
    barrier, shape = Barrier(np.outer([-1, 2], np.ones(inputs)), 1.0), (2, 1 + inputs, 2)
    point = np.random.default_rng(0).normal(size=shape).ravel() / (10 * inputs)
    gradient, hessian = barrier.derivatives(point.reshape(shape))
    slope = approx_fprime(point, lambda x: barrier(x.reshape(shape)))
    curvature = approx_fprime(point, lambda x: barrier.derivatives(x.reshape(shape))[0])
    np.testing.assert_allclose(gradient, slope, atol=1e-5)
    np.testing.assert_allclose(hessian, curvature, atol=1e-4)
    unstable_at_a_corner = np.zeros(shape)
    unstable_at_a_corner[0, 1:, 0] = 0.51 / inputs
    assert barrier(unstable_at_a_corner) == np.inf


@pytest.mark.parametrize("kind", ["n4sid", "edmd", "koopman-bilinear"])
@pytest.mark.slow
def test_an_integrating_plant_can_opt_out_of_stability(kind):
    def tank(x, u):
        return x + u[0] - u[1]

    size = {"latent_size": 2} if kind == "koopman-bilinear" else {}
    model = dk.identify(logged(tank, 300, 0, 0.01), kind, stable=False, **size)
    assert error(model, logged(tank, 120, 1)) < 0.15


@pytest.mark.parametrize("dictionary", ["polynomial", "rbf"])
@pytest.mark.slow
def test_edmd_recovers_dead_time_and_reads_it_from_the_past(dictionary):
    model = dk.identify(logged(pipe, 600, 0, size=6), "edmd", dictionary=dictionary, delays=5)
    test = logged(pipe, 120, 1, size=6)
    y = model.simulate(test.u[50:], test.y[50], past=test[:50])
    np.testing.assert_allclose(y, test.y[50:], atol=0.02)
    assert np.abs(model.simulate(test.u[50:], test.y[50]) - test.y[50:]).max() > 0.1


@pytest.mark.slow
def test_the_window_encoder_sees_dead_time_that_one_sample_hides():
    model = dk.identify(logged(pipe, 600, 0, 0.002, size=6), "n4sid", order=6)
    test = logged(pipe, 240, 1, size=6)

    def errors(with_past):
        runs = ((test[k : k + 8], test[:k] if with_past else None) for k in range(20, 220, 7))
        return np.std([model.simulate(run.u, run.y[0], past) - run.y for run, past in runs])

    assert errors(with_past=True) < 0.2 * errors(with_past=False)
    with pytest.raises(ValueError, match="past must end in 10 complete samples"):
        model.simulate(test.u[3:], test.y[3], test[:3])


@pytest.mark.parametrize("kind", ["edmd", "koopman-bilinear"])
def test_they_save_load_and_export_like_the_rest(kind, bilinear, tmp_path):
    log = logged(mixer, 120, 2)
    model = bilinear if kind == bilinear.kind else dk.identify(log, kind)
    model.save(tmp_path / "model.npz")
    f, past = dk.to_casadi(dk.load_model(tmp_path / "model.npz")), log[50 - model.past_length : 50]
    z, u = f.encode_window(log.y[50], past.u, past.y), 3 * log.u[50:60] - 1  # beyond the range too
    for u_k, expected in zip(u, model.simulate(u, log.y[50], past), strict=True):
        assert f.decode(z).full().ravel() == pytest.approx(expected, abs=1e-9)
        z = f.step(z, u_k)


@pytest.mark.slow
def test_n4sid_finds_the_order_on_validation_data():
    def two_lags(x, u):
        return np.array([0.9 * x[0] + 0.1 * u[0], 0.7 * x[1] + 0.3 * x[0] + 0.1 * u[1]])

    logs = [logged(two_lags, 300, seed, 0.005, size=2) for seed in range(2)]
    assert dk.identify(logs, "n4sid").latent_size == 2


@pytest.mark.slow
def test_auto_takes_the_bilinear_model_for_a_bilinear_plant_and_says_why(capsys):
    model = dk.identify(logged(mixer, 180, 0, 0.003), window=30, workers=1)
    assert model.kind == "koopman-bilinear"
    assert "below that of" in capsys.readouterr().err
    assert error(model, logged(mixer, 300, 1)) < 0.05


def first_order(x, u):
    return 0.8 * x + u[0] - u[1]


@pytest.mark.slow
def test_auto_keeps_a_linear_model_for_a_linear_plant():
    logs = [logged(first_order, 180, seed, 0.1) for seed in range(3)]
    models = [dk.identify(log, window=30, workers=1) for log in logs]
    assert all(model.is_linear and model.latent_size == 1 for model in models)
    simplest = [model for model in models if model.kind == "pem"]
    assert len(simplest) >= 2 and all("clearly beat it" in m.info["selection"] for m in simplest)


def test_auto_takes_n4sid_for_a_log_too_short_to_validate_on():
    model = dk.identify(logged(first_order, 60, 0, 0.1), window=30, workers=1)
    assert model.kind == "n4sid" and "too short" in model.info["selection"]


def test_the_window_encoder_sees_a_condition_that_was_not_logged():
    def run(feed, seed):
        return logged(lambda x, u: 0.8 * x + 0.2 * (u[0] - u[1] + feed), 120, seed, 0.002)[20:]

    logs = [run(feed, seed) for seed, feed in enumerate(np.linspace(-0.3, 0.3, 6))]
    model, test = dk.identify(logs, "n4sid", order=2, stable=False), run(0.25, 9)

    def errors(with_past):
        runs = ((test[k : k + 30], test[:k] if with_past else None) for k in range(10, 70, 5))
        return np.abs([model.simulate(part.u, part.y[0], past) - part.y for part, past in runs])

    assert errors(with_past=True).mean() < 0.25 * errors(with_past=False).mean()


@pytest.mark.slow
def test_the_past_gives_a_curved_bilinear_model_its_hidden_state_even_as_the_input_moves():
    """Two tanks in series, of which only the lower is measured."""

    def tanks(seed, samples):
        u, x = np.repeat(np.random.default_rng(seed).uniform(0.1, 0.9, samples // 20), 20), [[1, 1]]
        for inflow in u[:-1]:
            upper, lower = 0.5 * np.sqrt(x[-1])
            x.append(x[-1] + 0.25 * np.array([inflow - upper, upper - lower]))
        return dk.Log(u=u, y=np.array(x)[:, 1], sample_time=1)

    def error(with_past):
        misses = [
            model.simulate(test.u[k : k + 40], test.y[k], test[:k] if with_past else None)
            - test.y[k : k + 40]
            for k in range(40, 960, 20)
        ]
        return np.sqrt(np.mean(np.square(misses)))

    model = dk.identify(tanks(0, 3000), "koopman-bilinear", decoder_size=6, grade=False)
    test = tanks(1, 1000)
    assert error(with_past=True) < 0.4 * error(with_past=False)
