from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import lfilter

from dmpc_koopman.data.log import Log
from dmpc_koopman.identify import identify
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.sampling import start_probabilities
from dmpc_koopman.identify.scoring import score

QUICK = {"window": 20, "steps": 50, "batch_size": 16}
SMALL_NONLINEAR = {"latent_size": 6, "encoder_sizes": [16], "decoder_sizes": [16]}
GAINS = np.array([[1.0, 0.8], [-0.5, 1.2]])


def steps(samples, inputs, seed=0):
    return np.repeat(np.random.default_rng(seed).uniform(-1, 1, (samples // 10, inputs)), 10, 0)


def lags(u, gains=GAINS, noise=0.02, sensor=lambda x: x):
    poles = np.linspace(0.6, 0.8, len(gains))
    x = np.column_stack(
        [lfilter([0, 1 - a], [1, -a], u @ row) for row, a in zip(gains, poles, strict=True)]
    )
    y = sensor(x) + np.random.default_rng(1).normal(0, noise, x.shape)
    return Log(u=u, y=y, sample_time=1)


def bumped_twice(samples):
    u = steps(samples, 2)
    u[:, 1] = 0
    u[samples // 4 :][:30, 1], u[3 * samples // 5 :][:30, 1] = 1, -1
    return u


def fitted(logs, kind="koopman-linear", **options):
    return identify(logs, kind, progress=False, workers=1, **options)


def gains_of(model):
    def settled(u):
        return model.simulate(np.tile(u, (100, 1)), model.output_scaler.mean)[-1]

    return np.transpose([(settled(u) - settled(-u)) / 2 for u in np.eye(len(model.inputs))])


def with_gaps(log):
    u, y = log.u.copy(), log.y.copy()
    u[100::150, 0] = y[::37, 1] = np.nan
    return replace(log, u=u, y=y)


def under_feedback(samples):
    """The plant of ``lags``, with each input also answering an output."""
    random, poles = np.random.default_rng(1), np.array([0.6, 0.8])
    x, u, y = np.zeros(2), steps(samples, 2), random.normal(0, 0.02, (samples, 2))
    for k in range(samples):
        y[k] += x
        u[k] -= 0.8 * y[k]
        x = poles * x + (1 - poles) * (GAINS @ u[k])
    return Log(u=u, y=y, sample_time=1)


def with_slow_output(log):
    y = log.y.copy()
    y[np.arange(len(y)) % 5 > 0, 1] = np.nan
    return replace(log, y=y)


@pytest.mark.parametrize(
    ("log", "options"),
    [
        pytest.param(lags(steps(60, 2)), {}, id="short"),
        pytest.param(lags(steps(400, 2), noise=0.3), {}, id="noisy"),
        pytest.param(with_gaps(lags(steps(400, 2))), {}, id="gaps"),
        pytest.param(with_slow_output(lags(steps(400, 2))), {}, id="slow output"),
        pytest.param(lags(steps(400, 2)), {"stable": False}, id="not stable"),
        pytest.param(under_feedback(400), {}, id="feedback"),
    ],
)
@pytest.mark.slow
def test_linear_koopman_is_not_behind_n4sid(log, options):
    test = lags(steps(400, 2, seed=5))
    model = fitted([log], **QUICK, **options)
    n4sid = fitted([log], "n4sid", window=QUICK["window"], **options)
    assert model.kind == "koopman-linear"
    assert (score(model, test).rmse <= 1.03 * score(n4sid, test).rmse).all()


@pytest.mark.slow
def test_the_network_is_kept_where_lifting_makes_the_plant_linear():
    def run(seed):
        """x₁ decays, and x₂ follows x₁² and the input. So (x₁, x₁², x₂) is linear."""
        u = steps(30, 1, seed)
        x1 = np.random.default_rng(seed + 100).uniform(-2, 2) * 0.9 ** np.arange(len(u))
        x2 = lfilter([0, 0.4], [1, -0.6], x1**2 + 0.2 * u[:, 0])
        return Log(u=u, y=np.column_stack([x1, x2]), sample_time=1)

    train, test = [run(seed) for seed in range(60)], [run(seed) for seed in range(60, 80)]
    model = fitted(train, window=20, steps=400, latent_size=8)
    assert model.info["solution"] == "network"
    assert score(model, test).rmse[1] < 0.5 * score(fitted(train, "n4sid"), test).rmse[1]


@pytest.mark.parametrize("latent_size", [1, 3])
@pytest.mark.slow
def test_the_linear_solution_respects_latent_size(latent_size):
    log = lags(steps(400, 2))
    model = fitted(
        [replace(log, y=log.y.sum(axis=1), outputs=["y"])], latent_size=latent_size, **QUICK
    )
    assert model.latent_size <= latent_size


@pytest.mark.slow
def test_logs_too_broken_for_n4sid_still_give_a_network():
    log = lags(steps(600, 2))
    pieces = [log[start : start + 3] for start in range(0, 600, 3)]
    assert fitted(pieces, **QUICK).info["solution"] == "network"


def test_the_paper_preset_is_never_replaced():
    model = fitted([lags(steps(400, 2))], preset="paper", steps=2)
    assert model.info["solution"] == "network" and not model.encoder.is_affine


def test_a_rich_step_test_is_sampled_evenly_and_keeps_its_nonlinear_network():
    log = lags(steps(400, 2))
    chances = start_probabilities(Dataset.from_logs([log], 1), 20)
    assert chances.reshape(3, -1).sum(axis=1) == pytest.approx([1 / 3] * 3, abs=0.05)
    assert not fitted([log], "koopman-nonlinear", **SMALL_NONLINEAR, **QUICK).is_linear


@pytest.mark.parametrize("kind", ["koopman-linear", "koopman-nonlinear"])
@pytest.mark.slow
def test_inputs_bumped_in_turn_get_their_gains(kind):
    gains = np.random.default_rng(0).uniform(0.5, 1.5, (2, 8))
    u = np.kron(np.eye(8), np.repeat([[1.0], [-1.0], [0.0]], 25, axis=0))
    model = fitted([lags(u, gains)], kind)
    assert gains_of(model) == pytest.approx(gains, abs=0.05)


@pytest.mark.slow
def test_a_linear_network_learns_an_input_that_is_bumped_twice():
    log = lags(bumped_twice(20_000))
    model = fitted([log], skip=False, latent_size=6, window=20, steps=300, batch_size=16)
    assert gains_of(model) == pytest.approx(GAINS, abs=0.1)


@pytest.mark.slow
def test_a_nonlinear_network_learns_an_input_that_is_bumped_twice():
    log = lags(bumped_twice(6000), sensor=lambda x: x + 0.25 * x**2)
    options = {"window": 20, "steps": 300, "batch_size": 16, "learning_rate": 0.015}
    model = fitted([log], "koopman-nonlinear", **SMALL_NONLINEAR, **options)
    assert model.info["solution"] == "network"
    assert gains_of(model) == pytest.approx(GAINS, abs=0.15)
