"""Bands, grades, findings and alternative models."""

import numpy as np
import pytest
from field_logs import causes, fit, lag, noisy, simulated, steps, under_pi
from support import ROOT, heater_model

import dmpc_koopman as dk

U = steps(1000, 2, 25)


@pytest.mark.slow
def test_a_good_test_gives_good_grades_and_no_warning(recwarn):
    y = noisy(np.column_stack([lag(U @ [2, -0.5], 0.9), lag(U[:, 1], 0.7)]))
    found = dk.step_responses(dk.identify(dk.Log(u=U, y=y, sample_time=1), progress=False))
    assert found.grades == (("good", "good"), ("negligible", "good"))
    assert not [warning for warning in recwarn if warning.category is dk.ModelWarning]


@pytest.mark.slow
def test_bands_hold_the_true_gain_about_nine_times_in_ten():
    inside = []
    for seed in range(20):
        u = steps(500, 2, 25, seed)
        load = 0.5 * lag(np.random.default_rng(seed).normal(size=500), 0.95)
        gain = dk.step_responses(fit(u, noisy(lag(u @ [1, -1], 0.8) + load, 0.05, seed + 50))).gain
        inside += [*((gain.low[0] <= [1, -1]) & (gain.high[0] >= [1, -1]))]
        assert (gain.high - gain.low).max() < 0.7
    assert np.mean(inside) >= 0.8


@pytest.mark.parametrize("kind", ["auto", "n4sid"])
@pytest.mark.slow
def test_collinear_inputs_are_named_and_get_no_band(kind):
    u = np.column_stack([U[:, 0], noisy(2 * U[:, 0], 0.005, 7), U[:, 1]])
    log = dk.Log(u=u, y=noisy(lag(u @ [2, -0.5, 1], 0.9)), sample_time=1)
    with pytest.warns(dk.ModelWarning, match="u1 and u2 move together"):
        found = dk.step_responses(dk.identify(log, kind, progress=False, workers=1))
    assert found.grades == (("unknown", "unknown", "good"),)
    assert np.isnan(found.gain.low[0]).tolist() == [True, True, False]


def test_an_input_that_copies_another_with_a_delay_is_collinear():
    u = np.column_stack([U[:, 0], np.roll(U[:, 0], 5)])
    assert causes(fit(u, noisy(lag(u @ [1, 1], 0.9))))["collinear"] == ("u1", "u2")


@pytest.mark.parametrize("fault", ["frozen", "clipped"])
def test_a_stuck_sensor_is_named_and_left_out(fault):
    y = noisy(lag(U @ [2, -1], 0.9))
    y = (
        np.minimum(y, 0.5)
        if fault == "clipped"
        else np.where(abs(np.arange(1000) - 500) < 150, y[350], y)
    )
    model = fit(U, y)
    assert "sensor" in causes(model)
    assert simulated(model, 100)[-1, 0] == pytest.approx([2, -1], abs=0.05)


def test_an_input_that_only_jitters_is_named_but_one_without_effect_is_not():
    u = np.column_stack([U, noisy(np.full(1000, 50), 0.001, 7)])
    model = fit(u, noisy(lag(u @ [1, 0, 1] - 50, 0.9)))
    assert causes(model) == {"unmoved": ("u3",)}
    assert model.evidence.grades == (("good", "negligible", "unknown"),)


@pytest.mark.parametrize("seed", range(3))
def test_feedback_without_setpoint_movement_is_named(seed):
    model = fit(*under_pi(0.9, 2, 0.2, load=0.05, setpoints=0, seed=seed))
    assert model.evidence.grades == (("unknown",),)
    assert "too little setpoint movement" in model.evidence.findings[0].text


def test_a_model_that_contradicts_the_logs_is_not_graded_good():
    model = fit(U, noisy(lag(U @ [1, -1], 0.9)), "koopman-nonlinear", steps=1, latent_size=2)
    assert model.evidence.grades == (("poor", "poor"),)
    assert "disagreement" in causes(model)


def test_alternatives_differ_where_the_logs_cannot_tell_and_fit_them_alike():
    u = np.column_stack([U[:, 0], U[:, 0], U[:, 1]])
    log = dk.Log(u=u, y=noisy(lag(u @ [2, -0.5, 1], 0.9)), sample_time=1)
    model = fit(log.u, log.y)
    gains = np.array([simulated(other, 100)[-1, 0] for other in model.alternatives])
    assert len(gains) >= 3 and np.ptp(gains[:, 0]) > 1 and np.ptp(gains[:, 2]) < 0.05
    assert min(dk.score(other, log).fit[0] for other in model.alternatives) > 90


def test_responses_follow_the_operating_point_of_a_nonlinear_model():
    u, x = steps(400, 1, 15)[:, 0] / 2 + 1, [0.5]
    for u_k in u[:-1]:
        x.append(0.9 * x[-1] + 0.1 * u_k * (1 - x[-1]))
    model = fit(u, noisy(x, 0.002), "koopman-bilinear", latent_size=3, window=40)
    for level in (0.7, 1.3):  # x rests at u / (1 + u)
        gain = dk.step_responses(model, {"u1": level}).gain
        assert gain.value == pytest.approx(1 / (1 + level) ** 2, rel=0.1)
        assert gain.low < gain.value < gain.high
    with pytest.raises(ValueError, match="did you mean 'u1'"):
        dk.step_responses(model, {"u11": 1})


def test_a_model_without_evidence_has_responses_but_no_bands():
    found = dk.step_responses(heater_model(pole=0.8, gain=0.5))
    assert found.response.value[:, 0, 0] == pytest.approx(0.5 * (1 - 0.8**found.time))
    assert found.settling_time.value == 14 and np.isnan(found.gain.low)
    assert found.grades == (("unknown",),)


@pytest.mark.slow
def test_the_model_file_keeps_evidence_and_alternatives(tmp_path):
    model = fit(U[:, [0, 0, 1]], noisy(lag(U @ [1, 1], 0.9, 3)))
    model.save(tmp_path / "model.npz")
    loaded = dk.load_model(tmp_path / "model.npz")
    assert loaded.evidence.findings == model.evidence.findings != ()
    assert repr(dk.step_responses(loaded)) == repr(dk.step_responses(model))
    for saved, back in zip(model.alternatives, loaded.alternatives, strict=True):
        np.testing.assert_array_equal(simulated(back, 9), simulated(saved, 9))


def test_a_version_2_file_opens_whole():
    """It holds y1 = lag(u1 + u3) after 3 samples, read every 2 s, with u2 equal to u1."""
    model = dk.load_model(ROOT / "tests/fixtures/v2/pem.npz")
    assert (model.reading_intervals, len(model.alternatives)) == ({"y1": 2}, 6)
    assert causes(model) == {"collinear": ("u1", "u2")}
    found = dk.step_responses(model)
    assert found.gain.low[0, 2] < 1 < found.gain.high[0, 2]
    assert simulated(model, 40)[:, 0, 2] == pytest.approx(lag(np.ones(40), 0.9, 3), abs=0.02)
