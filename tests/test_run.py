"""Whole studies, on a user's own do-mpc model with a hostile signal name."""

import json
import re

import pandas as pd
import pytest

import dmpc_koopman as dk

PLANT = """
import do_mpc

def template_model():
    model = do_mpc.model.Model("continuous")
    x, u = model.set_variable("_x", "x"), model.set_variable("_u", "power")
    sun, lag = model.set_variable("_tvp", "sun"), model.set_variable("_p", "lag")
    model.set_rhs("x", (20 + 0.5 * u + 0.2 * sun - x) / lag)
    model.set_meas("=<b>T$_$</b>", x)
    model.setup()
    return model
"""
T = "=<b>T$_$</b>"
STUDY = f"""
title = "<script>alert(1)</script>"
currency = "cent"
data.step_tests = {{ plant = "room", duration = 3000 }}
control = {{ sample_time = 10, horizon = 12 }}
inputs.power = {{ min = 0, max = 100, move_cost = 0.001, price = 0.01 }}
disturbances.sun.forecast = {{ times = [0, 300], values = [0, 30] }}
outputs."{T}" = {{ soft_min = [{{ limit = 40, cost = 1 }}], max = 90 }}
models.first = {{ kind = "n4sid", order = 1 }}
models.second = {{ kind = "edmd", delays = 1 }}
plants.room = {{ file = "plant.py", parameters = {{ lag = 50 }} }}

[scenario]
controllers = ["first", "second"]
plants = ["room"]
steps = 90
repeats = 2
fault_shift = 5
initial_outputs = {{ "{T}" = 30 }}
noise = {{ "{T}" = 0.01 }}
faults = [{{ input = "power", stuck_at = 10, start = 15, stop = 20, known = true }}]
dropouts = [{{ output = "{T}", start = 25, stop = 28, reads = 888.8 }}]
upsets = [{{ signal = "power", size = -6, start = 40 }}]
"""


def run(folder, text=STUDY, **options):
    (folder / "plant.py").write_text(PLANT)
    (folder / "study.toml").write_text(text)
    return dk.run_study(dk.load_study(folder / "study.toml"), folder / "out", workers=1, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    run(folder)
    return folder


def files(folder):
    return {path: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()}


def test_the_scenario_happens_as_written(folder):
    table = pd.read_csv(folder / "out/trajectories/room/first.csv")
    assert table[f"'{T}"][0] == pytest.approx(30, abs=1e-3)
    assert table["power"][15:20].tolist() == [10] * 5
    assert table[f"'{T} measured"][25:28].tolist() == [888.8] * 3
    assert table["sun"][29:31].tolist() == [0, 30]
    assert table["power"].iloc[-1] == pytest.approx((40 - 20 - 0.2 * 30) / 0.5 + 6, abs=0.3)


def test_the_results_hold_costs_events_and_spread(folder):
    room = json.loads((folder / "out/results.json").read_text())["closed_loop"]["room"]
    power = pd.read_csv(folder / "out/trajectories/room/first.csv")["power"]
    assert room["first"]["costs"]["Running cost (power)"] == pytest.approx(0.01 * power.sum())
    assert room["first"]["events"]["skipped"] == 3
    assert 0 < room["first"]["cost_above_perfect"] < 0.2 * room["perfect"]["total_cost"]
    assert len(set(room["first"]["total_cost_by_repeat"])) == 2


def test_the_report_is_self_contained_opens_with_the_answer_and_keeps_names_as_text(folder):
    page = (folder / "out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "<b>T" not in page
    assert "&lt;b&gt;T$_$" in page
    assert page.index("cent per hour") < page.index("<table")
    assert "All data here is simulated" in page
    assert {source[:5] for source in re.findall(r'(?:src|href)="([^"]*)', page)} == {"data:"}


def test_an_interrupted_run_leaves_the_results_whole(folder):
    def interrupt(text, fraction):
        if text == "Writing the report":
            raise KeyboardInterrupt

    before = files(folder)
    with pytest.raises(KeyboardInterrupt):
        run(folder, STUDY.replace("steps = 90", "steps = 3"), progress=interrupt)
    assert files(folder) == before


def test_only_models_whose_data_or_settings_changed_are_trained_again(tmp_path):
    def reused(text):
        return [model["reused"] for model in run(tmp_path, text)["models"].values()]

    brief = STUDY.replace("steps = 90", "steps = 2").replace("repeats = 2", "")
    assert reused(brief) == [False, False]
    (tmp_path / "out/models/mine.txt").write_text("kept")
    assert reused(
        brief.replace("price = 0.01", "price = 1").replace("delays = 1", "delays = 2")
    ) == [True, False]
    assert reused(brief.replace("lag = 50", "lag = 60").replace("second", "third")) == [
        False,
        False,
    ]
    assert {path.name for path in (tmp_path / "out/models").iterdir()} == {
        "first.npz",
        "third.npz",
        "mine.txt",
    }
