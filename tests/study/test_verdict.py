"""Replays and verdicts, on the log of a simulated house whose true equations the tests keep."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import dmpc_koopman as dk
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.study.run import closed_loops
from dmpc_koopman.study.run.plausible import disturbed
from dmpc_koopman.study.run.replay import placed

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")
HOURS = np.arange(480)
OUTSIDE = 5 + 4 * np.sin(2 * np.pi * HOURS / 24) + 3 * np.sin(HOURS / 17)
PRICES = np.where(HOURS % 24 // 6 == 2, 400.0, 100.0)
STUDY = """
currency = "EUR"
data = { train = ["house.csv"], holdout = 0.25 }
control = { sample_time = "1 h", horizon = "12 h" }
disturbances.outside = { unit = "°C", period = "1 d" }
outputs.room = { unit = "°C", soft_min = [{ limit = 19, cost = "1 EUR/(K h)" }] }
baselines.today.inputs.heater = { kind = "on-off", output = "room", setpoint = "22 C", band = 1 }
models.linear = { kind = "pem" }

[inputs.heater]
unit = "W"
min = 0
max = "3 kW"
price = { file = "tariff.csv", column = "price", unit = "EUR/MWh" }

[scenario]
controllers = ["linear"]
plants = ["linear"]
plausible = 4
replay = "house.csv"
start = 2025-01-05T00:00:00
steps = "2 d"
"""


def house(heater, outside, start):
    room = [start]
    for watts, weather in zip(heater, outside, strict=True):
        room.append(0.9 * room[-1] + 0.1 * (weather + 0.01 * watts))
    return np.array(room)


def run(folder, text=STUDY, idle_from=None, two_levels=False):
    random = np.random.default_rng(0)
    heater = np.repeat(random.uniform(1000, 3000, 160), 3)
    heater = 3000.0 * (heater > 2000) if two_levels else heater
    heater[idle_from or len(heater) :] = 0
    room = house(heater, OUTSIDE, 21)[:-1] + random.normal(0, 0.02, len(heater))
    dates = pd.date_range("2025-01-01", periods=len(heater), freq="h")
    log = pd.DataFrame({"time": dates, "heater": heater, "outside": OUTSIDE, "room": room})
    log.to_csv(folder / "house.csv", index=False)
    pd.DataFrame({"time": dates, "price": PRICES})[30:].to_csv(folder / "tariff.csv", index=False)
    (folder / "study.toml").write_text(text, encoding="utf-8")
    study = dk.load_study(folder / "study.toml")
    return dk.run_study(study, folder / "out", workers=1), log[96:145]


def cost(heater, room):
    return PRICES[96:144] @ heater / 1e6 + np.maximum(19 - room[1:], 0).sum()


@pytest.mark.slow
def test_a_replay_is_set_against_what_the_log_cost_and_its_range_holds_the_truth(tmp_path):
    results, log = run(tmp_path)
    logged, verdict = results["closed_loop"]["linear"]["logged"], results["verdict"]
    assert logged["total_cost"] == pytest.approx(cost(log.heater[:-1], log.room.to_numpy()))
    assert logged["kilowatt_hours"] == pytest.approx({"heater": log.heater[:-1].sum() / 1000})

    plan = pd.read_csv(tmp_path / "out/trajectories/linear/linear.csv")
    assert plan.outside.tolist() == pytest.approx(OUTSIDE[96:144])
    true = logged["total_cost"] - cost(plan.heater, house(plan.heater, plan.outside, log.room[96]))
    hour, year = (verdict["savings"]["linear"][key] for key in ("hour", "year"))
    assert hour["total"]["median"] == pytest.approx(true / 48, rel=0.1)
    assert year["total"]["low"] == pytest.approx(8760 * hour["total"]["low"])
    assert hour["total"]["low"] < hour["total"]["median"] < hour["total"]["high"]
    assert (verdict["baseline"], verdict["recommended"], len(verdict["plants"])) == (
        "logged",
        "linear",
        4,
    )
    assert results["answer"][0].startswith("Use the Prediction-error controller. In a replay")
    assert results == json.loads((tmp_path / "out/results.json").read_text())


@pytest.mark.slow
def test_nothing_is_recommended_on_an_untested_effect(tmp_path):
    results, _ = run(tmp_path, STUDY.replace('["linear"]', '["today", "linear", "logged"]', 1), 360)
    verdict, text = results["verdict"], " ".join(results["answer"])
    assert (verdict["baseline"], verdict["best"], verdict["recommended"]) == (
        "today",
        "linear",
        None,
    )
    assert text.startswith("Do not act on this study yet.")
    assert "effect of heater, which is untested. To settle it, step heater" in text
    assert results["baselines"]["today"]["inputs"]["heater"]["raises"] is True


@pytest.mark.slow
def test_nothing_is_recommended_between_the_levels_of_the_logs(tmp_path):
    results, _ = run(tmp_path, STUDY.replace("min = 0", "min = 0\nmove_cost = 1e-7"), None, True)
    assert {"cause": "levels", "names": ["heater"]} in results["verdict"]["doubts"]
    assert "log heater at several levels" in results["answer"][1]


def test_a_replay_averages_what_is_paid_for_and_drops_invalid_readings(tmp_path):
    power, room = np.tile([0.0, 4.0], 21)[:41], np.where(np.arange(41) == 8, -999.0, 20.0)
    frame = pd.DataFrame({"time": np.arange(41), "u": 4 - power, "power": power, "room": room})
    frame.to_csv(tmp_path / "log.csv", index=False)
    study = dk.Study(
        inputs={"u": {"price": {"times": [0, 1], "values": [1, 5], "period": 2}}},
        outputs={
            "power": {"price": {"times": [0, 10], "values": [1, 0]}},
            "room": {"valid": [0, 50], "soft_min": [{"limit": 19, "cost": 1}]},
        },
        control={"sample_time": 2, "horizon": 5},
        models={"own": {}},
        scenario={
            "controllers": ["own"],
            "plants": ["own"],
            "steps": 20,
            "replay": tmp_path / "log.csv",
        },
    )
    assert sum(ledger(study, placed(study)[1].trajectory).values()) == pytest.approx(20 * 2 + 5 * 2)


@pytest.mark.slow
def test_nothing_is_recommended_when_the_ranking_flips(tmp_path, monkeypatch):
    def one_far_stronger(study, models, logs, most):
        model = models["linear"]
        return {str(k): replace(model, B=model.B * [k, 1]) for k in (1, 0.9, 9)}

    monkeypatch.setattr(closed_loops, "plausible_models", one_far_stronger)
    results, _ = run(tmp_path)
    assert results["verdict"]["recommended"] is None
    assert "The ranking flips: it loses on 1 of the 3 models" in results["answer"][1]
    assert "a longer step test of it would settle this" in results["answer"][1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("01-05T", "03-05T", "scenario.start: it is outside house.csv, which begins at 2025-01-01"),
        ("01-05T", "01-01T", "inputs.heater.price: its dates begin at 2025-01-02 06:00:00"),
        ('"2 d"', '"30 d"', "scenario.steps: house.csv has only 383 steps"),
        ("plausible = 4", "initial_outputs.room = 1", "a replay takes what happens from its log"),
    ],
)
def test_a_replay_that_cannot_be_is_refused_before_training(tmp_path, old, new, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path, STUDY.replace(old, new))


def test_a_plausible_plant_has_the_noise_of_the_logs():
    random = np.random.default_rng(1)
    u, load = (
        np.repeat(random.normal(size=300), 10),
        lfilter([0.05], [1, -0.9], random.normal(size=3000)),
    )
    y = lfilter([0, 0.2], [1, -0.8], u) + load + random.normal(0, 0.1, 3000)
    model = dk.identify(dk.Log(u=u, y=y, sample_time=60), "pem")
    plant = disturbed(model, model.evidence, 3000, [0])
    assert plant.noise == pytest.approx([0.1], rel=0.15)
    assert plant.background.std() == pytest.approx(load.std(), rel=0.3)
