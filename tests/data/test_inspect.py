import json

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from dmpc_koopman.cli.logs import inspect
from dmpc_koopman.data.inspection import inspect_log


def plant(lag=50, rows=30_000):
    """A simulated first-order lag, sampled every 2 s; the names give nothing away."""
    random = np.random.default_rng(0)
    a, b = np.repeat(random.uniform(0, 1, (2, rows // 50)), 50, axis=1)
    pole = np.exp(-1 / lag)
    c = lfilter([0, 1 - pole], [1, -pole], a + b - 1) + random.normal(0, 0.01, rows)
    return pd.DataFrame({"time": 2.0 * np.arange(rows), "a": a, "b": b, "c [K]": c})


def test_a_good_log():
    frame = plant().assign(note="fine", count=np.arange(30_000))
    found = inspect_log(frame.drop(range(100, 200)))
    assert (found.inputs, found.outputs, found.guessed) == (["a", "b"], ["c"], True)
    assert (found.step, found.duration, found.gaps) == (2, 59_998, [(198, 400)])
    assert (found.ignored, found.warnings) == (["note"], [])
    column = found.columns[2]
    assert (column.name, column.unit, column.missing) == ("c", "K", 100)
    assert column.max == frame["c [K]"].drop(range(100, 200)).max()


@pytest.mark.parametrize("lag", [50, 200])
def test_the_suggested_sample_time_follows_the_time_constant(lag):
    suggested = inspect_log(plant(lag), ["a", "b"], ["c"]).suggested_sample_time
    assert suggested % 2 == 0
    assert 2 * lag / 25 <= suggested <= 2 * lag / 5


def test_inputs_that_teach_little():
    frame = plant(rows=3000)
    frame = frame.assign(fixed=1, twin=2 * frame.a + 1, once=frame.time > 99, drift=frame.time**2)
    found = inspect_log(frame, ["a", "b", "fixed", "twin", "once", "drift"], ["c"])
    starts = ["fixed is constant", "once is poorly", "drift is poorly", "inputs: a, twin can"]
    assert not found.guessed
    for start, warning in zip(starts, found.warnings, strict=True):
        assert start in warning


def test_a_log_without_time(data):
    found = inspect_log(data / "tclab/run024.csv")
    assert (found.step, found.duration, found.suggested_sample_time) == (None, None, None)
    assert (found.inputs, found.outputs, found.rows) == (["H1", "H2"], ["T1", "T2"], 30_000)


def test_the_roles_in_a_measured_step_test(data):
    found = inspect_log(data / "pasteuriser/run2.csv")
    assert (found.inputs, found.outputs) == (["u1", "u2", "u3"], ["T1", "T2", "T3"])
    assert found.warnings == []


def test_the_command_takes_disturbances_and_prints_dates(tmp_path, capsys):
    frame = plant(rows=300).assign(time=pd.date_range("2025-01-13", periods=300, freq="15min"))
    frame.drop(range(100, 120)).to_csv(tmp_path / "log.csv", index=False)
    arguments = {"log": tmp_path / "log.csv", "disturbances": ["b"], "plot": tmp_path / "log.png"}
    inspect(**arguments)
    printed = capsys.readouterr().out
    assert "300 samples 15 min apart, 3 d 3 h\nFrom 2025-01-13 00:00 to 2025-01-16 02:45" in printed
    assert "5 h 15 min, from 2025-01-14 00:45 to 2025-01-14 06:00" in printed
    inspect(**arguments, json=True)
    found = json.loads(capsys.readouterr().out)
    assert (found["inputs"], found["disturbances"], found["outputs"]) == (["a"], ["b"], ["c"])
    assert (found["start"], found["step"]) == ("2025-01-13T00:00:00", 900)
