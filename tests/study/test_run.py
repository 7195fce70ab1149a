"""Whole studies, on a user's own do-mpc model with a hostile signal name."""

import json
import re
import runpy
import signal
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from support import ROOT, paper_study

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


def run(folder, text=STUDY, plant=PLANT, **options):
    (folder / "plant.py").write_text(plant)
    (folder / "study.toml").write_text(text)
    return dk.run_study(dk.load_study(folder / "study.toml"), folder / "out", workers=1, **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    run(folder)
    return folder


def files(folder):
    return {path: path.read_bytes() for path in (folder / "out").rglob("*") if path.is_file()}


@pytest.mark.slow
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


@pytest.mark.slow
def test_an_interrupted_run_leaves_the_results_whole(folder):
    def interrupt(text, fraction):
        if text == "Writing the report":
            raise KeyboardInterrupt

    before = files(folder)
    with pytest.raises(KeyboardInterrupt):
        run(folder, STUDY.replace("steps = 90", "steps = 41"), progress=interrupt)
    assert files(folder) == before


@pytest.mark.slow
def test_ctrl_c_ends_a_run_although_a_solver_swallows_it(tmp_path, monkeypatch):
    step = dk.Controller.step

    def swallowing(*arguments, **options):
        with suppress(KeyboardInterrupt):  # as CasADi does
            signal.raise_signal(signal.SIGINT)
        return step(*arguments, **options)

    monkeypatch.setattr(dk.Controller, "step", swallowing)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # off in a background job
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    signal.signal(signal.SIGINT, before)


@pytest.mark.slow
def test_only_models_whose_data_or_settings_changed_are_trained_again(tmp_path):
    def reused(text):
        return [model["reused"] for model in run(tmp_path, text)["models"].values()]

    brief = STUDY.replace("steps = 90", "steps = 41").replace("repeats = 2", "")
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


@pytest.mark.parametrize(
    ("kind", "rhs"), [("continuous", "(z - x) / lag"), ("discrete", "x + 10 * (z - x) / lag")]
)
@pytest.mark.slow
def test_an_algebraic_plant_starts_as_told_and_runs_quietly(tmp_path, capsys, kind, rhs):
    equations = f"""z = model.set_variable("_z", "z", 2)
    model.set_alg("target", z[0] - (20 + 0.5 * u + 0.2 * sun))
    model.set_alg("sensor", z[1] - x - 5)
    model.set_rhs("x", {rhs.replace("z", "z[0]")})
    x = z[1]"""
    plant = re.sub(r"model.set_rhs.*", equations, PLANT).replace("continuous", kind)
    run(tmp_path, STUDY.replace("repeats = 2", ""), plant)
    table = pd.read_csv(tmp_path / "out/trajectories/room/first.csv")
    assert table[f"'{T}"][0] == pytest.approx(30, abs=1e-3)
    assert table["power"].iloc[-1] == pytest.approx((40 - 25 - 0.2 * 30) / 0.5 + 6, abs=1)
    assert not capsys.readouterr().out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("model.setup()", "1 / 0", r"plants.room: .*plant.py, line 10: ZeroDivisionError"),
        ('"_u", "power"', '"_u", "heat"', "plants.room: the plant has the inputs heat"),
        ("stuck_at = 10", "stuck_at = -1", r"faults\[0\]: a known fault pins power at -1"),
        ('"first", "second"', '"first", "first"', "controllers lists a name twice"),
    ],
)
def test_mistakes_are_found_before_the_logs_are_read(tmp_path, old, new, message):
    text = re.sub(r"data.step_tests.*", 'data.train = ["absent.csv"]', STUDY)
    with pytest.raises(ValueError, match=message):
        run(tmp_path, text.replace(old, new), PLANT.replace(old, new))


@pytest.mark.slow
def test_an_upset_after_the_run_draws_a_warning(tmp_path):
    with pytest.warns(UserWarning, match=r"ends at step 30, before the start of upsets\[0\];"):
        run(tmp_path, STUDY.replace("steps = 90", "steps = 30").replace("repeats = 2", ""))


@pytest.mark.slow
def test_the_answer_tells_of_earnings_and_of_a_broken_hard_limit(tmp_path):
    text = STUDY.replace("max = 90", "max = 45, price = -1").replace("repeats = 2", "")
    text = text.replace('signal = "power", size = -6', f'signal = "{T}", size = 3')
    lead, trust = run(tmp_path, text)["answer"]
    assert re.search(r"it earns [\d,]+ cent per hour", lead)
    assert float(re.search(r"hard limit by up to ([\d.]+)", trust)[1]) == pytest.approx(3, abs=0.2)


def test_the_templates_run_a_plant_with_parameters_and_disturbances(tmp_path, monkeypatch):
    (tmp_path / "plant.py").write_text(PLANT)
    (tmp_path / "study.toml").write_text(STUDY)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "templates")
    monkeypatch.setattr(sys, "argv", ["main.py", "study.toml"])
    script = runpy.run_path(str(ROOT / "templates" / "main.py"))
    assert script["u0"].ravel() == pytest.approx([(40 - 20 - 0.2 * 30) / 0.5, 30], abs=0.3)


def test_a_studys_plant_takes_its_signals_in_the_studys_order():
    study = paper_study()
    turned = {key: dict(reversed(getattr(study, key).items())) for key in ("inputs", "outputs")}
    plant, other = (s.plant("pasteuriser") for s in (study, study.model_copy(update=turned)))
    x = plant.initial_state(np.array([65.0, 80, 67]))
    np.testing.assert_allclose(other.initial_state(np.array([67.0, 80, 65])), x)
    np.testing.assert_allclose(
        other.model._rhs_fun(x, [0.5, 3, 8], 0, 0, 0, 0).full(),
        plant.model._rhs_fun(x, [8, 3, 0.5], 0, 0, 0, 0).full(),
    )
