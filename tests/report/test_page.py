"""The page of a replayed study with typed units, and its figures."""

import html
import re
from dataclasses import replace
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import dmpc_koopman as dk
from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.models.evidence import Finding
from dmpc_koopman.report.figures.closed_loops import inputs_figure, outputs_figure
from dmpc_koopman.report.figures.models import fit_figure, horizon_figure
from dmpc_koopman.report.figures.style import styled
from dmpc_koopman.report.page import write_report
from dmpc_koopman.report.text.assumptions import assumptions
from dmpc_koopman.report.text.events import close_ups
from dmpc_koopman.simulation.scenario import Dropout, Fault, Upset
from dmpc_koopman.study.run.pipeline import evaluate
from dmpc_koopman.study.verdict.decision import verdict

STUDY = """
data = { train = ["log.csv"], holdout = 0.2 }
control = { sample_time = "30 min", horizon = 8 }
models.one = { file = "model.npz", label = "One" }
models.twin = { file = "model.npz", label = "Twin" }
baselines.today.inputs.heat = { output = "T", setpoint = "68 °F", gain = 200 }

[inputs.heat]
unit = "W"
min = 0
max = "2 kW"
move_cost = "0.01 EUR/kW^2"
price = { times = [2025-01-13T00:00:00, 2025-01-13T06:00:00], values = [10, 30], unit = "ct/kWh", period = "1 d" }

[outputs.T]
unit = "°C"
soft_min = [
  { limit = "5 °C", cost = "9 EUR/(K h)", name = "Frost" },
  { limit = "66 °F", cost = "1 EUR/(K h)", name = "Cool" },
]

[scenario]
controllers = ["today", "one"]
plants = ["one"]
replay = "log.csv"
steps = "1 d"
plausible = 3
"""  # noqa: E501
WHOLE = range(48)


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("house"), np.random.default_rng(0)
    heat = np.repeat(random.uniform(0, 2000, 40), 5)
    T = 22 + lfilter([0, 0.002], [1, -0.8], heat - 1000) + random.normal(0, 0.02, 200)
    time = pd.date_range("2025-01-13", periods=200, freq="30min")
    pd.DataFrame({"time": time, "heat": heat, "T": T}).to_csv(folder / "log.csv", index=False)
    log = dk.Log(u=heat, y=T, sample_time=1800, inputs=["heat"], outputs=["T"])
    dk.identify([log], kind="n4sid", order=1, progress=False).save(folder / "model.npz")
    (folder / "study.toml").write_text(STUDY, encoding="utf-8")
    found = evaluate(dk.load_study(folder / "study.toml"), folder, lambda *_: None, 1)
    shared, own = (Finding("untested", (), text) for text in ("both lack it", "one lacks it"))
    models = {}
    for name, findings in (("one", (shared,)), ("twin", (shared, own))):
        model = found.models[name].model
        model = replace(model, evidence=replace(model.evidence, findings=findings))
        models[name] = replace(found.models[name], model=model)
    twin = replace(found.runs[-1], controller="twin")
    return replace(found, models=models, runs=[*found.runs, twin])


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    write_report(results, verdict(results), folder)
    return folder


@pytest.fixture(scope="module")
def page(folder):
    return html.unescape(re.sub(r'src="[^"]*"', "", (folder / "report.html").read_text("utf-8")))


def row(page, title):
    """The cells of the first row with this title."""
    cells = re.search(rf'<th scope="row">{re.escape(title)}</th>(.*?)</tr>', page)[1]
    return re.findall(r">([^<]+)</td>", cells)


def with_scenario(results, **changes):
    scenario = results.scenario.model_copy(update=changes)
    return replace(results, study=results.study.model_copy(update={"scenario": scenario}))


@pytest.mark.slow
def test_the_saving_is_a_range_for_an_hour_and_a_year(results, page):
    saving = verdict(results).savings["one"]
    titles = "Total (EUR)", "Energy (EUR)", "Penalties (EUR)", "Energy (kWh)"
    for title, part in zip(titles, saving, strict=False):
        for cell, hours in zip(row(page, title), (1, 8760), strict=True):
            ends = [float(x) for x in cell.replace(",", "").replace("−", "-").split(" to ")]
            assert [ends[0], ends[-1]] == pytest.approx(part.times(hours)[::2], rel=0.01, abs=1e-6)


def test_each_section_has_its_plots_before_its_tables(page, folder):
    for section in page.split("<h2>")[1:]:
        if "<table" in section:
            assert section.index("<img") < section.index("<table")
    names = {path.stem for path in (folder / "figures").iterdir()}
    assert {"saving", "one-inputs", "one-start-outputs", "training-1-inputs", "fit-1"} <= names


def test_energy_is_in_kilowatt_hours(results, page):
    logged = results.replayed.u[:48].sum() / 2000
    assert float(row(page, "Energy of heat (kWh)")[0]) == pytest.approx(logged, rel=0.005)


