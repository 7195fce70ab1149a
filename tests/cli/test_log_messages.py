"""What the commands say about a log is true of the file, and their advice can be followed."""

import json

import numpy as np
import pandas as pd
import pytest

import dmpc_koopman as dk
from dmpc_koopman.cli import logs, shared
from dmpc_koopman.data.formats import source


@pytest.mark.filterwarnings("ignore::dmpc_koopman.LogWarning")
def test_dates_after_the_repeated_hour_are_those_of_the_file(tmp_path, capsys):
    stamps = pd.date_range("2030-11-02 12:00", "2030-11-03 12:00", freq="10min", tz="US/Central")
    stamps = stamps.tz_localize(None)
    rows = pd.DataFrame({"time": stamps, "air": np.arange(len(stamps))})
    rows[~stamps.hour.isin([7, 8])].to_csv(path := tmp_path / "log.csv", index=False)
    logs.inspect(path, plot=tmp_path / "log.png", json=True)
    assert json.loads(capsys.readouterr().out)["end"] == "2030-11-03T12:00:00"
    logs.inspect(path, plot=tmp_path / "log.png")
    text = capsys.readouterr().out
    assert "to 2030-11-03 12:00" in text and "from 2030-11-03 06:50 to 2030-11-03 09:00" in text
    log = dk.read_log(path, [], ["air"])
    assert [log[k:].start for k in range(len(log))] == list(stamps)
    assert [log[30:][k:].start for k in (10, 100)] == [stamps[40], stamps[130]]


def complaint(path, output="T"):
    with pytest.raises(ValueError) as error, shared.reading():
        dk.read_log(path, [], [output])
    return str(error.value)


@pytest.mark.parametrize(
    ("text", "option"),
    [
        ("T,U\n1,2\n3,4\n", "sample_time"),
        ("time,T\n0,1\n1,2\n2,3\n3,4\n90000000,5\n", "sample_time"),
        ('time,T\n0,"1,234"\n1,"2,345"\n', "decimal"),
        ("time [weeks],T\n0,1\n1,2\n", "time_unit"),
        ("0,1\n1,2\n", "columns"),
        ("time,scale,offset\n0,1,2\n1,2,3\n", None),
    ],
)
def test_only_an_option_that_the_remedy_asks_for_is_suggested(tmp_path, text, option):
    (tmp_path / "log.csv").write_text(text)
    message = complaint(tmp_path / "log.csv")
    assert f"--read {option}=" in message if option else "--read" not in message


def test_no_option_is_suggested_for_a_file_that_is_too_large(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "MAX_FILE_BYTES", 5)
    (tmp_path / "log.csv").write_text("time,T\n0,1\n1,2\n")
    assert complaint(tmp_path / "log.csv").endswith("export fewer columns or a shorter period")
