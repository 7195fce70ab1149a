"""What ``run`` says of models that the logs do not fully support."""

import json
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import heater_model

import dmpc_koopman as dk

STUDY = """
data = { train = ["log.csv"], holdout = 0.2 }
inputs.power = { min = 0, max = 100, price = 0.01, move_cost = 0.001 }
outputs.T.soft_min = [{ limit = 40, cost = 1 }]
control = { sample_time = 1, horizon = 15 }
models.first = { kind = "pem" }
models.second = { kind = "n4sid", order = 1 }
"""
SCENARIO = """
[scenario]
controllers = ["first"]
plants = ["second"]
steps = 20
initial_outputs = { T = 39 }
"""
STILL = "power never moves in the test data, so its effect is untested"


def write(folder, text, power=None, T=None):
    random = np.random.default_rng(0)
    if power is None:
        power = np.repeat(np.append(random.uniform(0, 100, 23), [50] * 7), 10)
        T = 20 + lfilter([0, 0.1], [1, -0.8], power) + random.normal(0, 0.01, 300)
    table = pd.DataFrame({"time": np.arange(len(T)), "power": power, "T": T})
    table.to_csv(folder / "log.csv", index=False)
    (folder / "study.toml").write_text(text)


def run(folder):
    """The results, and the texts of the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = dk.run_study(dk.load_study(folder / "study.toml"), folder / "out", workers=1)
    kinds = dk.ModelWarning, RuntimeWarning
    return results, [str(w.message) for w in caught if issubclass(w.category, kinds)]


@pytest.mark.slow
def test_an_untested_input_is_named_once_everywhere_and_kept_in_the_model_file(tmp_path):
    write(tmp_path, STUDY + SCENARIO)
    for reused in (False, True):
        results, warned = run(tmp_path)
        assert results["models"]["first"]["reused"] == reused
        assert [text.split(";")[0] for text in warned] == [STILL]
        answer = " ".join(results["answer"])
        assert (answer.count(STILL), "warnings below hold" in answer) == (1, True)
        assert "predicts well" not in answer
    saved = json.loads((tmp_path / "out/results.json").read_text())["models"]["first"]
    assert saved["findings"][0]["inputs"] == ["power"]
    assert saved["pairs"][0]["gain"]["value"] == pytest.approx(0.5, abs=0.01)
    page = (tmp_path / "out/report.html").read_text("utf-8")
    assert (page.count(STILL), "<h3>Prediction-error</h3>" in page) == (1, True)
    assert "figures/second-responses-1.svg" in results["files"]
    (finding,) = dk.load_model(tmp_path / "out/models/first.npz").evidence.findings
    assert finding.cause == "untested"


@pytest.mark.slow
def test_models_from_files_get_this_studys_findings(tmp_path):
    write(tmp_path, STUDY.replace("max = 100", "max = 1000"))
    assert "but may move from 0 to 1000" in run(tmp_path)[1][1]
    (tmp_path / "out/models/first.npz").rename(tmp_path / "graded.npz")
    heater_model().save(tmp_path / "imported.npz")
    text = STUDY.replace('kind = "pem"', 'file = "graded.npz"')
    write(tmp_path, text.replace('kind = "n4sid", order = 1', 'file = "imported.npz"'))
    results, warned = run(tmp_path)
    assert [text.split(";")[0] for text in warned] == [STILL]
    assert [len(model["findings"]) for model in results["models"].values()] == [1, 1]


@pytest.mark.slow
def test_the_terminal_names_a_finding_once(tmp_path):
    write(tmp_path, STUDY + "inputs.twin = {}")
    table = pd.read_csv(tmp_path / "log.csv")
    table.assign(twin=2 * table["power"]).to_csv(tmp_path / "log.csv", index=False)
    command = [sys.executable, "-m", "dmpc_koopman", "run", "study.toml", "--workers", "1"]
    said = subprocess.check_output(command, cwd=tmp_path, stderr=subprocess.STDOUT, text=True)
    assert said.count("power and twin move together") == 1
    assert "design --model" in said


@pytest.mark.slow
def test_an_unstable_model_is_judged_over_the_horizon(tmp_path):
    random = np.random.default_rng(0)
    setpoints, noise = np.repeat(random.uniform(-4, 4, 200), 40), random.normal(0, 0.002, 8000)
    x, power, T = 0.0, [], []
    for setpoint, error in zip(setpoints, noise, strict=True):
        T.append(x + error)
        power.append(3 * (setpoint - T[-1]))
        x = 1.1 * x + 0.1 * power[-1]
    text = STUDY.replace(", holdout = 0.2", "").replace("models.second", "# ")
    write(tmp_path, text, 50 + np.array(power), 40 + np.array(T))
    results, warned = run(tmp_path)
    assert results["models"]["first"]["score"]["rmse"] == [None]
    assert "model predicts well: 7 s ahead" in results["answer"][1]
    assert not warned
