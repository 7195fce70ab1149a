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


@pytest.mark.parametrize("solver", ["daqp", pytest.param("ipopt", marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "limit",
    [{"output": {"max": 0.5}}, {"more": {"derived": {"supply": {"sum": {"pump": 1}, "max": 0.5}}}}],
    ids=str,
)
def test_a_quota_gives_way_before_any_other_limit(limit, solver):
    controller, y = pump_controller(6, solver=solver, total=QUOTA | {"min": 20}, **limit), 0.5
    for hour in range(12, 20):
        y = 0.5 * y + 0.5 * controller.step([y], time=hour * HOUR)[0]
        assert controller.status.outcome == "relaxed" and y == pytest.approx(0.5, abs=1e-3)


SUN = {"sun": {"forecast": hourly([0] * 11 + [1.5] * 5 + [0] * 8, period="1 d")}}
NIGHT = hourly([0.2] * 6 + [0.3] * 18, period="1 d")
GRID = {"grid": {"sum": {"pump": 1, "sun": -1}, "price": NIGHT, "sell_price": 0.05}}


@pytest.mark.parametrize(
    "bill",
    [
        {"more": {"disturbances": SUN, "derived": GRID}},
        {"price": hourly(tariff((22, 23)), period="1 d"), "soft_max": [{"limit": 0.5, "cost": 5}]},
    ],
    ids=["selling", "soft limit"],
)
def test_a_short_horizon_allows_for_later_selling_and_soft_limits(bill):
    short, whole = (run_pump(pump_controller(h, total=QUOTA, **bill), 24)[0] for h in (3, 24))
    used = slice(11, 16) if "more" in bill else whole > 1e-4
    assert short[used].sum() == pytest.approx(6, abs=1e-4) == whole[used].sum()
    assert short.max() <= (1.5 if "more" in bill else 0.5) + 1e-4


def test_a_peak_that_it_cannot_foresee_is_warned_of():
    with pytest.warns(UserWarning, match=r"inputs\.pump\.total: .* horizon of 24 steps"):
        pump_controller(4, total=QUOTA, peak={"cost": 1, "period": "month"})


def test_ramps_around_a_later_stop_and_a_users_bound_are_allowed_for():
    falling = hourly(np.linspace(0.4, 0.1, 24), period="1 d")
    stop = hourly([2] * 18 + [0] * 4 + [2] * 2, period="1 d")
    ramping = pump_controller(3, price=falling, total=QUOTA, rate_limit=0.4, max=stop)
    bounded = pump_controller(3, price=falling, total=QUOTA)
    bounded.mpc.bounds["upper", "_u", "pump"] = 0.5
    for controller in (ramping, bounded):
        assert run_pump(controller, 24)[0].sum() == pytest.approx(6, abs=1e-4)


def test_one_wrong_time_stamp_counts_no_step_twice():
    times = [HOUR * (2 if k == 5 else k) for k in range(24)]
    controller = pump_controller(24, total=QUOTA, setpoint=0, tracking_cost=1)
    assert run_pump(controller, 24, times)[0].sum() == pytest.approx(6, abs=1e-4)


def test_a_scenarios_start_moves_no_period_while_it_moves_no_schedule():
    scenario = {"controllers": ["m"], "plants": ["m"], "steps": 9, "start": "2025-01-13T12:00:00"}
    more = {"scenario": scenario, "models": {"m": {}}}
    price = hourly(tariff((2, 3, 4)), period="1 d")
    u = run_pump(pump_controller(24, price=price, total=QUOTA, more=more), 24)[0]
    assert np.flatnonzero(u > 1e-4).tolist() == [2, 3, 4]


FALLING = hourly(np.linspace(0.4, 0.1, 24), period="1 d")


@pytest.mark.parametrize("horizon", [6, 24])
@pytest.mark.parametrize("least", [15, 40])
def test_a_quota_never_breaks_the_rate_limit_before_a_stop(horizon, least):
    stop = hourly([2] * 18 + [0] * 4 + [2] * 2, period="1 d")
    limits = {"rate_limit": 0.2, "max": stop, "total": QUOTA | {"min": least}}
    controller, u = pump_controller(horizon, price=FALLING, **limits), [0.0]
    for _ in range(24):
        u.append(controller.step([0], u[-1:])[0])
        assert controller.status.ok or least == 40
    assert np.abs(np.diff(u)).max() <= 0.2 + 1e-5
    assert sum(u) == pytest.approx(15, abs=1e-4) if least == 15 else sum(u) > 18


def test_the_ramp_to_a_stop_early_on_the_next_day_is_allowed_for():
    stop = hourly([2] * 2 + [0] * 4 + [2] * 18, period="1 d")
    limits = {"rate_limit": 0.2, "max": stop, "total": QUOTA | {"min": 12}}
    u = run_pump(pump_controller(3, price=FALLING, **limits), 24)[0]
    assert u.sum() == pytest.approx(12, abs=1e-4)


def test_a_total_on_a_sum_allows_for_the_rate_limits_of_its_parts():
    derived = {"all": {"sum": {"pump": 1}, "total": QUOTA | {"min": 12}}}
    controller = pump_controller(2, price=FALLING, rate_limit=0.2, more={"derived": derived})
    assert run_pump(controller, 24)[0].sum() == pytest.approx(12, abs=1e-4)


@pytest.mark.parametrize("stamp", [-30, 0, 9, 100])
def test_one_wrong_time_stamp_does_not_erase_the_count(stamp):
    controller = pump_controller(3, total={"max": 6, "period": "1 d"})
    controller.update("pump", price=-1 - 0.01 * np.arange(200)[::-1])
    u = run_pump(controller, 24, [HOUR * (stamp if k == 10 else k) for k in range(24)])[0]
    assert u[:10].sum() == pytest.approx(6, abs=1e-4) and u[11:].sum() < 1e-4
