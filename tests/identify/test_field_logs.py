"""The right model from logs with feedback, dead time, levels, slow analysers and rare moves."""

import warnings

import numpy as np
import pandas as pd
import pytest
from field_logs import causes, fit, lag, noisy, simulated, steps, under_pi
from scipy.signal import lfilter

import dmpc_koopman as dk
from dmpc_koopman.identify.selection.validation import Windows, errors_of

K = np.arange(150)


def settle(model, plant, state, steps=500, horizon=15):
    """The true outputs after following setpoints of 1. ``plant`` maps a state and u to the next."""
    study = dk.Study(
        inputs={name: {"min": -20, "max": 20, "move_cost": 0.01} for name in model.inputs},
        outputs={name: {"setpoint": 1, "tracking_cost": 1} for name in model.outputs},
        control={"sample_time": 1, "horizon": horizon},
    )
    controller, p = dk.Controller(model, study), len(model.outputs)
    for _ in range(steps):
        state = plant(state, controller.step(state[:p]))
    return state[:p]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow
def test_feedback_and_a_drifting_load_do_not_bias_the_default_model(seed):
    model = fit(*under_pi(0.9, 2, 0.2, load=0.05, setpoints=0.3, seed=seed), "auto")
    assert model.evidence.feedback == ("u1",)
    assert simulated(model, 4)[:, 0, 0] == pytest.approx(1 - 0.9 ** K[:4], rel=0.1)
    assert simulated(model, 150)[-1, 0, 0] == pytest.approx(1, abs=0.3)


@pytest.mark.slow
def test_n4sid_says_that_feedback_biases_it():
    log = dk.Log(**dict(zip("uy", under_pi(0.9, 2, 0.2, 0.05, 0.3), strict=True)), sample_time=1)
    with pytest.warns(dk.ModelWarning) as said:
        dk.identify(log, "n4sid")
    assert any("feedback, which biases n4sid" in str(warning.message) for warning in said)


def test_validation_does_not_reward_learning_the_controller():
    u, y = under_pi(0.9, 2, 0.2, load=0.05, setpoints=0.1)
    runs = Windows(u.reshape(-1, 150, 1), y.reshape(-1, 150, 1))
    true = errors_of(lag(u, 0.9).reshape(runs.y.shape), runs)
    idle = errors_of(0 * runs.y, runs)  # the controller holds y still, so "no effect" fits well
    assert idle.simulation < true.simulation and true.prediction < idle.prediction


@pytest.mark.slow
def test_an_unstable_plant_is_found_and_held_without_offset():
    model = fit(*under_pi(1.05, 4, 0.2, load=0.02, setpoints=1), "auto")
    assert simulated(model, 20)[:, 0, 0] == pytest.approx(2 * (1.05 ** K[:20] - 1), rel=0.05)
    assert settle(model, lambda x, u: 1.05 * x + 0.1 * (u + 0.4), np.zeros(1)) == pytest.approx(1)


def test_two_outputs_that_show_one_unstable_mode_share_its_state():
    u, y = under_pi(1.05, 4, 0.2, load=0.005, setpoints=1)
    model = fit(u, np.column_stack([y, noisy(-2 * y, 0.03)]))
    assert (np.abs(np.linalg.eigvals(model.A)) > 1).sum() == 1
    assert simulated(model, 20)[-1, :, 0] == pytest.approx([3.05, -6.1], rel=0.1)


@pytest.mark.slow
def test_a_level_and_a_temperature_share_a_plant():
    u = steps(1500, 2, 25)
    y = np.column_stack([lfilter([0, 0.1], [1, -1], u[:, 0]), lag(u @ [-0.5, 1], 0.9)])
    model = fit(u, noisy(y))
    found = dk.step_responses(model)
    assert list(found.settles) == [False, True]
    assert found.gain.value == pytest.approx(np.array([[0.1, 0], [-0.5, 1]]), abs=0.01)

    def upset(x, u):
        return np.array([x[0] + 0.1 * (u[0] - 0.5), 0.9 * x[1] + 0.1 * (u @ [-0.5, 1] + 0.3)])

    assert settle(model, upset, np.zeros(2)) == pytest.approx([1, 1], abs=1e-3)
    assert dk.analyse(fit(u, noisy(y), stable=True)).stable


