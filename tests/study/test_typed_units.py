"""Quantities with units, and schedules with dates."""

from dataclasses import replace
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import dmpc_koopman as dk


def study(heater=(), room=(), **tables):
    return dk.Study(
        inputs={"heater": {"unit": "kW", **dict(heater)}},
        outputs={"room": {"unit": "°C", **dict(room)}},
        **{"control": {"sample_time": "15 min", "horizon": "1 d"}, **tables},
    )


@pytest.mark.parametrize(
    ("unit", "key", "text", "currency", "number"),
    [
        ("kW", "price", "0.30 EUR/kWh", "", 0.075),
        ("W", "price", "300 €/MWh", "euro cent", 0.0075),
        ("MW", "price", "30 ct/kWh", "EUR", 75),
        ("l/min", "price", "2 USD/m3", "$", 0.03),
        ("%", "price", "1 GBP/(% h)", "pence", 25),
        ("kW", "price", 0.3, "", 0.3),
        ("W", "max", "2.5 kW", "", 2500),
        ("deg C", "max", "20 °C", "", 20),
        ("C", "max", "212 °F", "", 100),
        ("kW", "rate_limit", "100 W/min", "", 1.5),
        ("°C", "rate_limit", "2 K", "", 2),
        ("kW", "price", "20 GBp/kWh", "GBP", 0.05),
        ("kW", "price", "-€0.40/kwh", "EUR", -0.1),
        ("kW", "price", "40 c/kWh", "USD", 0.1),
        ("MMBtu/h", "price", "4 USD/MMBtu", "", 1),
        ("ºC", "price", "4 EUR/Kh", "", 1),
        ("l/min", "max", "1 gpm", "", 3.785411784),
        ("1/s", "max", "60 1/min", "", 1),
        ("W", "move_cost", "1 EUR/kW^2", "", 1e-6),
    ],
)
def test_a_typed_quantity_is_the_plain_number_for_one_step(unit, key, text, currency, number):
    typed = study({"unit": unit, key: text}, **({"currency": currency} if currency else {}))
    assert getattr(typed.inputs["heater"], key) == pytest.approx(number)
    assert (typed.control.sample_time, typed.control.horizon) == (900, 96)
    assert typed.typed == ({f"inputs.heater.{key}": text} if isinstance(text, str) else {})
    assert dk.Study(**dict(typed)) == typed


def test_tiers_and_schedules_take_units():
    tariff = {"times": ["0 h", "6 h"], "values": [100, 300], "period": "1 d", "unit": "EUR/MWh"}
    night = {"times": [0, 60], "values": ["289.15 K", "20 °C"]}
    typed = study({"price": tariff}, {"soft_min": [{"limit": night, "cost": "2 EUR/(°C h)"}]})
    assert typed.inputs["heater"].price.at([0, 21600, 86400]) == pytest.approx(
        [0.025, 0.075, 0.025]
    )
    (tier,) = typed.outputs["room"].soft_min
    assert (tier.limit.values, tier.cost, typed.currency) == (pytest.approx((16, 20)), 0.5, "EUR")
    assert typed.typed["inputs.heater.price"] == "100 to 300 EUR/MWh"


