import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import solve_discrete_are
from support import heater_model, heater_study, paper_study, random_model, regulate

import dmpc_koopman as dk


@pytest.mark.parametrize("offset", [-6.0, 4.0])
def test_a_constant_offset_and_a_wrong_gain_are_removed(offset):
    controller = dk.Controller(heater_model(gain=0.65), heater_study())
    T, power, _ = regulate(controller, 150, offset)
    assert T[-1] == pytest.approx(40, abs=1e-3)
    assert power[-1] == pytest.approx(2 * (20 - offset), abs=1e-2)


ESTIMATORS = ["kalman", "ekf", "mhe"]


def heater(**options):
    return dk.Controller(heater_model(), heater_study(), **options)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_each_estimator_removes_an_offset(estimator):
    controller = dk.Controller(heater_model(gain=0.65), heater_study(estimator={"kind": estimator}))
    assert regulate(controller, 70, offset=-5)[0][-1] == pytest.approx(40, abs=0.01)


@pytest.mark.parametrize("kind", ["ekf", "mhe"])
@pytest.mark.slow
def test_on_a_linear_model_do_mpcs_estimators_equal_kalman(kind):
    study, random = paper_study(), np.random.default_rng(0)
    model = dk.OffsetFreeModel(random_model(), study)
    kalman, other = dk.Estimator(model, study), dk.Estimator(model, study, kind)
    for estimator in (kalman, other):
        estimator.start([65, 80, 67])
    for k in range(25):
        y, u = random.normal([68, 81, 69], 2), random.uniform([2, 2, 0.3], [10, 10, 1])
        y[k % 3] = np.nan if k % 4 == 0 else y[k % 3]
        np.testing.assert_allclose(other.make_step(y, u), kalman.make_step(y, u), atol=1e-6)


def test_the_kalman_gain_settles_at_the_riccati_solution():
    study = heater_study()
    estimator = dk.Estimator(dk.OffsetFreeModel(heater_model(), study), study)
    estimator.start([20])
    for _ in range(300):
        estimator.make_step([20], [0])
    A, C = np.diag([0.8, 1]), np.ones((1, 2))
    P = solve_discrete_are(A.T, C.T, 0.1 * np.eye(2), [[0.5]])
    np.testing.assert_allclose(estimator.make_step([21], [0]), P @ C.T / (C @ P @ C.T + 0.5))


@pytest.mark.slow
def test_an_output_disturbance_on_an_integrator_is_refused_with_a_remedy_that_works():
    with pytest.raises(ValueError, match=r'undetectable.*disturbance = "state"'):
        dk.Controller(heater_model(pole=1.0), heater_study(estimator={"disturbance": "output"}))
    study = heater_study(estimator={"disturbance": "state"})
    T, _, _ = regulate(dk.Controller(heater_model(pole=1.0), study), 400)
    assert T[-1] == pytest.approx(40, abs=1e-2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -9999, 888.8])
@pytest.mark.parametrize("length", [1, 20])
@pytest.mark.slow
def test_a_broken_sensor_is_skipped_for_as_long_as_it_is_broken(bad, length, caplog):
    broken = range(60, 60 + length)
    _, power, statuses = regulate(heater(), 90, sensor=lambda k, y: bad if k in broken else y)
    np.testing.assert_allclose(power[55:], 40, atol=1e-3)
    assert [k for k, status in enumerate(statuses) if status.skipped == ("T",)] == list(broken)
    assert caplog.text.count("which is skipped") == 1


def test_a_reading_outside_the_valid_range_is_never_followed():
    controller = dk.Controller(heater_model(), heater_study(T={"valid": [5, 150]}))
    _, power, _ = regulate(controller, 90, sensor=lambda k, y: k / 100 if k > 60 else y)
    np.testing.assert_allclose(power[55:], 40, atol=1e-3)


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.slow
def test_a_lasting_jump_is_followed_within_a_few_steps(estimator):
    controller = heater(estimator=estimator)
    T, _, statuses = regulate(controller, 70, sensor=lambda k, y: y - 15 * (k >= 30))
    assert [k for k, status in enumerate(statuses) if status.skipped] == [30, 31]
    assert T[-1] == pytest.approx(55, abs=0.01)


@pytest.mark.parametrize("first", [np.nan, 888.8])
def test_a_bad_first_reading_does_no_lasting_harm(first):
    T, power, _ = regulate(heater(), 80, sensor=lambda k, y: y if k else first)
    assert np.isfinite(power).all()
    assert T[-1] == pytest.approx(40, abs=0.01)


@settings(max_examples=15)
@given(st.lists(st.tuples(st.floats(), st.floats()), min_size=1, max_size=8))
@pytest.mark.slow
def test_the_input_is_finite_and_within_limits_whatever_comes_in(readings):
    controller = dk.Controller(heater_model(), heater_study(T={"max": 45}))
    for y, u_prev in readings:
        assert 0 <= controller.step([y], [u_prev])[0] <= 100


