import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dmpc_koopman as dk


@pytest.fixture
def swing(cli):
    """Writes the log of a damped oscillation, with a time constant of 50 s and a period of 20 s."""
    t = np.arange(200)
    x = np.exp((-1 / 50 + 2j * np.pi / 20) * t)
    pd.DataFrame({"Time [s]": t, "a": x.real, "b": x.imag}).to_csv("swing.csv", index=False)


@pytest.mark.slow
def test_identify_and_score_need_no_inputs(cli, swing):
    command = "identify", "swing.csv", "-y", "a,b"
    code, said, error = cli(*command)
    assert code == 0, error
    assert "no inputs" in said and "Main time constants: 50 s (period 20 s)." in said
    facts = json.loads(cli(*command, "--json")[1])
    assert (facts["pairs"], facts["frequencies"]) == ([], pytest.approx([0.05, 0.05], rel=1e-3))
    scores = json.loads(cli("score", "model.npz", "swing.csv", "--json")[1])
    assert scores["horizon"] is None and min(scores["free_run"]["fit"]) > 99
    assert "Fit, %" in cli("score", "model.npz", "swing.csv")[1]


def test_there_are_no_step_responses_to_plot(cli, swing):
    assert "need --inputs" in cli("identify", "swing.csv", "-y", "a", "--plot", "steps.png")[2]


def test_a_study_refuses_the_model(cli):
    dk.build_model([[0.5]], C=[[1]], sample_time=1).save("free.npz")
    Path("study.toml").write_text(
        "[data]\ntrain = ['log.csv']\n[inputs.Heater]\n[outputs.'Tank \"A\"']\n"
        "[control]\nsample_time = 1\nhorizon = 5\n[models.free]\nfile = 'free.npz'\n"
    )
    code, _, error = cli("run", "study.toml")
    assert code == 1 and "the model has no inputs" in error and "models.free" in error