@pytest.mark.parametrize(
    ("heater", "tables", "message"),
    [
        ({"price": "0.3 EUR/kW"}, {}, "heater.price: EUR/kW does not fit .* such as EUR/kWh"),
        ({"price": "0.3 EUR"}, {}, "does not say what it pays for"),
        ({"price": "0,3 EUR/kWh"}, {}, "no number with a unit"),
        ({"price": "0.3 USD/kWh"}, {"currency": "EUR"}, "USD is not the study's currency"),
        ({"price": "0.3 EUR/kWh", "unit": ""}, {}, "give its unit"),
        ({"price": "1 000 EUR/MWh"}, {}, "no number with a unit"),
        ({"price": "3 EUR/ton", "unit": "kg/h"}, {}, "ton has several meanings"),
        ({"price": "0.3 EUR/kWh", "unit": "kWh"}, {}, "has to be a rate"),
        ({"max": "600 rpm", "unit": "Hz"}, {}, "may differ by 2π"),
        ({"price": "1 EUR/kWh", "move_cost": "1 USD/kW^2"}, {"currency": "ct"}, "EUR and USD"),
        ({"price": {"times": [0], "values": [1], "start": "Monday"}}, {}, "'Monday' is no date"),
        ({}, {"disturbances": {"sun": {"period": 24}}}, "24 s is shorter than a step"),
        ({"max": "3 bar"}, {}, "heater.max: bar cannot be converted to kW"),
        ({"max": "3 foos"}, {}, "'foos' is not known"),
        ({"max": {"times": [0, 1], "values": ["1 kW", 2]}}, {}, "only some of the values"),
        ({}, {"control": {"sample_time": "7 min", "horizon": "1 h"}}, "horizon: 1 h is no whole"),
        ({}, {"control": {"sample_time": "15 m", "horizon": 4}}, "m cannot be converted to s"),
    ],
)
def test_a_unit_that_does_not_fit_is_refused(heater, tables, message):
    with pytest.raises(ValueError, match=message):
        study(heater, **tables)


def test_a_schedule_starts_at_a_date(tmp_path):
    rows = "".join(f"2024-03-0{1 + h // 24} {h % 24:02}:00,{h}\n" for h in range(48))
    (tmp_path / "tariff.csv").write_text(f"time,price [EUR/MWh]\n{rows}")
    tariff = {"file": tmp_path / "tariff.csv", "column": "price", "start": "2024-03-02T06:00"}
    price = study({"price": {**tariff, "unit": "EUR/MWh"}}).inputs["heater"].price
    assert price.at([0, 3600]) * 4000 == pytest.approx([30, 31])
    assert price.starting(datetime(2024, 3, 1, 2)).at([0]) * 4000 == pytest.approx([2])
    with pytest.warns(UserWarning, match='add unit = "EUR/MWh"'):
        assert study({"price": tariff}).inputs["heater"].price.at([0]) == [30]
    with pytest.raises(ValueError, match="outside its dates"):
        study({"price": {**tariff, "scale": 1, "start": "2023-03-02"}})

    daily = dk.Schedule(times=[0, "6 h"], values=[1, 2], period="1 d", start="2024-01-01")
    assert daily.starting(datetime(2024, 5, 5, 5)).at([0, 3600, 19 * 3600]).tolist() == [1, 2, 1]


def test_a_running_controller_takes_a_typed_price():
    model = dk.build_model(
        [[0.9]], [[0.1]], C=[[1.0]], sample_time=900, inputs=["heater"], outputs=["room"]
    )
    controller = dk.Controller(model, study({"min": 0, "max": 1, "price": "1 EUR/kWh"}))
    controller.update("heater", price="-20 ct/kWh", max="500 W")
    assert controller.step([20]) == pytest.approx([0.5])
    assert controller.mpc.get_state()["updates"]["heater"]["price"] == pytest.approx(-0.05)


@pytest.mark.parametrize(
    "text",
    [
        "a = " + "[" * 5000 + "]" * 5000,
        "inputs.u.price" + ".a" * 900 + " = 1",
        "control.sample_time = 1\nbaselines.b.inputs.u" + ".outer" * 200 + ".gain = 1",
    ],
    ids=["lists", "tables", "loops"],
)
def test_a_study_that_is_nested_absurdly_deep_gets_one_line(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ValueError, match=r"study\.toml") as error:
        dk.load_study(tmp_path / "study.toml")
    assert len(str(error.value)) < 300


def test_a_probability_and_a_gain_take_units():
    loop = {"output": "room", "gain": "900 W/°F"}
    typed = study(
        room={"min": 0, "probability": "95 %"}, baselines={"pi": {"inputs": {"heater": loop}}}
    )
    assert typed.outputs["room"].probability == pytest.approx(0.95)
    assert typed.baselines["pi"].inputs["heater"].gain == pytest.approx(1.62)


