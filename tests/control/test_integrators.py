"""Offset-free control with the default estimator, of plants that integrate or have dead time."""

import warnings

import control
import numpy as np
import pytest
from scipy.linalg import block_diag
from support import ROOT, paper_study, random_model

import dmpc_koopman as dk

FOLDERS = {"v1": ROOT / "tests/fixtures/v1-states", "v2": ROOT / "tests/fixtures/v2"}


def model_of(A, B, C, dense=False, delay=0):
    """With ``delay``, the first input passes through a shift register."""
    A, B, C = (np.array(matrix, dtype=float) for matrix in (A, B, C))
    n = len(A)
    if dense:
        T = np.eye(n) + np.random.default_rng(0).normal(size=(n, n)) / 2
        A, B, C = T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T)
    if delay:
        A, C = block_diag(A, np.eye(delay, k=-1)), np.pad(C, ((0, 0), (0, delay)))
        B = np.pad(B, ((0, delay), (0, 0)))
        A[:n, -1], B[:, 0] = B[:n, 0], np.eye(n + delay)[n]
    return dk.build_model(A, B, C=C, sample_time=1)


def tracking(model, horizon=15, move_cost=0.1, u_unit=1.0, y_unit=1.0, **estimator):
    inputs = zip(model.inputs, np.broadcast_to(u_unit, len(model.inputs)), strict=True)
    outputs = zip(model.outputs, np.broadcast_to(y_unit, len(model.outputs)), strict=True)
    return dk.Study(
        inputs={n: {"min": -9 * k, "max": 9 * k, "move_cost": move_cost / k**2} for n, k in inputs},
        outputs={n: {"setpoint": k, "tracking_cost": k**-2} for n, k in outputs},
        control={"sample_time": 1, "horizon": horizon},
        estimator=estimator,
    )


def run(controller, plant, steps, load=-0.5, bias=0.0):
    z, rows = np.zeros(plant.latent_size), []
    for _ in range(steps):
        rows.append(plant.decode(z) + bias)
        z = plant.step(z, controller.step(rows[-1]) + load)
    return np.array(rows)


def plants(pole):
    return {
        "level": ([[pole]], [[0.1]], [[1]]),
        "level behind a valve": ([[pole, 0.1], [0, 0.7]], [[0], [0.3]], [[1, 0]]),
        "two levels": (pole * np.eye(2), [[0.1, -0.1], [0, 0.1]], np.eye(2)),
        "level and temperature": (np.diag([pole, 0.9]), [[0.1, 0], [0.05, 0.1]], np.eye(2)),
        "one level shown twice": (np.diag([pole, 0.8]), [[0.1, 0], [0, 0.2]], [[1, 0], [2, 1]]),
    }


@pytest.mark.parametrize("name", plants(1))
@pytest.mark.parametrize(("true", "modelled"), [(1, 1), (1, 0.9987), (1, 1.00002), (1.03, 1.025)])
@pytest.mark.slow
def test_a_load_and_a_sensor_bias_leave_no_offset(name, true, modelled):
    model = model_of(*plants(modelled)[name], dense=modelled != 1)
    controller = dk.Controller(model, tracking(model))
    y = run(controller, model_of(*plants(true)[name]), 300, bias=0.3)
    np.testing.assert_allclose(y[-20:], 1, atol=1e-3)
    assert controller.estimator.model.disturbance.rates.sum() == 1 + (name == "two levels")


def test_two_levels_with_poles_on_either_side_of_one_settle():
    _, B, C = plants(1)["two levels"]
    mixed = np.array([[-4.4, -2], [1.7, -0.8]])
    model = model_of(np.diag([1.00004, 0.99996]), np.linalg.solve(mixed, B), mixed)
    y = run(dk.Controller(model, tracking(model)), model_of(np.eye(2), B, C), 300)
    np.testing.assert_allclose(y[-1], 1, atol=1e-3)


