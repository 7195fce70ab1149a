"""``design --model``: from a log that cannot tell, through the plan, to a model that is good."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import heater_model

import dmpc_koopman as dk

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")

GAINS = np.array([0.2, -0.1, 0.15])
STUDY = """
inputs.a = { min = 40, max = 60 }
inputs.b = { min = 40, max = 60, rate_limit = 4 }
inputs.c = { min = 40, max = 60 }
outputs.T = {}
control = { sample_time = 1, horizon = 20 }
"""


def plant(u, noise, seed, level=False, loop=False):
    """Three lags, or their integral. With ``loop``, a PI controller adds its output to ``a``."""
    u, poles = np.array(u, dtype=float), np.exp(-1 / np.array([8, 14, 5]))
    y = np.random.default_rng(seed).normal(0, noise, len(u))
    x, volume, errors = np.zeros(3), 0.0, 0.0
    for k in range(len(u)):
        volume += x.sum() / 20
        y[k] += volume if level else x.sum()
        errors += y[k]
        u[k, 0] -= loop * (2 * y[k] + 0.25 * errors)
        x = poles * x + (1 - poles) * GAINS * (u[k] - 50)
    return dk.Log(u=u, y=60 + y, sample_time=1, inputs=list("abc"), outputs=["T"])


def steps(fault):
    moves = np.repeat(np.random.default_rng(0).uniform(-10, 10, (20, 3)), 30, axis=0)
    moves -= moves.mean(axis=0)
    if fault == "collinear":
        moves[:, 1] = moves[:, 0]
    if fault == "timid":
        moves[:, 1] *= 0.06
    if fault == "loop":
        moves[:] *= [0, 0.05, 0.05]
    return 50 + moves


def identified(logs, **options):
    model = dk.identify(logs, "pem", progress=False, workers=1, **options)
    model.save("model.npz")
    return model


def design(cli, *flags, study=STUDY):
    Path("s.toml").write_text(study)
    found = json.loads(cli("design", "s.toml", "--model", "model.npz", "--json", *flags)[1])
    return found, found["file"] and pd.read_csv(found["file"], index_col="time")


@pytest.mark.parametrize(
    ("fault", "noise", "moved"), [("collinear", 1.5, ["a", "b"]), ("timid", 1, ["b"])]
)
@pytest.mark.slow
def test_the_plan_makes_the_weak_pairs_good_and_is_not_much_too_long(cli, fault, noise, moved):
    old = plant(steps(fault), noise, 0)
    identified(old)
    found, plan = design(cli)
    assert found["moved"] == [pair["input"] for pair in found["pairs"]] == moved
    assert plan.stack().between(40, 60).all()
    assert plan["b"].diff().abs().max() < 4 + 1e-6
    np.testing.assert_allclose(plan["c"], old.u[:, 2].mean())
    assert all(pair["predicted_grade"] for pair in found["pairs"])
    brief, short = design(cli, "--duration", round(found["duration"] / 10))
    assert len(short) == round(found["duration"] / 10)
    assert "too short" in " ".join(brief["notes"])

    assert identified([old, plant(short, noise, 1)]).evidence.grades != (("good",) * 3,)
    responses = dk.step_responses(identified([old, plant(plan, noise, 1)]))
    assert (responses.grades, responses.findings) == ((("good",) * 3,), ())
    np.testing.assert_allclose(responses.gain.value[0], GAINS, rtol=0.25)
    for pair in found["pairs"]:
        j = "abc".index(pair["input"])
        band = (responses.gain.high - responses.gain.low)[0, j] / 2
        assert 0.4 < pair["predicted_band"] / band < 2.5
    assert "no weak pairs" in cli("design", "s.toml", "--model", "model.npz", "-o", "no.csv")[1]
    assert not Path("no.csv").exists()


def test_steps_added_to_a_closed_loop_show_the_plant(cli):
    load = lfilter([1], [1, -0.98], np.random.default_rng(3).normal(0, 0.6, 1200))
    u = np.tile(steps("loop"), (2, 1)) + np.outer(load, [1, 0, 0])
    run = plant(u, 0.1, 0, loop=True)
    old = dk.Log(u=run.u[:, 0] - load, y=run.y, sample_time=1, inputs=["a"], outputs=["T"])
    assert identified(old).evidence.grades == (("unknown",),)
    study = re.sub(r"inputs\.[bc].*", "", STUDY)
    found, plan = design(cli, study=study)
    assert "Keep its loop closed, and add the steps" in " ".join(found["notes"])

    u = np.full((len(plan), 3), 50.0)
    u[:, 0] += plan["a"] - found["usual"]["a"] + load[: len(plan)]
    run = plant(u, 0.1, 1, loop=True)
    new = dk.Log(
        u=run.u[:, 0] - load[: len(u)], y=run.y, sample_time=1, inputs=["a"], outputs=["T"]
    )
    responses = dk.step_responses(identified([old, new]))
    assert responses.grades == (("good",),)
    assert responses.gain.value.item() == pytest.approx(0.2, rel=0.25)


@pytest.mark.slow
def test_a_level_comes_back_and_keeps_its_limits(cli):
    known = {"T": {"integrating": True}}
    old = plant(steps("collinear"), 0.1, 0, level=True)
    mean = identified(old, known=known).output_scaler.mean.item()
    limits = f"outputs.T = {{ min = {mean - 3}, max = {mean + 3} }}"
    found, plan = design(cli, study=STUDY.replace("outputs.T = {}", limits))
    assert "keep the loop closed" in " ".join(found["notes"])
    np.testing.assert_allclose(plan.mean(), 50)
    assert np.abs(plant(plan, 0, 1, level=True).y - 60).max() < 3
    model = identified([old, plant(plan, 0.1, 1, level=True)], known=known)
    assert model.evidence.grades == (("good",) * 3,)


def test_design_says_what_no_test_can_do(cli):
    identified(plant(steps("timid"), 1, 0))
    narrow = STUDY.replace("min = 40, max = 60, rate_limit = 4", "min = 50, max = 50.001")
    found, plan = design(cli, study=narrow)
    assert (plan, "No sensible duration" in " ".join(found["notes"])) == (None, True)
    found, plan = design(cli, study=STUDY.replace("rate_limit = 4", "pinned = 50"))
    assert (plan, "does not let b be stepped" in " ".join(found["notes"])) == (None, True)

    Path("s.toml").write_text(STUDY.replace("inputs.c", "inputs.d"))
    assert "but the study has a, b, d" in cli("design", "s.toml", "--model", "model.npz")[2]
    heater_model().save("model.npz")
    code, _, error = cli("design", "s.toml", "--model", "model.npz")
    assert (code, "has no evidence" in error) == (1, True)
