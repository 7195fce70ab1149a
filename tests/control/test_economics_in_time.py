"""Schedules, disturbances, tracking, moves and pins, on a heater whose answers are known."""

from dataclasses import replace

import numpy as np
import pytest
from support import heater_model, heater_study, regulate

import dmpc_koopman as dk
from dmpc_koopman.models.scaler import Scaler


def control(**tables):
    return dk.Controller(heater_model(), heater_study(**tables))


def test_it_preheats_before_the_price_rises():
    tariff = {"times": [0, 40], "values": [0.01, 0.1]}
    T, power, _ = regulate(control(power={"price": tariff, "move_cost": 1e-5}), 70)
    assert T[25] == pytest.approx(40, abs=0.01)
    assert T[39] > 60
    assert power[41] == pytest.approx(0, abs=1e-3)
    assert T[-1] == pytest.approx(40, abs=0.01)


def test_a_limit_that_rises_is_met_on_time():
    limit = {"times": [0, 30], "values": [40, 50]}
    T, _, _ = regulate(control(T={"soft_min": [{"limit": limit, "cost": 5}]}), 32)
    assert T[28] < 50 - 0.1
    assert T[29] == pytest.approx(50, abs=1e-3)  # row k is the temperature at time k + 1


def test_a_tariff_comes_from_a_file_beside_the_study(tmp_path):
    (tmp_path / "tariff.csv").write_text("hour;EUR/MWh\n0;80,5\n6;-10\n")
    (tmp_path / "study.toml").write_text(
        "control = { sample_time = 1, horizon = 5 }\noutputs.T = {}\n[inputs.power]\n"
        'price = { file = "tariff.csv", column = "EUR/MWh", scale = 0.1, period = 86400 }'
    )
    price = dk.load_study(tmp_path / "study.toml").inputs["power"].price
    assert price.at(3600 * np.array([0, 5.9, 6, 25])) == pytest.approx([8.05, 8.05, -1, 8.05])


@pytest.mark.parametrize(
    "tables", [{"power": {"price": -0.01}, "T": {"max": 60}}, {"T": {"price": -0.1, "max": 60}}]
)
def test_a_negative_price_or_revenue_drives_the_plant_to_its_hard_limit(tables):
    T, _, statuses = regulate(control(**tables), 60)
    assert T[-1] == pytest.approx(60, abs=1e-3)
    assert all(status.ok for status in statuses)


def test_tracking_settles_where_its_slope_meets_the_price():
    """At rest one kelvin takes 2 units of power, so 2 · 1 · (45 − T) = 2 · 0.1."""
    tables = {"T": {"setpoint": 45, "tracking_cost": 1, "soft_min": []}, "power": {"price": 0.1}}
    assert regulate(control(**tables), 80)[0][-1] == pytest.approx(44.9, abs=0.01)


def test_changes_between_steps_need_no_new_set_up():
    controller = control(T={"max": 80})
    solver = controller.mpc._route._first._solver
    controller.update("T", soft_min=50)
    assert regulate(controller, 50)[0][-1] == pytest.approx(50, abs=0.01)
    controller.update("power", price=[0.01] * 10 + [-0.01], max=90)
    controller.update("T", max=62)
    T, power, _ = regulate(controller, 60, T=50)
    assert T[-1] == pytest.approx(62, abs=0.01)
    assert power.max() <= 90
    assert controller.mpc._route._first._solver is solver


@pytest.mark.parametrize(
    ("signal", "changes", "message"),
    [
        ("powr", {"price": 1}, "did you mean 'power'"),
        ("power", {"move_cost": 1}, "cannot be updated"),
        ("power", {"min": 200}, "min 200 is above max 100"),
        ("power", {"price": [1, np.nan]}, "price"),
        ("power", {"pinned": 120}, "outside min and max"),
        ("T", {"max": 90}, "not add or remove"),
    ],
)
@pytest.mark.slow
def test_a_bad_update_is_refused_and_changes_nothing(signal, changes, message):
    controller = control()
    with pytest.raises(ValueError, match=message):
        controller.update(signal, **changes)
    assert controller.step([20], [0]) == pytest.approx(control().step([20], [0]))


@pytest.mark.parametrize("solver", ["daqp", "piqp", "ipopt"])
def test_rate_limits_and_blocks_shape_the_plan(solver):
    controller = control(power={"rate_limit": 7}, control={"blocks": [1, 2, 4], "solver": solver})
    controller.step([20], [10])
    moves = np.diff(controller.mpc.plan[:, 0], prepend=10)
    assert np.flatnonzero(np.abs(moves) > 1e-4).tolist() == [0, 1, 3, 7, 11]
    assert moves[:4].max() == pytest.approx(7, abs=1e-5)
    assert np.abs(moves).max() < 7 + 1e-5


def test_hard_limits_come_before_the_rate_limit():
    controller = control(power={"rate_limit": 1, "max": {"times": [0, 3], "values": [100, 20]}})
    assert controller.step([40], [150])[0] == 100
    assert controller.status.ok
    assert controller.mpc.plan[3, 0] == pytest.approx(20)


def two_heaters(name):
    scaler = Scaler([0, 0], [1, 1], [0, 0], [100, 100])
    return replace(heater_model(), B=[[0.1, 0.1]], inputs=[name, "power"], input_scaler=scaler)


def test_the_controller_plans_around_a_pinned_input_even_after_a_restart(tmp_path):
    study = heater_study()
    spare = {"min": 0, "max": 100, "price": 0.001, "move_cost": 0.001, "rate_limit": 2}
    study = dk.Study(**{**dict(study), "inputs": {"spare": spare, **study.inputs}})
    controller, restarted = (dk.Controller(two_heaters("spare"), study) for _ in range(2))
    controller.pin("spare", 15)
    for _ in range(20):
        u = controller.step([40], [15, 25])
    np.testing.assert_allclose(controller.mpc.plan[:5], [[15, 25]] * 5, atol=0.05)
    controller.save_state(tmp_path / "state.npz")
    restarted.load_state(tmp_path / "state.npz")
    assert restarted.step([40], u)[0] == 15
    restarted.release("spare")
    assert restarted.step([40], u)[0] == pytest.approx(17)


@pytest.mark.parametrize("forecast", [None, {"times": [0, 30], "values": [20, 0]}])
def test_a_measured_disturbance_is_fed_forward(forecast):
    study = heater_study(
        power={"max": 100, "move_cost": 0.1}, disturbances={"sun": {"forecast": forecast}}
    )
    controller, T, u, rows = dk.Controller(two_heaters("sun"), study), 40.0, [20.0], []
    for k in range(45):
        sun = 20.0 * (k < 30)
        u = controller.step([T], u, disturbances=[sun])
        T = 20 + 0.8 * (T - 20) + 0.1 * (u[0] + sun)
        rows.append((T, u[0]))
    temperatures, power = np.array(rows).T
    assert np.abs(controller.estimator.x0["d"].full()).max() < 1e-9  # nothing was left unexplained
    assert power[30] > power[29] + 1
    assert (power[28] > 21) == bool(forecast)
    assert (temperatures.min() > 39.9) == bool(forecast)


def test_a_disturbance_without_reading_or_forecast_is_an_error():
    controller = dk.Controller(two_heaters("sun"), heater_study(disturbances={"sun": {}}))
    with pytest.raises(ValueError, match="sun has no forecast"):
        controller.step([40], [20])
