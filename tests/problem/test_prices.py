"""Weighted sums, selling prices and soft-limit costs that vary."""

import pytest
from bills import HOUR, battery_model, battery_study, hourly, pump_controller, run_battery, run_pump

import dmpc_koopman as dk

SOLVERS = ["daqp", "piqp", "highs", "ipopt"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_it_buys_what_it_will_use_and_nothing_to_sell(solver):
    study = battery_study([0, 1], size=2, price=hourly([0.1, 0.4, 0.1]), sell_price=0.05)
    controller = dk.Controller(battery_model(), study, solver=solver)
    assert run_battery(controller, [0, 1]) == pytest.approx([1, 0], abs=2e-3)


def test_a_load_that_only_the_bill_depends_on_need_not_be_in_the_model():
    study = battery_study([0, 1], size=2, price=hourly([0.1, 0.4, 0.1]), sell_price=0.05)
    controller = dk.Controller(battery_model(load=False), study)
    assert controller.disturbances == ["load"]
    assert run_battery(controller, [0, 1]) == pytest.approx([1, 0], abs=1e-5)


def test_an_update_of_the_selling_price_makes_trading_pay_and_is_saved(tmp_path):
    study = battery_study([0, 1], size=2, price=hourly([0.1, 0.4, 0.1]), sell_price=0.05)
    first, second = (dk.Controller(battery_model(), study) for _ in range(2))
    with pytest.raises(ValueError, match=r"grid: sell_price 0.3 is above price 0.1"):
        first.update("grid", sell_price="0.3 EUR/kWh")
    first.update("grid", sell_price=[0.05, 0.3, 0])
    assert run_battery(first, [0]) == pytest.approx([2], abs=1e-5)
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    assert run_battery(second, [1], stored=2, u=(2, 0)) == pytest.approx([-1], abs=1e-5)


def test_a_limit_on_a_sum_follows_its_schedule_and_gives_way_to_a_load():
    study = battery_study([1, 1, 9], size=3, price=0.1, max=hourly([2, 3, 4]))
    controller = dk.Controller(battery_model(), study)
    assert run_battery(controller, [1, 1, 9])[2] >= 6 - 1e-4
    assert controller.status.outcome == "relaxed"
    study = battery_study([1, 1, 7], size=3, price=0.1, max=hourly([2, 3, 4]))
    controller = dk.Controller(battery_model(), study)
    assert run_battery(controller, [1, 1, 7]) == pytest.approx([2, 3, 4], abs=1e-4)


def test_a_limit_on_inputs_alone_gives_way_too():
    derived = {"supply": {"sum": {"pump": 1}, "max": 1}}
    controller = pump_controller(3, more={"derived": derived}, price=-1)
    assert controller.step([0]) == pytest.approx(1)
    controller.pin("pump", 1.5)
    assert controller.step([0.5]) == pytest.approx(1.5)
    assert controller.status.outcome == "relaxed"


def test_a_sum_of_an_input_and_an_output_holds_its_setpoint():
    derived = {"gap": {"sum": {"flow": 2, "pump": -1}, "setpoint": 0.7, "tracking_cost": 1}}
    u, y = run_pump(pump_controller(5, more={"derived": derived}, move_cost=0.01), 20)
    assert 2 * y[-1] - u[-1] == pytest.approx(0.7, abs=1e-4)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_soft_limit_is_kept_only_while_its_cost_is_above_the_price(solver):
    costs = hourly([5, 0, 0.5, 5])
    controller = pump_controller(4, solver=solver, price=1, soft_min=[{"limit": 1, "cost": costs}])
    assert run_pump(controller, 4)[0] == pytest.approx([1, 0, 0, 1], abs=1e-5)
    controller.update("pump", soft_min={"cost": [0.2, 3]})
    assert run_pump(controller, 2)[0] == pytest.approx([0, 1], abs=1e-5)
    controller.update("pump", soft_min=[{"limit": 1.5, "cost": "2 EUR/kWh"}])
    assert run_pump(controller, 1)[0] == pytest.approx([1.5], abs=1e-5)


def test_a_cost_that_was_a_number_cannot_be_updated():
    controller = pump_controller(2, soft_min=[{"limit": 1, "cost": 2}])
    controller.update("pump", soft_min=[{"limit": 0.5, "cost": 2}])
    with pytest.raises(ValueError, match="only if the study has a schedule"):
        controller.update("pump", soft_min={"cost": 3})
    with pytest.raises(ValueError, match="nor a sell_price"):
        controller.update("pump", sell_price=0)


def study_with(derived, step=HOUR, **pump):
    return dk.Study(
        inputs={"pump": {"unit": "W", **pump}, "fan": {"unit": "kW"}},
        outputs={"hot": {"unit": "°C"}, "cold": {"unit": "°C"}},
        derived=derived,
        control={"sample_time": step, "horizon": 2},
    )


def test_a_sum_takes_the_unit_of_its_parts():
    site = {"sum": {"pump": 1e-3, "fan": 1}, "price": "30 ct/kWh", "sell_price": "40 EUR/MWh"}
    site |= {"peak": {"cost": "0.01 EUR/W", "period": "month"}, "max": "0.5 MW"}
    site |= {"total": {"max": "6 kWh", "period": "1 d"}}
    spread = {"sum": {"hot": 1, "cold": -1}, "min": "9 °F", "max": "8 K", "setpoint": "6 °C"}
    study = study_with({"site": site, "spread": spread | {"tracking_cost": 1}}, step=900)
    site, spread = study.derived.values()
    assert (site.price, site.sell_price, site.max) == pytest.approx((7.5, 1, 500))
    assert (site.peak.cost, site.total.max) == pytest.approx((1000, 24))
    assert (spread.min, spread.max, spread.setpoint) == pytest.approx((5, 8, 6))
    with pytest.warns(UserWarning, match=r"pump is in W and the sum in kW.* weight -0.001"):
        study_with({"site": {"sum": {"fan": 1, "pump": -1}}})


DAY = {"period": "1 d"}
TIERS = [{"limit": 1, "cost": hourly([1, 3])}, {"limit": 2, "cost": 2}]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"sum": {"pumps": 1}}, r"derived.site.sum: 'pumps' is not defined; did you mean 'pump'"),
        ({"sum": {"site": 1}}, r"derived.site.sum: site is derived too"),
        ({"sum": {}}, r"derived.site.sum\W.*at least"),
        ({"sum": {"fan": 0}}, r"derived.site.sum\W.*weight 0"),
        ({"sum": {"fan": 1, "pump": 1}, "max": "5 kW"}, r"derived.site.sum: pump is in W"),
        (
            {"price": 0.1, "sell_price": hourly([0, 0.2])},
            r"derived.site\W.*sell_price 0.2 is above",
        ),
        ({"move_cost": 1}, r"derived.site\W.*unknown key 'move_cost'"),
        ({"soft_max": TIERS}, r"derived.site\W.*not convex"),
        ({"soft_max": [{"limit": 1, "cost": hourly([1, -1])}]}, r"soft_max.0.cost\W.*not -1"),
        ({"peak": {"cost": -1, **DAY}}, r"derived.site.peak.cost"),
        ({"peak": {"cost": 1}}, r"derived.site.peak.period"),
        ({"peak": {"cost": 1, "period": 28}}, r"derived.site.peak.period: 28 s is shorter"),
        ({"peak": {"cost": 1, "period": "often"}}, r"derived.site.peak.period"),
        ({"peak": {"cost": "1 EUR/kWh", **DAY}}, r"derived.site.peak.cost: EUR/kWh does not fit"),
        ({"peak": {"cost": 1, "average": "90 min", **DAY}}, r"peak.average: 5400 s is no whole"),
        ({"peak": {"cost": 1, "average": "5 h", **DAY}}, r"site.peak\W.*period: it should hold"),
        ({"peak": {"cost": 1, "window": [8, 20], **DAY}}, r"site.peak\W.*window: these times"),
        ({"total": DAY}, r"derived.site.total\W.*give min, max or both"),
        ({"total": {"min": 2, "max": 1, **DAY}}, r"derived.site.total\W.*min 2 is above max 1"),
        ({"total": {"min": "6 kW", **DAY}}, r"derived.site.total.min: kW cannot be converted"),
        ({"total": {"min": 1, "period": "month", "start": "2025-01-31"}}, r"not every month"),
    ],
)
def test_a_bad_entry_is_named(table, message):
    with pytest.raises(ValueError, match=f"(?s){message}"):
        study_with({"site": {"sum": {"fan": 1}, **table}})
