from datetime import datetime

import numpy as np
import pandas as pd
import pytest

import dmpc_koopman as dk
from dmpc_koopman.data.inspection import inspect_log
from dmpc_koopman.study.run.sources import study_logs


def frame(start="2025-01-13 00:00", zone=None):
    times = pd.date_range(start, periods=12, freq="30min", tz=zone)
    steam = [1, 1, 1, 0, 0, 1, 1, 1, 1, 1, 0, 1]
    return pd.DataFrame(
        {"time": times, "u": np.arange(12.0), "y": np.arange(12.0) ** 2, "Steam [bar]": steam}
    )


def missing(source, *stretches, **options):
    with pytest.warns(dk.LogWarning, match=r"left out .* \(option leave_out\)"):
        log = dk.read_log(source, ["u"], ["y"], leave_out=stretches, **options)
    assert (np.isnan(log.u) == np.isnan(log.y)).all() and not log.units
    return np.flatnonzero(np.isnan(log.y)).tolist()


@pytest.mark.parametrize(
    ("stretch", "rows"),
    [
        ({"start": "2025-01-13T01:00", "stop": datetime(2025, 1, 13, 2)}, [2, 3]),
        ({"start": "4 h 45 min"}, [10, 11]),
        ({"stop": 1800, "settle": "10 min"}, [0, 1]),
        ({"column": "Steam", "below": 0.5, "settle": "1 h"}, [3, 4, 5, 6, 10, 11]),
        ({"column": "Steam", "equals": 0, "stop": "3 h"}, [3, 4]),
        ({"column": "y", "above": 10, "below": 40}, [4, 5, 6]),
    ],
    ids=str,
)
def test_the_named_samples_are_missing(stretch, rows):
    assert missing(frame(), stretch) == rows


def test_dates_are_on_the_logs_clock_when_it_is_put_back():
    zoned = frame("2025-10-26 00:00", "Europe/Berlin")
    local = zoned.assign(time=zoned["time"].dt.tz_localize(None))
    after = {"start": "2025-10-26T03:00", "stop": "2025-10-26T04:00"}
    with pytest.raises(ValueError, match="does not tell when its clock changes"):
        dk.read_log(zoned, ["u"], ["y"], leave_out=after)
    assert missing(zoned, after, timezone="Europe/Berlin") == missing(local, after) == [8, 9]
    assert missing(zoned, {"start": "2025-10-26T03:00Z"}) == [10, 11]


@pytest.mark.parametrize(
    ("stretch", "message"),
    [
        ({}, r"leave_out\[0\]: give start, stop or a column"),
        ({"column": "Steam"}, "goes with below"),
        ({"column": "Stem", "below": 1}, "Stem"),
        ({"begin": 3}, r"leave_out\[0\].begin"),
        ({"start": "soon"}, r"leave_out\[0\].start: 'soon' is no length of time"),
        ({"start": "2 h", "stop": "1 h"}, "not before stop"),
        ({"start": "2 h", "stop": "2025-01-14"}, "alike"),
        ({"column": "y", "below": 1, "above": 5}, "its own entry"),
        ({"start": "2025-01-13T01:00Z"}, "no time zone"),
        ({"start": 0}, "covers every sample"),
    ],
)
def test_a_bad_entry_is_named(stretch, message):
    with pytest.raises(ValueError, match=message):
        dk.read_log(frame(), ["u"], ["y"], leave_out=stretch)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dmpc_koopman.LogWarning")
def test_a_study_without_its_shutdown_finds_the_true_gain(tmp_path):
    random = np.random.default_rng(1)
    valve, steam = np.repeat(random.uniform(40, 60, 60), 25), np.ones(1500)
    valve[600:700], steam[600:700], temperature = 100, 0, [85.0]
    for target in np.where(steam, 60 + 0.5 * valve, 20)[:-1]:
        temperature.append(0.9 * temperature[-1] + 0.1 * target)
    columns = {"valve": valve, "T": temperature + random.normal(0, 0.1, 1500), "steam": steam}
    pd.DataFrame({"time": 60 * np.arange(1500), **columns}).to_csv(
        tmp_path / "log.csv", index=False
    )
    (tmp_path / "study.toml").write_text(
        'data = { train = "log.csv", leave_out = [{ column = "steam", equals = 0 }] }\n'
        "inputs.valve = {}\noutputs.T = {}\ncontrol = { sample_time = 60, horizon = 9 }"
    )
    study = dk.load_study(tmp_path / "study.toml")
    gain = dk.step_responses(dk.identify(study_logs(study)[0], "pem", workers=1)).gain
    assert gain.value.item() == pytest.approx(0.5, rel=0.02)
    assert "left out 1 h 40 min" in str(inspect_log(tmp_path / "log.csv", **study.data.reading))
