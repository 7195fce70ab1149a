"""An analyser beside a fast sensor."""

from dataclasses import replace

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.simulation.scenario import Scenario


def column(period, gain=1.0, pole=0.9):
    B = gain * np.array([[0.2, 0], [0.03, 0.1]])
    model = dk.build_model(np.diag([0.8, pole]), B, C=np.eye(2), sample_time=1, outputs=["T", "x"])
    return replace(model, reading_intervals={"x": period} if period else {})


def study(**x):
    tracked = {"setpoint": 1, "tracking_cost": 1}
    return dk.Study(
        inputs={name: {"min": -50, "max": 50, "move_cost": 1} for name in ("u1", "u2")},
        outputs={"T": tracked, "x": tracked | x},
        control={"sample_time": 1, "horizon": 15},
    )


def run(controller, plant, steps, period, held, noise=0.0, fails=np.inf, resolution=0.0, bias=12):
    """True x, inputs, and the steps at which something was skipped. Step 0 has no reading."""
    random, z, reading = np.random.default_rng(0), np.zeros(2), np.nan
    x, u, skipped = [], [], []
    for k in range(steps):
        x.append(z[1] + bias)
        if k % period == period - 1 and k < fails:
            reading = x[-1] + noise * random.normal()
            reading = round(reading / resolution) * resolution if resolution else reading
        elif not held:
            reading = np.nan
        u.append(controller.step([z[0], reading]))
        skipped += [k] * bool(controller.status.skipped)
        z = plant.step(z, u[-1] - 0.3)
    return np.array(x), np.array(u), skipped


@pytest.mark.parametrize("held", [False, True])
@pytest.mark.parametrize("period", [5, 30])
@pytest.mark.parametrize("pole", [0.9, 1.0])
@pytest.mark.slow
def test_control_is_offset_free_and_waiting_is_silent(pole, period, held, caplog):
    controller = dk.Controller(column(period, pole=pole), study())
    x, _, skipped = run(controller, column(period, 1.3, pole), 800, period, held)
    np.testing.assert_allclose(x[-60:], 1, atol=1e-3)
    assert (skipped, caplog.text) == ([], "")


@pytest.mark.slow
def test_held_values_act_as_missing_ones_and_noise_is_not_amplified():
    (x, u, _), (_, u_held, skipped) = (
        run(dk.Controller(column(30), study()), column(30, 1.3), 900, 30, held, noise=0.05)
        for held in (False, True)
    )
    np.testing.assert_allclose(u_held, u)
    assert x[300:].std() < 0.075 and not skipped


def test_a_coarse_analyser_may_repeat_itself():
    controller = dk.Controller(column(5), study())
    x, _, skipped = run(controller, column(5, 1.3), 400, 5, True, resolution=0.1)
    assert x[-1] == pytest.approx(1, abs=0.06) and not skipped


@pytest.mark.parametrize(("held", "overdue"), [(False, 115), (True, 125)])
def test_an_overdue_analyser_is_named_once(held, overdue, caplog):
    controller = dk.Controller(column(10), study())
    _, _, skipped = run(controller, column(10), 200, 10, held, noise=0.05, fails=100)
    assert skipped == list(range(overdue, 200))
    assert controller.status.skipped == ("x",)
    assert caplog.text.count("x is overdue") == len(caplog.records) == 1


def test_an_absurd_reading_is_still_skipped():
    controller = dk.Controller(column(5), study())
    before = run(controller, column(5), 200, 5, False)[1][-1]
    np.testing.assert_allclose(controller.step([1, -9999]), before, atol=1e-3)
    assert controller.status.skipped == ("x",)


def test_a_restart_between_readings_causes_no_bump(tmp_path):
    running, restarted = (dk.Controller(column(5), study()) for _ in range(2))
    for x in (2, 2, 2):
        running.step([0, x])
    running.save_state(tmp_path / "state.npz")
    restarted.load_state(tmp_path / "state.npz")
    for x in (2, 2, 1.5, 1.5):
        np.testing.assert_allclose(restarted.step([0.5, x]), running.step([0.5, x]), atol=1e-6)


@pytest.mark.parametrize(("recorded", "stated"), [(5, None), (None, 5), (30, 5)])
@pytest.mark.slow
def test_a_scenario_reads_the_analyser_at_its_interval(recorded, stated):
    problem = study(reading_interval=stated)
    scenario = Scenario(controllers=("a",), plants=("a",), steps=150)
    controller, plant = dk.Controller(column(recorded), problem), Plant.learned(column(0, 1.3))
    trajectory = closed_loop(controller, plant, problem, scenario, np.zeros(2))
    assert np.flatnonzero(np.isfinite(trajectory.measured[:, 1])).tolist() == [*range(0, 150, 5)]
    assert not any(status.skipped for status in trajectory.statuses)
    np.testing.assert_allclose(trajectory.y[-1], 1, atol=1e-3)


@pytest.mark.parametrize("held", [False, True])
def test_an_exact_model_scores_no_error_on_an_analysers_log(held):
    model, rows = column(5), np.arange(600)
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, (50, 2)), 12, axis=0)
    u[:12] = 0
    y = model.simulate(u, [0, 0])
    y[:, 1] = y[rows - rows % 5, 1] if held else np.where(rows % 5 == 3, y[:, 1], np.nan)
    log = dk.Log(u=u, y=y, sample_time=1, outputs=model.outputs)
    np.testing.assert_allclose(dk.score_horizon(model, log, 10).mae, 0, atol=1e-9)
