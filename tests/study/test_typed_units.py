"""Quantities with units, and schedules with dates."""

from datetime import datetime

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
        ("C", "max", "212 °F", "", 100),
        ("kW", "rate_limit", "100 W/min", "", 1.5),
        ("°C", "rate_limit", "2 K", "", 2),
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
    "text", ["a = " + "[" * 5000 + "]" * 5000, "inputs.u.price" + ".a" * 900 + " = 1"]
)
def test_a_study_that_is_nested_absurdly_deep_gets_one_line(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    with pytest.raises(ValueError, match=r"study\.toml") as error:
        dk.load_study(tmp_path / "study.toml")
    assert len(str(error.value)) < 300