def test_a_unit_that_contradicts_the_model_is_not_believed():
    model = dk.build_model(
        [[0.9]], [[0.1]], C=[[1.0]], sample_time=900, inputs=["heater"], outputs=["room"]
    )
    model = replace(model, units={"heater": "W", "room": "degC"})
    with pytest.raises(ValueError, match="heater is in kW in the study, but in W in the model"):
        dk.Controller(model, study({"min": 0, "max": "2 kW"}))
    with pytest.warns(UserWarning, match="heater is in kW"):
        dk.Controller(model, study({"min": 0, "max": 2}))


@pytest.mark.parametrize("period", [None, 100])
def test_the_mean_of_a_schedule_is_that_of_fine_samples(period):
    random = np.random.default_rng(0)
    times = np.sort(random.choice(100, 7, replace=False)).tolist()
    schedule = dk.Schedule(times=times, values=random.normal(size=7).tolist(), period=period)
    starts = random.integers(-150, 350, 50)
    for duration in (1, 13, 250):
        fine = schedule.at(starts[:, None] + np.arange(duration) + 0.5).mean(axis=1)
        np.testing.assert_allclose(schedule.mean(starts, duration), fine, atol=1e-12)


def test_a_tariff_finer_than_the_step_is_averaged():
    model = dk.build_model(
        [[0.9]], [[0.1]], C=[[1.0]], sample_time=900, inputs=["heater"], outputs=["room"]
    )
    tariff = {"times": [0, 300], "values": [-1, 2], "period": 900}
    controller = dk.Controller(model, study({"min": 0, "max": 1, "price": tariff}))
    assert controller.step([20]) == pytest.approx([0], abs=1e-6)


@pytest.mark.parametrize("day", ["2025-03-29", "2025-10-25"])
@pytest.mark.parametrize("own_zone", [True, False])
def test_a_daily_schedule_follows_the_local_clock(day, own_zone):
    berlin = ZoneInfo("Europe/Berlin")
    start = datetime.fromisoformat(f"{day}T13:00Z")
    zone = {"timezone": "Europe/Berlin"} if own_zone else {}
    daily = dk.Schedule(times=["06:00", "22:00"], values=[3, 1], period="1 d", **zone)
    typed = study({"price": {"times": ["06:00", "22:00"], "values": [3, 1], **zone}})
    assert typed.inputs["heater"].price == daily
    placed = daily.starting(start if own_zone else start.astimezone(berlin))
    hours = [(start + timedelta(hours=k)).astimezone(berlin).hour for k in range(72)]
    expected = [3 if 6 <= hour < 22 else 1 for hour in hours]
    assert placed.at(3600 * np.arange(72)).tolist() == expected
    restored = dk.Schedule(**placed.model_dump(mode="json")).starting(start + timedelta(days=2))
    assert restored.mean(3600 * np.arange(24), 3600).tolist() == expected[48:]


def test_a_hole_in_a_tariff_is_named(tmp_path):
    rows = "".join(f"{3600 * hour},1\n" for hour in range(48) if not 10 <= hour < 20)
    (tmp_path / "tariff.csv").write_text(f"time,price\n{rows}")
    with pytest.warns(UserWarning, match="rows are missing in 1 place, first 9 h after"):
        study({"price": {"file": tmp_path / "tariff.csv", "column": "price"}})


def test_an_output_earns_the_price_of_the_step_that_led_to_it():
    meter = dk.build_model(
        [[0.0]], [[1.0]], C=[[1.0]], sample_time=900, inputs=["heater"], outputs=["room"]
    )
    revenue = {"times": [0, 1800, 3600], "values": [0, -2, 0]}
    controller = dk.Controller(meter, study({"min": 0, "max": 1, "price": 1}, {"price": revenue}))
    controller.step([0])
    assert controller.mpc.plan[:5, 0] == pytest.approx([0, 0, 1, 1, 0], abs=1e-5)
