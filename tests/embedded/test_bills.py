"""Derived signals, selling prices and tier costs that change, in the controller as C."""

from dataclasses import replace

import numpy as np
import pytest
from bills import battery_model, battery_study, hourly
from embedded_rig import SANITIZED, exported
from scipy.optimize import linprog
from support import heater_model, heater_study, random_model

import dmpc_koopman as dk

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")]

DAY = 24
BUY = np.where((np.arange(DAY) >= 15) & (np.arange(DAY) < 20), 0.54, 0.22)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """A battery of 6 kWh and 10 kW behind a connection of 8 kW. The load is not in the model."""
    study = battery_study([0], 6, DAY, price=hourly(BUY, period="1 d"), sell_price=0.04, max=8)
    folder, flags = tmp_path_factory.mktemp("home"), [*SANITIZED, "-O0"]
    with exported(battery_model(load=False), study, folder, flags) as controller:
        yield controller


@pytest.fixture
def home(built):
    built.ask("i")
    return built


def least_bill(stored, loads, buy, sell):
    """The variables are what is bought and what is sold."""
    flow = np.hstack([np.tri(DAY), -np.tri(DAY)])
    level = stored - np.cumsum(loads)
    bounds = [(0, 8)] * DAY + [(0, None)] * DAY
    room = np.append(6 - level, level)
    return linprog(np.append(buy, -sell), np.vstack([flow, -flow]), room, bounds=bounds).fun


def test_it_buys_what_it_will_use_and_nothing_to_sell(home):
    assert home.set("GRID_PRICE", 0.1, 0.4) == home.set("LOAD_FORECAST", 0, 1, 0) == 0
    charge, discharge = home.step([0], [0, 0], [0])
    assert charge - discharge == pytest.approx(1, abs=1e-5)


def test_each_plan_is_the_cheapest_while_both_prices_change_and_often_meet(home):
    random, stored, u = np.random.default_rng(0), 0.0, [0, 0]
    for k in range(40):
        size = 1000.0 if k % 10 == 5 else 1.0
        buy, loads = size * random.uniform(-0.05, 0.5, DAY), random.uniform(-3, 4, DAY)
        sell = buy - size * random.choice([0, 1e-6, 0.1], DAY) * (k % 7 > 0)
        assert home.set("GRID_SELL_PRICE", -1e6) == home.set("GRID_PRICE", *buy) == 0
        assert home.set("GRID_SELL_PRICE", *sell) == home.set("LOAD_FORECAST", *loads) == 0
        u = home.step([stored], u, loads[:1])
        grid = home.ask("p").reshape(DAY, 2) @ [1, -1] + loads
        best = pytest.approx(least_bill(stored, loads, buy, sell), abs=1e-4 * size)
        assert home.status.outcome == "optimal" and np.where(grid > 0, buy, sell) @ grid == best
        stored += u[0] - u[1]


def test_a_limit_on_a_sum_gives_way_to_a_load_or_a_pin(home):
    assert home.set("CHARGE_PINNED", 9) == home.set("DISCHARGE_PINNED", 0) == 0
    assert home.set("STORED_MAX", np.inf) == 0
    assert home.step([0], [0, 0], [0]) == pytest.approx([9, 0]) and home.status.outcome == "relaxed"
    home.ask("i")
    charge, discharge = home.step([2], [0, 0], [11])
    assert home.status.outcome == "relaxed" and discharge - charge >= 2 - 1e-5
    home.step([2 + charge - discharge], [charge, discharge], [1])
    assert home.status.outcome == "optimal"


def test_selling_above_the_buying_price_is_refused(home):
    assert home.set("GRID_SELL_PRICE", 0.23) == home.set("GRID_PRICE", 0.3, 0.03) == -1
    assert home.set("GRID_SELL_PRICE", np.nan) == home.set("GRID_SELL_PRICE", -np.inf) == -1
    assert home.set("GRID_SELL_PRICE", 0.22) == home.set("GRID_MAX", np.inf) == 0


def test_prices_that_cross_later_are_not_called_optimal(tmp_path):
    study = battery_study([0], horizon=2, price=hourly([0.4] * 5 + [0.1]), sell_price=0.05)
    with exported(battery_model(), study, tmp_path, ["-O0"]) as controller:
        assert controller.set("GRID_SELL_PRICE", 0.2) == 0
        outcomes = []
        for _ in range(6):
            controller.step([0], [0, 0], [0])
            outcomes.append(controller.status.outcome)
        assert outcomes == ["optimal"] * 4 + ["unconverged"] * 2
        assert controller.set("STORED_MAX", 2) == controller.set("GRID_SELL_PRICE", 0.1) == 0
        controller.step([0], [0, 0], [0])
        assert controller.status.outcome == "optimal"


def test_a_tier_holds_only_while_it_costs_something(tmp_path):
    """At rest, T = 20 + power / 2."""
    tiers = [
        {"limit": limit, "cost": {"times": [0, 1], "values": [cost, cost]}}
        for limit, cost in ((40, 5), (30, 9))
    ]
    study = heater_study(T={"soft_min": tiers})
    with exported(heater_model(), study, tmp_path, ["-O0"]) as controller:
        assert controller.set("T_SOFT_MIN_COST", -1) == controller.set("T_SOFT_MIN_COST", 10) == -1
        assert controller.set("T_SOFT_MIN_2_COST", 9, 4) == -1
        T, u = 40.0, [40.0]
        for quantity, cost, expected in [
            ("T_SOFT_MIN_COST", 0, 30),
            ("T_SOFT_MIN_2_COST", 0, 20),
            ("T_SOFT_MIN_2_COST", 1e5, 30),
            ("T_SOFT_MIN_COST", 1e-30, 30),
            ("T_SOFT_MIN_COST", 1e5, 40),
        ]:
            assert controller.set(quantity, cost) == 0
            for _ in range(150):
                u = controller.step([T], u)
                T = 20 + 0.8 * (T - 20) + 0.1 * u[0]
                assert controller.status.outcome == "optimal"
            assert pytest.approx(expected, abs=0.05) == T


def test_a_nonlinear_models_line_search_keeps_to_a_shared_supply(tmp_path):
    model = random_model(1, size=5, nonlinear=True)
    model = replace(model, B=3 * model.B)
    ins, rest = model.input_scaler, model.output_scaler.mean
    study = dk.Study(
        inputs={
            name: {"min": mean - 1.5 * size, "max": mean + 1.5 * size}
            for name, mean, size in zip(model.inputs, ins.mean, ins.scale, strict=True)
        },
        outputs={"T1": {}, "T3": {}},
        derived={
            "supply": {"sum": {"u1": 1, "u2": 1}, "max": 16, "price": -0.01},
            "gap": {"sum": {"T1": 1, "T3": -1}, "setpoint": 0, "tracking_cost": 1},
        },
        control={"sample_time": 10, "horizon": 6},
    )
    random, z, u = np.random.default_rng(0), model.encode(rest), ins.mean
    with exported(model, study, tmp_path, ["-O0"]) as controller:
        for k in range(100):  # jumps shorten the steps, and the limit closes in on the last plan
            most = 10 - 1e-3 * k
            assert controller.set("GAP_SETPOINT", 50 * random.normal()) == 0
            assert controller.set("SUPPLY_MAX", most) == 0
            u = controller.step(model.decode(z), u)
            z = model.step(z, u)
            assert controller.status.outcome in ("optimal", "unconverged"), k
            assert (controller.ask("p").reshape(6, 3)[:, :2].sum(axis=1) <= most + 1e-4).all()