@pytest.mark.parametrize("samples", [600, 12_000])
def test_a_level_with_only_sensor_noise_is_an_integrator(samples):
    u = steps(samples, 1, 30)
    assert not dk.step_responses(fit(u, noisy(lfilter([0, 0.1], [1, -1], u, axis=0), 0.3))).settles[
        0
    ]


@pytest.mark.parametrize("kind", ["auto", "n4sid", "edmd", "koopman-bilinear"])
@pytest.mark.slow
def test_each_input_has_its_own_dead_time(kind):
    u = steps(2000, 2, 40)
    size = {"latent_size": 3, "window": 40} if kind == "koopman-bilinear" else {}
    model = fit(u, noisy(lag(u[:, 0], 0.8, 60) - 2 * lag(u[:, 1], 0.8, 12)), kind, **size)
    true = np.column_stack([lag(np.ones(150), 0.8, 60), -2 * lag(np.ones(150), 0.8, 12)])
    assert simulated(model, 150)[:, 0] == pytest.approx(true, abs=0.12)
    assert dk.step_responses(model).dead_time.value[0] == pytest.approx([60, 12], abs=1.5)


def test_si_units_and_a_slow_step_change_only_the_units():
    u = steps(1500, 2, 30)
    y = noisy(lag(u[:, 0], 0.8, 10) - lag(u[:, 1], 0.9))
    found = dk.step_responses(fit(u * [1e6, 1e-5] + [4e6, 1e-4], 3e5 + 1e3 * y, sample_time=900))
    assert found.gain.value[0] == pytest.approx([1e-3, -1e8], rel=0.02)
    assert found.dead_time.value[0] == pytest.approx([9000, 0], abs=300)
    assert found.settling_time.value[0] == pytest.approx([900 * 24, 900 * 29], abs=1000)


