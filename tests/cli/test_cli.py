import json
import re
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import PAPER_STUDY

import dmpc_koopman as dk
from dmpc_koopman.cli import app


def test_inspect_finds_columns_units_and_roles(cli):
    found = json.loads(cli("inspect", "log.csv", "--json")[1])
    assert [(c["name"], c["unit"]) for c in found["columns"]] == [
        ("Heater", "%"),
        ('Tank "A"', "°C"),
    ]
    assert (found["step"], found["inputs"]) == (1, ["Heater"])
    assert Path(found["plot"]).read_bytes().startswith(b"\x89PNG")
    assert "Suggested sample time: 1 s" in cli("inspect", "log.csv")[1]


def test_identify_and_score(cli):
    _, said, _ = cli(
        "identify",
        "log.csv",
        "-i",
        "Heater",
        "-y",
        'Tank "A"',
        "--kind",
        "n4sid",
        "--option",
        "order=1",
    )
    assert "stable, controllable, observable" in said
    assert dk.load_model("model.npz").A.item() == pytest.approx(0.8, abs=1e-3)
    scores = json.loads(cli("score", "model.npz", "log.csv", "--horizon", 5, "--json")[1])
    assert scores["free_run"]["mae"][0] < 0.01
    assert len(scores["horizon"]["rmse"]) == 5


def test_design_keeps_within_the_limits_and_moves_the_inputs_apart(cli):
    Path("s.toml").write_text(
        PAPER_STUDY.read_text("utf-8").replace("price =", "rate_limit = 0.1\nprice ="), "utf-8"
    )
    assert cli("design", "s.toml", "--duration", 7200)[0] == 0
    plan = pd.read_csv("plan.csv", index_col="time")
    assert plan["u1"].agg(["min", "max"]).tolist() == [1.3, 11.9]
    assert plan["u3"].between(0.25, 1).all()
    assert plan["u3"].diff().abs().max() < 0.1 + 1e-9
    assert np.abs(plan.corr() - np.eye(3)).max(axis=None) < 0.4


@pytest.mark.slow
def test_a_new_project_runs_as_it_is(cli, monkeypatch):
    assert cli("new", "project", "--from", "log.csv")[0] == 0
    study = Path("project/study.toml")
    study.write_text(
        re.sub(r"steps = \d+", "steps = 30\nplausible = 3", study.read_text("utf-8")), "utf-8"
    )
    code, said, progress = cli(
        "run", study, "--solver", "piqp", "--estimator", "ekf", "--workers", 1
    )
    assert (code, "per hour" in said) == (0, True)
    assert "Tuning the baselines\nClosed-loop runs" in progress
    assert Path("results/study/report.html").exists()

    monkeypatch.syspath_prepend("project")
    monkeypatch.setattr(sys, "argv", ["main.py"])
    script = runpy.run_path("project/main.py")
    limit = script["study"].outputs['Tank "A"'].soft_min[0].limit
    assert script["y_next"].item() == pytest.approx(limit, abs=0.3)
    assert "exists already" in cli("new", "project")[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "nothing.toml"], "nothing.toml: No such file"),
        (["run", "log.csv"], "not valid TOML"),
        (["run", PAPER_STUDY, "--solver", "gurobbi"], "did you mean 'gurobi'"),
        (["identify", "log.csv", "-i", "Heatr", "-y", "T"], "Heatr"),
        (["identify", "log.csv", "-i", "a", "-y", "b", "--out", "log.csv"], "also being read"),
        (["inspect", "log.csv", "--read", "decimal"], "KEY=VALUE"),
        (["score", "log.csv", "log.csv"], "not a dmpc_koopman model file"),
        (["demo", "reactor"], "choose from pasteuriser"),
    ],
)
def test_bad_input_gets_one_line_and_a_failing_exit(cli, arguments, message):
    code, _, error = cli(*arguments)
    assert (code, error.count("\n")) == (1, 1)
    assert message in error


def test_every_command_has_help_and_none_of_it_needs_a_heavy_library(cli):
    for command in app.registered_commands:
        assert command.callback.__doc__.split()[0] in cli(command.callback.__name__, "--help")[1]
    script = "import sys, dmpc_koopman.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"torch", "do_mpc", "casadi", "scipy", "pandas", "matplotlib"} & set(loaded)


def test_new_leaves_out_a_guessed_input_that_moves_only_in_the_held_out_part(cli):
    table = pd.read_csv("log.csv", sep=";", decimal=",")
    table.insert(2, "Valve [%]", 50.0 * (table.index > 110))
    table.to_csv("late.csv", index=False)
    with pytest.warns(UserWarning, match="Valve never moves in the training part"):
        assert cli("new", "project", "--from", "late.csv")[0] == 0
    assert list(dk.load_study("project/study.toml").inputs) == ["Heater"]