def test_a_hard_output_limit_that_is_out_of_reach_is_relaxed():
    controller = dk.Controller(heater_model(), heater_study(T={"max": 45}))
    _, power, statuses = regulate(controller, 10, T=70)
    assert power[:3] == pytest.approx(0, abs=1e-3)
    assert [status.outcome for status in statuses[:4]] == ["relaxed"] * 3 + ["optimal"]


@pytest.mark.parametrize("estimator", ["kalman", "mhe"])
@pytest.mark.slow
def test_a_restart_from_saved_state_causes_no_bump(estimator, tmp_path):
    running, restarted = heater(estimator=estimator), heater(estimator=estimator)
    regulate(running, 6, offset=-3)
    running.save_state(tmp_path / "state.npz")
    restarted.load_state(tmp_path / "state.npz")
    for y in (38, np.nan, 39.5):
        np.testing.assert_allclose(restarted.step([y]), running.step([y]), atol=1e-5)
    with pytest.raises(ValueError, match="another model"):
        dk.Controller(heater_model(pole=0.7), heater_study()).load_state(tmp_path / "state.npz")


def test_a_long_run_keeps_a_bounded_history():
    controller = heater()
    regulate(controller, 300)
    assert len(controller.mpc.data["_u"]) == len(controller.estimator.data["_x"]) == 100


def disturbed():
    study = paper_study(horizon=5)
    inputs = {name: spec for name, spec in study.inputs.items() if name != "u2"}
    study = dk.Study(
        inputs=inputs, disturbances={"u2": {}}, outputs=study.outputs, control=study.control
    )
    return dk.Controller(random_model(), study)


@pytest.mark.parametrize("bad", [np.nan, np.inf, 888.8])
@pytest.mark.slow
def test_a_broken_disturbance_sensor_is_skipped_and_named(bad):
    sound, broken = disturbed(), disturbed()
    for reading in [5, 5, bad, bad, bad, bad, 5]:
        u = broken.step([70, 82, 71], disturbances=[reading])
        np.testing.assert_allclose(u, sound.step([70, 82, 71], disturbances=[5]))
        assert ("u2" in broken.status.skipped) == (reading != 5)


def test_a_lasting_leap_of_a_disturbance_is_followed():
    controller = disturbed()
    for reading in [5, 60, 60, 60]:
        controller.step([70, 82, 71], disturbances=[reading])
    assert controller.mpc.u0["u2"] == pytest.approx(60)


def test_a_time_that_is_not_finite_is_refused():
    with pytest.raises(ValueError, match="time must be a finite"):
        heater().step([20], time=np.nan)


def test_an_absurd_report_of_the_applied_input_is_not_believed():
    told, untold = heater(), heater()
    for y in (20, 25, 30):
        assert told.step([y], [-9999]) == pytest.approx(untold.step([y]))


def test_an_ekf_with_many_outputs_agrees_with_the_kalman_filter():
    p = 12  # do-mpc's inverse by minors would take days
    model = dk.build_model(
        0.8 * np.eye(p) + 0.01, 0.2 * np.eye(p), C=np.eye(p) + 0.05, sample_time=1
    )
    study = dk.Study(
        inputs={name: {} for name in model.inputs},
        outputs={name: {} for name in model.outputs},
        control={"sample_time": 1, "horizon": 2},
    )
    estimates = []
    for kind in ("kalman", "ekf"):
        estimator = dk.Estimator(dk.OffsetFreeModel(model, study), study, kind)
        estimator.start(np.zeros(p))
        estimates.append(estimator.make_step(np.linspace(0, 0.1, p), np.zeros(p)))
    np.testing.assert_allclose(*estimates)


def test_a_degenerate_lp_and_an_absurd_read_back_cause_no_fallback():
    """A cold room, whose soft limit is 1e10 times as dear as heat, under a model with no range."""
    room = dk.build_model([[0.95]], [[2e-4, 2e-4]], C=[[1.0]], sample_time=600)
    study = dk.Study(
        inputs={
            "u1": {"min": 0, "max": 1e4, "price": 5e-5},
            "u2": {"min": 0, "max": 1e3, "price": 2e-5},
        },
        outputs={"y1": {"soft_min": [{"limit": 20, "cost": 1e6}]}},
        control={"sample_time": 600, "horizon": 24},
    )
    controller, T, u = dk.Controller(room, study), 5.0, [9000, 0]
    for k in range(16):
        u = controller.step([T], [1e9, 0] if k == 12 else u)
        T = 0.95 * T + 2e-4 * u.sum()
        assert controller.status.ok
    assert (T, u[1]) == pytest.approx((20, 1000), abs=0.05)
