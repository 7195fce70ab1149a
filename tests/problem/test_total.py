from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from bills import HOUR, hourly, pump_controller, run_pump

import dmpc_koopman as dk

QUOTA = {"min": 6, "period": "1 d"}


def tariff(cheap):
    prices = np.random.default_rng(0).uniform(0.15, 0.4, 24)
    prices[list(cheap)] = 0.1
    return prices


@pytest.mark.parametrize(
    ("cheap", "horizon", "solver"),
    [
        ((2, 3, 4), 24, "daqp"),
        ((2, 3, 4), 4, "daqp"),
        ((0, 11, 23), 1, "daqp"),
        ((21, 22, 23), 60, "daqp"),
        ((1, 9, 17), 6, "piqp"),
        ((1, 9, 17), 6, "highs"),
        pytest.param((1, 9, 17), 6, "ipopt", marks=pytest.mark.slow),
    ],
)
def test_each_days_quota_is_met_in_its_cheapest_hours_whatever_the_horizon(cheap, horizon, solver):
    price = hourly(prices := tariff(cheap), period="1 d")
    controller = pump_controller(horizon, solver=solver, price=price, total=QUOTA)
    days = run_pump(controller, 72)[0].reshape(3, 24)
    assert days.sum(axis=1) == pytest.approx(6, abs=1e-4)
    assert days @ prices == pytest.approx(0.6, abs=1e-4)


def test_a_budget_is_kept_for_the_hours_that_pay_best():
    prices = tariff((5, 12, 20)) - 0.5
    total = {"max": "6 kWh", "period": "1 d"}
    controller = pump_controller(3, price=hourly(prices, period="1 d"), total=total)
    assert run_pump(controller, 48)[0].reshape(2, 24) @ prices == pytest.approx(-2.4, abs=1e-4)


@pytest.mark.parametrize(
    "obstacle",
    [
        {"rate_limit": 0.3},
        {"max": hourly([2] * 10 + [0] * 14, period="1 d")},
        {"more": {"derived": {"supply": {"sum": {"pump": 2}, "max": 1}}}},
    ],
    ids=str,
)
def test_it_leaves_no_more_than_can_still_be_done(obstacle):
    falling = hourly(np.linspace(0.4, 0.1, 24), period="1 d")
    u = run_pump(pump_controller(2, price=falling, total=QUOTA, **obstacle), 48)[0]
    assert u.reshape(2, 24).sum(axis=1) == pytest.approx(6, abs=1e-4)


@pytest.mark.parametrize("horizon", [4, 30])
def test_an_outputs_quota_is_met(horizon):
    controller = pump_controller(horizon, output={"total": QUOTA | {"min": 30}}, price=1)
    assert run_pump(controller, 48)[1].reshape(2, 24).sum(axis=1) == pytest.approx(30, abs=1e-3)


def test_a_quota_out_of_reach_gets_full_power_and_the_next_day_starts_afresh():
    controller, u = pump_controller(3, price=1, total=QUOTA), [0.0]
    for hour in (22, 23):
        u = controller.step([0], u, time=hour * HOUR)
        assert u == pytest.approx(2, abs=1e-4) and controller.status.outcome == "relaxed"
    assert run_pump(controller, 24, state=(2, 0))[0].sum() == pytest.approx(6, abs=1e-4)


def test_days_follow_the_local_clock_or_a_clock_for_the_time_of_day():
    price, zone = hourly(tariff((0, 22, 23)), period="1 d"), ZoneInfo("Europe/Berlin")
    midnight = datetime(2025, 3, 29, 23, tzinfo=UTC)  # of a day with 23 hours
    dates = [(midnight + timedelta(hours=k)).astimezone(zone) for k in range(47)]
    u = run_pump(pump_controller(5, price=price, total=QUOTA), 47, dates)[0]
    assert np.flatnonzero(u > 1e-4).tolist() == [0, 21, 22, 23, 45, 46]
    clock = [HOUR * (k % 24) for k in range(48)]
    u = run_pump(pump_controller(5, price=price, total=QUOTA), 48, clock)[0]
    assert np.flatnonzero(u > 1e-4).tolist() == [0, 22, 23, 24, 46, 47]


def test_a_restart_and_an_update_keep_the_days_sum(tmp_path):
    price = hourly(tariff((2, 12, 20)), period="1 d")
    first, second = (pump_controller(4, price=price, total=QUOTA) for _ in range(2))
    before = run_pump(first, 3)
    first.update("pump", total={"min": "5 kWh"})
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    assert run_pump(second, 21, state=before[:, -1])[0].sum() == pytest.approx(3, abs=1e-4)
    first.update("pump", total={"so_far": 4.5})
    assert run_pump(first, 21, state=before[:, -1])[0].sum() == pytest.approx(0.5, abs=1e-4)
    with pytest.raises(ValueError, match=r"total\.max of pump cannot be updated"):
        first.update("pump", total={"max": 9})


def test_a_do_mpc_loop_counts_its_own_steps():
    controller = pump_controller(5, price=hourly(tariff((2, 12, 20)), period="1 d"), total=QUOTA)
    study = dk.Study(
        inputs={"pump": controller.mpc.preview.specs["pump"]},
        outputs={"flow": {}},
        control={"sample_time": HOUR, "horizon": 5},
    )
    mpc = dk.EconomicMPC(controller.estimator.model, study)
    mpc.setup()
    moves = [mpc.make_step(np.zeros(2)) for _ in range(24)]
    assert np.shape(moves) == (24, 1, 1) and np.sum(moves) == pytest.approx(6, abs=1e-4)