@pytest.mark.parametrize("kind", ["auto", "n4sid", "edmd"])
@pytest.mark.parametrize("between", ["missing", "held", "joined"])
@pytest.mark.slow
def test_an_analyser_has_its_own_rate(kind, between):
    u, gains = steps(1500, 2, 30), np.array([[1, 0.5], [0.5, -1]])
    y, read = noisy(lag(u @ gains.T, 0.9)), np.arange(2, 1500, 5)
    y[:, 1] = {
        "missing": np.where(np.arange(1500) % 5 == 2, y[:, 1], np.nan),
        "held": y[read[(np.arange(1500) - 2).clip(0) // 5], 1],
        "joined": np.interp(np.arange(1500), read, y[read, 1]),
    }[between]
    model = fit(u, y, kind)
    assert model.reading_intervals == {"y2": 5}
    assert simulated(model, 100)[-1] == pytest.approx(gains, abs=0.06)


@pytest.mark.parametrize("between", ["held", "blank"])
def test_an_analyser_may_read_at_irregular_times(between, tmp_path):
    u, read = steps(3000, 1, 47), np.cumsum(np.random.default_rng(0).integers(8, 23, 190))
    table = pd.DataFrame({"time": range(3000), "u": u[:, 0]})
    table["y"] = pd.Series(noisy(2 * lag(u[:, 0], 0.95, 3))[read], read)
    (table.ffill() if between == "held" else table).to_csv(tmp_path / "log.csv", index=False)
    with warnings.catch_warnings(action="ignore", category=dk.LogWarning):
        log = dk.read_log(tmp_path / "log.csv", ["u"], ["y"])
    model = dk.identify(log, "pem")
    assert simulated(model, 150)[:, 0, 0] == pytest.approx(2 * lag(np.ones(150), 0.95, 3), abs=0.03)
    assert model.reading_intervals["y"] == pytest.approx(15, abs=2)
    assert dk.score(model, log).rmse < 0.03


def test_a_noise_free_gain_is_not_taken_for_an_analyser():
    u = np.repeat(np.random.default_rng(0).uniform(size=40), 10)
    model = fit(u, 2 * lag(u, 0, 3))
    assert not model.reading_intervals
    assert simulated(model, 7)[:, 0, 0] == pytest.approx([0, 0, 0, 0, 2, 2, 2], abs=0.01)


@pytest.mark.slow
def test_a_square_wave_does_not_add_its_period_to_the_dead_time():
    for seed in range(4):
        u = np.column_stack([np.arange(1500) // 20 % 2, steps(1500, 1, 30, seed)])
        model = fit(u, noisy(2 * lag(u[:, 0], 0.9, 3) - 0.5 * lag(u[:, 1], 0.8), seed=seed + 9))
        assert dk.step_responses(model).dead_time.value[0, 0] == pytest.approx(3, abs=0.3)


@pytest.mark.slow
def test_a_level_with_an_inverse_response_integrates():
    u, drum = steps(1500, 1, 30), ([0, -0.1, 0.12], np.poly([1, 0.8]))
    found = dk.step_responses(fit(u, noisy(lfilter(*drum, u, axis=0))))
    assert not found.settles[0] and found.gain.value == pytest.approx(0.1, rel=0.02)


@pytest.mark.parametrize(
    ("poles", "gain", "pid"),
    [(1.02 * np.exp([0.2j, -0.2j]), 0.02, (1, 0.1, 8)), ([1, 1], 0.005, (2, 0.03, 20))],
)
@pytest.mark.slow
def test_a_growing_oscillation_and_a_double_integrator_are_found(poles, gain, pid):
    a, random = np.poly(poles).real, np.random.default_rng(0)

    def plant(x, u):
        return np.array([-a[1:] @ x[:2] + gain * (u[0] + x[2]), x[0], u[0]])

    x, total, last, rows = np.zeros(3), 0, 0, []
    for setpoint in steps(2000, 1, 80)[:, 0]:
        y = x[0] + 0.003 * random.normal()
        total += setpoint - y
        u, last = np.dot(pid, [setpoint - y, total, last - y]), y
        x = plant(x, [u + 0.01 * random.normal()])
        rows.append((u, y))
    model = fit(*np.transpose(rows), "auto")
    true = lfilter([0, gain, gain], a, np.ones(30))
    assert simulated(model, 30)[:, 0, 0] == pytest.approx(true, abs=0.05 * true.max())
    assert not dk.step_responses(model).settles[0]
    assert settle(model, lambda x, u: plant(x, u + 0.2), np.zeros(3), horizon=30) == pytest.approx(
        1, abs=1e-3
    )


def test_resampling_keeps_the_readings_of_an_analyser_that_is_out_of_phase():
    y = np.where(np.arange(20) % 5 == 2, np.arange(20), np.nan)
    coarse = dk.Log(u=np.zeros(20), y=y, sample_time=1).resample(5)
    np.testing.assert_array_equal(coarse.y[:, 0], [np.nan, 2, 7, 12])


def test_two_analysers_need_never_read_at_once():
    u = steps(1500, 1, 30)
    y = noisy(np.hstack([lag(u, 0.9), -lag(u, 0.95)]))
    y[np.arange(1500)[:, None] % 4 != [0, 2]] = np.nan
    model = fit(u, y)
    assert dk.score(model, dk.Log(u=u, y=y, sample_time=1)).fit.min() > 85


@pytest.mark.parametrize("kind", ["pem", "koopman-bilinear"])
@pytest.mark.slow
def test_an_input_that_is_bumped_twice_in_a_long_log_gets_its_gain(kind):
    u = steps(9000, 2, 50) * [1, 0]
    u[2220:2320, 1], u[7300:7400, 1] = 1, -1
    size = {"latent_size": 3, "window": 40} if kind == "koopman-bilinear" else {}
    model = fit(u, noisy(lag(u @ [1, -0.6], 0.9)), kind, **size)
    assert simulated(model, 100)[-1, 0] == pytest.approx([1, -0.6], abs=0.05)


@pytest.mark.slow
def test_thinning_keeps_the_only_moves_of_an_input():
    u = steps(70_000, 2, 50) * [1, 0]
    u[1600:1900, 1] = 1
    log = dk.Log(u=u, y=noisy(lag(u @ [1, 0.5], 0.9)), sample_time=1)
    with pytest.warns(UserWarning, match="training uses"):
        model = dk.identify(log, "n4sid", order=1)
    assert simulated(model, 100)[-1, 0] == pytest.approx([1, 0.5], abs=0.03)


@pytest.mark.slow
def test_many_inputs_that_are_bumped_in_turn_all_count():
    gains = np.random.default_rng(0).uniform(0.5, 1.5, (2, 12))
    u = np.kron(np.eye(12), np.repeat([[1.0], [-1.0], [0.0]], 60, axis=0))
    model = fit(u, noisy(lag(u @ gains.T, 0.85)), "auto")
    assert simulated(model, 100)[-1] == pytest.approx(gains, abs=0.03)


def test_an_inverse_response_and_an_oscillation_keep_their_shape():
    def plant(u):
        return (
            2 * lag(u[:, 0], 0.95)
            - lag(u[:, 0], 0.6)
            + lfilter([0, 0.1], [1, -1.75, 0.85], u[:, 1])
        )

    u = steps(2000, 2, 40)
    true = np.column_stack([plant(np.tile(step, (150, 1))) for step in np.eye(2)])
    assert simulated(fit(u, noisy(plant(u))), 150)[:, 0] == pytest.approx(true, abs=0.03)


def test_spikes_gaps_and_several_logs_do_no_harm():
    logs, random = [], np.random.default_rng(0)
    for seed in range(4):
        u = steps(500, 1, 25, seed)
        y = noisy(lag(u, 0.9, 4), seed=seed)
        y[random.integers(500, size=3)] += 30
        y[random.integers(500, size=40)] = u[250] = np.nan
        logs.append(dk.Log(u=u[100:], y=y[100:], sample_time=1))
    found = dk.step_responses(dk.identify(logs, "pem"))
    assert (found.gain.value[0, 0], found.dead_time.value[0, 0]) == pytest.approx((1, 4), rel=0.1)


def test_a_single_step_is_enough_for_a_quiet_plant():
    u = np.repeat([0.0, 1.0], [30, 170])
    assert simulated(fit(u, noisy(lag(u, 0.95, 5), 0.01)), 150)[-1] == pytest.approx(1, abs=0.03)


def test_an_effect_within_the_sample_is_not_taken_for_feedback():
    u = np.random.default_rng(0).uniform(size=1000)
    model = fit(u, noisy(0.5 * u + lag(u, 0.8), 0.05))
    assert not model.evidence.feedback and causes(model) == {"timing": ("u1",)}
    assert simulated(model, 100)[-1] == pytest.approx(1.5, abs=0.08)


@pytest.mark.slow
def test_a_bilinear_plant_is_learnt_under_feedback_with_a_drifting_load():
    def plant(x, u):
        return 0.9 * x + 0.1 * u * (1 - 0.6 * x)

    u, y = under_pi(0, 1.5, 0.15, load=0.02, setpoints=0.6, samples=2000, plant=plant)
    model = fit(u, y, "koopman-bilinear", latent_size=3, window=60)
    for level in (-0.3, 0.6):  # y rests at u / (1 + 0.6 u)
        first = dk.step_responses(model, [level]).response.value[1, 0, 0]
        assert first == pytest.approx(0.1 / (1 + 0.6 * level), rel=0.12)


def test_gaps_anywhere_leave_the_expected_error_known():
    u = np.repeat(np.random.default_rng(0).normal(size=100), 6)
    y = lfilter([0, 0.2], [1, -0.8], u) + np.random.default_rng(1).normal(0, 0.02, 600)
    y[70:95] = y[158:163] = np.nan  # where windows begin
    model = dk.identify([dk.Log(u=u, y=y, sample_time=1)], "n4sid", order=1)
    assert model.info["expected_error"]["rmse"] == pytest.approx([0.02], rel=0.5)