def test_rows_of_zeros_and_solver_times_are_folded(page):
    unfolded = re.sub(r"<details.*?</details>", "", page, flags=re.DOTALL)
    for title in ("Frost (T)", "Steps on the previous plan", "99th percentile"):
        assert title in page
        assert title not in unfolded


def test_each_finding_is_named_once(page):
    assert (page.count("both lack it"), page.count("one lacks it")) == (1, 1)
    assert page.index("both lack it") < page.index("<h2>Models") < page.index("one lacks it")


def test_prices_and_limits_are_as_typed_although_tiers_are_sorted(results):
    facts = assumptions(results)["Prices and limits"]
    assert facts["heat"][:2] == [
        "Price: 10 to 30 ct/kWh, on a schedule of 24 h",
        "Hard limit: at least 0 W and at most 2 kW",
    ]
    assert facts["T"] == ["Cool below 66 °F: 1 EUR/(K h)", "Frost below 5 °C: 9 EUR/(K h)"]


def test_a_plain_price_of_a_power_is_also_given_for_a_kilowatt_hour(results):
    heat = results.study.inputs["heat"].model_copy(update={"price": 0.0001})
    study = results.study.model_copy(update={"inputs": {"heat": heat}, "typed": {}})
    price = assumptions(replace(results, study=study))["Prices and limits"]["heat"][0]
    assert price == "Price: 0.0001 EUR per W and step, which is 0.2 EUR/kWh"


def test_a_baselines_tuned_settings_are_marked(results):
    *given, tuned = assumptions(results)["Baseline: PI control"]["heat"]
    assert given == ["PI loop on T", "Setpoint 68 °F", "Gain 200 W per °C"]
    assert re.fullmatch(r"Integral time .* \(tuned\)", tuned)


def test_a_cascade_is_described_from_the_inner_loop_outwards(results):
    outer = {"output": "T", "setpoint": 20, "gain": 2, "integral_time": np.inf}
    inner = {"kind": "on-off", "output": "T", "band": 1, "min": 0, "max": 900, "outer": outer}
    baselines = {"today": Baseline(label="Cascade", inputs={"heat": inner})}
    study = results.study.model_copy(update={"baselines": baselines})
    facts = assumptions(replace(results, study=study, baselines=baselines))
    assert facts["Baseline: Cascade"]["heat"] == [
        "On/off loop on T",
        "Band 1 °C",
        "Switches between 0 W and 900 W",
        "P loop on T, which gives the setpoint of T",
        "Setpoint 20 °C",
        "Gain 2 °C per °C",
    ]


def test_one_model_under_two_names_is_drawn_once(results, page):
    log = results.test[0]
    loops = outputs_figure(results, "one", WHOLE), inputs_figure(results, "one", WHOLE)
    for figure in (*loops, fit_figure(results, log), horizon_figure(results)):
        labels = [line.get_label().split(" (")[0] for line in figure.axes[0].lines]
        assert [label for label in labels if "One" in label or "Twin" in label] == ["One = Twin"]
    assert re.findall("<h3>(.*)</h3>", page.split("<h2>Step responses")[1]) == ["One = Twin"]


def test_no_controller_looks_like_another_or_hides_one(results):
    twin = results.models["twin"]
    near = replace(twin, model=replace(twin.model, B=1.001 * twin.model.B))
    figure = outputs_figure(replace(results, models={**results.models, "twin": near}), "one", WHOLE)
    lines = {line.get_label(): line for line in figure.axes[0].lines}
    assert list(lines) == ["Logged operation", "PI control", "One", "Twin (overlaps One)"]
    assert len({(line.get_color(), line.get_linestyle()) for line in lines.values()}) == 4
    assert lines["PI control"].get_linestyle() != "-"
    assert lines["One"].get_linewidth() > 2 * lines["Twin (overlaps One)"].get_linewidth()


def test_the_tariff_is_drawn_in_its_typed_unit_against_dates(results):
    with styled():
        prices = inputs_figure(results, "one", WHOLE).axes[-1]
    assert prices.get_title("left") == "Price of heat (ct/kWh)"
    assert prices.lines[0].get_ydata()[11:13] == pytest.approx([10, 30])
    assert {"Jan-13", "12:00"} <= {label.get_text() for label in prices.get_xticklabels()}


def test_the_start_and_each_fault_get_a_close_up(results):
    long = with_scenario(
        replace(results, replayed=None),
        steps=400,
        start=datetime(2025, 3, 1),
        faults=(Fault(input="heat", stuck_at=0, start=100, stop=110),),
        dropouts=(Dropout(output="T", start=48, stop=50), Dropout(output="T", start=400)),
        upsets=(Upset(signal="T", size=-2, start=396),),
    )
    assert [(window.name, window.steps) for window in close_ups(long)] == [
        ("start", range(8)),
        ("dropout-1", range(46, 58)),
        ("fault-1", range(98, 118)),
        ("upset-1", range(394, 400)),
    ]
    assert close_ups(long)[2].text == "heat sticks at 0 W, from 2025-03-03 02:00 for 5 h"

    assert close_ups(with_scenario(results, steps=6)) == []