def test_a_double_integrator_settles():
    model = model_of([[1, 0.1], [0, 1]], [[0], [0.1]], [[1, 0]], dense=True)
    assert run(dk.Controller(model, tracking(model)), model, 300)[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("n", [3, 4])
def test_a_chain_of_integrators_gets_the_riccati_move(n):
    """The load's negligible pushes on the earlier states must not set the solver's units."""
    model = model_of(np.eye(n) + np.eye(n, k=1), np.eye(n)[:, -1:], np.eye(n)[:1])
    A, B = np.eye(n + 1) + np.eye(n + 1, k=1), np.eye(n + 1)[:, -2:].sum(axis=1, keepdims=True)
    K = control.dlqr(A, B, np.diag(np.eye(n + 1)[0]), 0.1)[0]  # on the state and the last input
    controller, z, u = dk.Controller(model, tracking(model, horizon=60)), np.zeros(n), np.zeros(1)
    for _ in range(12):
        best = u - K @ np.append(z - np.eye(n)[0], u)
        u = controller.step(model.decode(z), u)
        assert u == pytest.approx(best, abs=1e-5) and controller.status.outcome == "optimal"
        z = model.step(z, u)


def test_a_level_that_is_too_weak_to_dominate_still_gets_its_rate():
    model = model_of(np.diag([1, 0.5]), [[1e-4], [0.5]], [[1, 1]])
    assert run(dk.Controller(model, tracking(model)), model, 300)[-1] == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("in_states", [True, False])
@pytest.mark.slow
def test_a_level_and_a_temperature_in_si_units(in_states):
    u_unit, y_unit = np.array([0.1, 100]), np.array([2e3, 10])
    A, B, C = (np.array(matrix) for matrix in plants(1)["level and temperature"])
    to_outputs = np.diag(y_unit)
    B, C = (to_outputs @ B, C) if in_states else (B, to_outputs @ C)
    model = model_of(A, B / u_unit, C)
    controller = dk.Controller(model, tracking(model, u_unit=u_unit, y_unit=y_unit))
    y = run(controller, model, 800, load=-0.2 * u_unit)
    np.testing.assert_allclose(y[-1] / y_unit, 1, atol=2e-3)


@pytest.mark.parametrize("kind", ["ekf", "mhe"])
def test_do_mpcs_estimators_equal_kalman_with_a_level_and_dead_time(kind):
    model = model_of(*plants(1)["level and temperature"], delay=4)
    studies = tracking(model), tracking(model, kind=kind)
    kalman, other = (run(dk.Controller(model, study), model, 30) for study in studies)
    np.testing.assert_allclose(other, kalman, atol=1e-5)


@pytest.mark.slow
def test_an_identified_level_settles():
    random = np.random.default_rng(0)
    plant = model_of(*plants(1)["level and temperature"])
    u = np.repeat(random.uniform(-1, 1, (50, 2)), 20, axis=0)
    y = plant.simulate(u, [0, 0]) + 0.02 * random.normal(size=(1000, 2))
    model = dk.identify(dk.Log(u=u, y=y, sample_time=1), "n4sid", progress=False, stable=False)
    controller = dk.Controller(model, tracking(model))
    np.testing.assert_allclose(run(controller, plant, 400)[-1], 1, atol=2e-3)


def test_a_weak_slow_mode_keeps_the_output_disturbance():
    model = random_model(A=np.diag([0.9995, 0.9, 0.8, 0.7, 0.6, 0.5]))
    model = random_model(A=model.A, B=model.B * np.array([1e-3, 1, 1, 1, 1, 1])[:, None])
    study = paper_study()
    plain = study.model_copy(
        update={"estimator": study.estimator.model_copy(update={"disturbance": "output"})}
    )
    auto, output = (vars(dk.OffsetFreeModel(model, s).disturbance) for s in (study, plain))
    np.testing.assert_equal(auto, output)


@pytest.mark.parametrize("gain", [0.7, 1.3])
@pytest.mark.parametrize(("pole", "b", "steps"), [(0.9, 0.1, 600), (1, 0.02, 1500)])
@pytest.mark.slow
def test_long_dead_time_and_a_wrong_gain_leave_no_offset(pole, b, steps, gain):
    model, plant = (model_of([[pole]], [[b * k]], [[1]], delay=60) for k in (1, gain))
    controller = dk.Controller(model, tracking(model, horizon=90, move_cost=10))
    np.testing.assert_allclose(run(controller, plant, steps, load=-0.1)[-100:], 1, atol=5e-3)


def test_the_registers_start_from_the_previous_inputs():
    model = model_of([[0.9]], [[0.05, 0.05]], [[1]], delay=20)
    study = tracking(model, horizon=40)
    inputs = {"u2": study.inputs["u2"]}
    measured = dk.Study(**{**dict(study), "inputs": inputs, "disturbances": {"u1": {}}})
    moving, fed_forward = dk.Controller(model, study), dk.Controller(model, measured)
    for _ in range(30):
        np.testing.assert_allclose(moving.step([1], [1, 1]), 1, atol=1e-6)
        np.testing.assert_allclose(fed_forward.step([1], [1], disturbances=[1]), 1, atol=1e-6)


def test_a_horizon_that_ends_within_the_dead_time_draws_one_warning():
    model = model_of([[0.9]], [[0.1, 0.1]], [[1]], delay=20)
    with pytest.warns(UserWarning, match=r"dead time of u1.*raise the horizon") as caught:
        run(dk.Controller(model, tracking(model, horizon=20)), model, 3)
    assert len([w for w in caught if "dead time" in str(w.message)]) == 1
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*dead time")
        dk.Controller(model, tracking(model, horizon=21))


def test_a_tank_given_as_a_transfer_matrix_settles():
    model = dk.from_system(control.tf([[[1], [-1]]], [[[1, 0], [2, 1, 0]]]), sample_time=1)
    y = run(dk.Controller(model, tracking(model)), model, 200, load=np.array([0, 0.5]))
    assert y[-1] == pytest.approx(1, abs=1e-3)


def saved_controller(name):
    """The controllers whose states are stored in the fixtures."""
    if name == "transfer":
        model = dk.from_system(control.tf([[[1], [2]]], [[[5, 1], [10, 7, 1]]]), sample_time=1)
    else:
        model = model_of(*plants(0.9987)["level and temperature"], dense=True)
    return dk.Controller(model, tracking(model, kind="mhe"))


@pytest.mark.parametrize(
    ("name", "version", "file"),
    [
        ("level", "v1", "state-level"),
        ("transfer", "v1", "state-transfer"),
        ("level", "v2", "state"),
    ],
)
@pytest.mark.slow
def test_a_stored_state_carries_on_without_a_bump(name, version, file):
    """Each was saved at rest, with a load on each input. Never write these files again."""
    controller = saved_controller(name)
    controller.load_state(FOLDERS[version] / f"{file}.npz")
    before = controller.mpc.plan[0].copy()
    for _ in range(20):
        u = controller.step(np.ones(len(controller.model.outputs)))
        np.testing.assert_allclose(u, before, atol=1e-4)
