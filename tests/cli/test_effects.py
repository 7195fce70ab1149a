"""What ``identify`` shows of each effect, and what it is told."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from support import random_model, scaler

import dmpc_koopman as dk
from dmpc_koopman.cli.known import known_tables
from dmpc_koopman.models.network import Network
from dmpc_koopman.report.figures.responses import response_figures
from dmpc_koopman.report.tables.responses import pair_notes, pair_rows
from dmpc_koopman.study.verdict.effects import Effects

pytestmark = pytest.mark.filterwarnings("error::dmpc_koopman.ModelWarning")

IDENTIFY = ["identify", "plant.csv", "--kind", "pem", "--workers", 1]


def write_plant():
    random = np.random.default_rng(0)
    heat, flow = np.repeat(random.uniform(-1, 1, (2, 30)), 15, axis=1)
    T = lfilter([0, 0, 0, 0, 0.4], [1, -0.8], heat) + random.normal(0, 0.02, 450)
    level = lfilter([0, 0.1], [1, -1], flow) + random.normal(0, 0.02, 450)
    signals = {
        "heat [kW]": heat,
        "twin": 2 * heat,
        "FC.1 [l/s]": flow,
        "T [K]": T,
        "LI.1 [m]": level,
    }
    pd.DataFrame({"time": 2 * np.arange(450), **signals}).to_csv("plant.csv", index=False)


@pytest.mark.slow
def test_identify_prints_each_pair_and_draws_the_responses(cli):
    write_plant()
    known = ["--known", "LI.1.integrating=true", "--known", "T.no_effect=FC.1"]
    arguments = [*IDENTIFY, "-i", "heat,FC.1", "-y", "T,LI.1", *known]
    said = cli(*arguments, "--plot", "steps.png")[1]
    row = next(line for line in said.splitlines() if line.startswith("heat → T"))
    assert ("K/kW" in row, row.split()[-1]) == (True, "good")
    assert "m/(l/s) per s" in said
    assert "60 steps ahead" in said
    assert "Running freely" not in said
    assert Path("steps.png").read_bytes().startswith(b"\x89PNG")

    found = json.loads(cli(*arguments, "--json")[1])
    heating, unheard, _, filling = found["pairs"]
    assert heating["gain"]["low"] < heating["gain"]["value"] < heating["gain"]["high"]
    assert heating["gain"]["value"] == pytest.approx(2, abs=0.02)
    assert heating["dead_time"]["value"] == pytest.approx(6, abs=0.5)
    assert unheard["gain"] == {"value": 0, "low": 0, "high": 0}
    assert filling["gain"]["value"] == pytest.approx(0.05, rel=0.02)
    assert (filling["gain_is_slope"], filling["settling_time"]["value"]) == (True, None)
    assert min(found["training_score_ahead"]["fit"]) > 90


@pytest.mark.parametrize("flags", [[], ["--json"]])
@pytest.mark.slow
def test_identify_names_a_finding_once(cli, flags):
    write_plant()
    code, said, error = cli(*IDENTIFY, "-i", "heat,twin", "-y", "T", *flags)
    assert (code, (said + error).count("heat and twin move together")) == (0, 1)


def test_known_facts_are_read_whatever_the_names_hold():
    facts = [
        "T.gain.gain.a=b = [1, 2]",
        "T.gain.no_effect=x,y",
        "T.no_effect=7",
        'T.no_effect=["y"]',
    ]
    assert known_tables(facts, ["a=b", "x", "y", "7"], ["T", "T.gain"]) == {
        "T.gain": {"gain": {"a=b": [1, 2]}, "no_effect": ["x", "y"]},
        "T": {"no_effect": ["7", "y"]},
    }


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--known", "T.gain=positive"], "OUTPUT.FACT.INPUT=VALUE"),
        (["--known", "T.integrating"], "OUTPUT.FACT=VALUE"),
        (["--known", "T.integratng=true"], "did you mean 'integrating'"),
        (["--known", "T.gain.heet=positive"], "did you mean 'heat'"),
        (["--known", "X.gain.heat=positive"], "cannot take 'X'"),
        (["--plot", "steps.doc"], ".png, .svg or .pdf"),
    ],
)
def test_a_mistake_is_found_before_training(cli, flags, message):
    write_plant()
    code, _, error = cli(*IDENTIFY, "-i", "heat", "-y", "T", *flags)
    assert (code, error.count("\n"), Path("model.npz").exists()) == (1, 1, False)
    assert message in error


def test_a_nonlinear_model_shows_three_operating_points():
    effects = Effects.of(random_model(nonlinear=True))
    header, first, *_ = pair_rows(effects)
    assert len({first[header.index(title)] for title in ("At low", "Gain", "At high")}) == 3
    assert "no bands or grades" in " ".join(pair_notes(effects))
    (figure,) = response_figures(effects)
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["Low point", "Usual point", "High point"]


def test_a_large_matrix_is_split_and_each_output_has_its_own_duration():
    model = dk.Model(
        kind="n4sid",
        A=np.diag([0.5, 0.9]),
        B=np.ones((2, 5)),
        drift=[0, 0],
        encoder=Network.affine(np.eye(2)),
        decoder=Network.affine(np.eye(2)),
        sample_time=1.0,
        inputs=list("abcde"),
        outputs=["quick", "slow"],
        input_scaler=scaler([0] * 5, [1] * 5),
        output_scaler=scaler([0, 0], [1, 1]),
    )
    first, second = response_figures(Effects.of(model))
    assert (len(first.axes), len(second.axes)) == (6, 4)
    assert first.axes[-1].get_xlim()[1] > 3 * first.axes[0].get_xlim()[1]
