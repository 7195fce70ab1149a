"""Time columns, uneven sampling and long form."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc_koopman as dk
from dmpc_koopman.data.log import LogWarning
from dmpc_koopman.data.read import read_series

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.data.log.LogWarning")

K = np.arange(60.0)
STAMPS = pd.date_range("2024-02-01 20:00", periods=60, freq="10min")


@pytest.fixture
def read(tmp_path):
    def through_a_file(columns, sep=",", **options):
        frame = pd.DataFrame(columns)
        if "y" not in frame and "VarValue" not in frame:
            frame = frame.assign(u=K // 10, y=K)
        frame.to_csv(tmp_path / "log.csv", index=False, sep=sep)
        return dk.read_log(tmp_path / "log.csv", ["u"], ["y"], **options)

    return through_a_file


def check(log, step=600):
    assert_array_equal(np.c_[log.u, log.y], np.c_[K // 10, K])
    assert log.sample_time == step


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%d.%m.%Y %H:%M:%S,000",
        "%m/%d/%y %I:%M %p",
        "%d/%m/%Y %H:%M",
        "%y/%m/%d %H:%M",
        "%d-%b-%y %H:%M:%S",
        "%b %d, %Y %I:%M:%S %p",
        "%H:%M",
    ],
)
def test_timestamps(read, form):
    check(read({"when": STAMPS.strftime(form)}))


@pytest.mark.parametrize(
    "columns",
    [
        {"Time [min]": 10 * K},
        {"time_ms": 6e5 * K},
        {"hours": (K / 6).round(4)},
        {"time": 1.7e9 + 600 * K},
        {"timestamp": 1.7e12 + 6e5 * K},
        {"time": 45323.5 + K / 144},
        {"Date": (45323.5 + K / 144).round(5)},
        {"Date": STAMPS.strftime("%d.%m.%Y"), "Time": STAMPS.strftime("%H:%M")},
    ],
)
def test_other_ways_to_tell_the_time(read, columns):
    check(read(columns))


def test_a_stamp_with_a_space_in_a_table_of_spaces(tmp_path):
    rows = (f"{stamp} {k // 10} {k}\n" for stamp, k in zip(STAMPS, K, strict=True))
    body = "".join(rows)
    for header in ("time u y\n", "date time u y\n"):
        (tmp_path / "log.txt").write_text(header + body)
        check(dk.read_log(tmp_path / "log.txt", ["u"], ["y"]))


def test_day_and_month_are_asked_for_only_if_it_matters(read):
    morning = pd.date_range("2024-02-01 08:00", periods=60, freq="min")
    check(read({"time": morning.strftime("%d/%m/%Y %H:%M")}), 60)
    two = morning[:30].append(morning[:30] + pd.Timedelta(days=1)).strftime("%d/%m/%Y %H:%M")
    with pytest.raises(ValueError, match="day_first"):
        read({"time": two})
    assert len(read({"time": two}, day_first=True)) == 1440 + 30
    assert len(read({"time": two}, day_first=False)) == 31 * 1440 + 30


@pytest.mark.parametrize("day", ["2024-03-31", "2024-10-27"])
def test_daylight_saving(read, day):
    stamps = pd.date_range(day, periods=60, freq="10min", tz="Europe/Berlin")
    local = stamps.tz_localize(None)
    check(read({"time": stamps}))
    check(read({"time": local}, timezone="Europe/Berlin"))
    check(read({"time": local[::-1], "u": K[::-1] // 10, "y": K[::-1]}, timezone="Europe/Berlin"))
    with pytest.warns(LogWarning, match="daylight saving|set timezone"):
        log = read({"time": local})
    assert_array_equal(log.y[np.isfinite(log.y)], K)
    assert len(log) == (66 if "03" in day else 60)


def test_reversed_swapped_and_duplicate_rows(read):
    rows = np.r_[0:20, 21, 20, 22:40, 39:60][::-1]
    with pytest.warns(LogWarning, match="newest first.*sorted 1 row.*dropped 1 row"):
        check(read({"time": K[rows], "u": K[rows] // 10, "y": K[rows]}), 1)


def test_jitter_does_not_delay_an_input(read):
    times = K + np.r_[0, np.random.default_rng(0).uniform(-0.2, 0.2, 58), 0]
    log = read({"time": times, "u": K // 10, "y": times})
    assert_allclose(np.c_[log.u, log.y], np.c_[K // 10, K])


def test_only_short_gaps_are_bridged(read):
    rows = K[np.r_[0:10, 12:30, 45:60]]
    columns = {"time": rows, "u": rows // 20, "y": rows}
    with pytest.warns(LogWarning, match="1 gap.*16 s"):
        log = read(columns)
    gap = (K >= 30) & (K < 45)
    assert_allclose(log.y[:, 0], np.where(gap, np.nan, K))
    assert_allclose(log.u[:, 0], np.where(gap, np.nan, K // 20))
    assert np.isnan(read(columns, max_gap=20).y).sum() == 0
    assert np.isnan(read(columns, max_gap=1).y).sum() == 17


def test_a_coarser_grid_agrees_with_resampling(read):
    coarse, fine = read({"time": K}, sample_time=4), read({"time": K}).resample(4)
    assert_allclose(np.c_[coarse.u, coarse.y], np.c_[fine.u, fine.y])


@pytest.mark.parametrize("written", [[0, 10, 20, 30, 40, 50], K[::2], K[::5]])
def test_an_input_written_on_change_or_slowly(read, written):
    check(read({"time": K, "u": np.where(np.isin(K, written), K // 10, np.nan), "y": K}), 1)


def historian(rows):
    tags, steps, values, flags = zip(*rows, strict=True)
    times = STAMPS[list(steps)].strftime("%d.%m.%Y %H:%M:%S")
    return {"VarName": tags, "TimeString": times, "VarValue": values, "Validity": flags}


def test_long_form(read):
    rows = [("y", k, f"{k},0", 1) for k in range(60)]
    rows += [("u", k, k // 10, 1) for k in range(0, 60, 10)] + [("$RT_OFF$", 59, 0, 2)]
    check(read(historian(rows), sep=";"))
    rows[7] = ("y", 7, 0, 0)
    with pytest.warns(LogWarning, match=r"1 row of logger status.*y: 1 missing \(bad quality"):
        log = read(historian(sorted(rows, key=lambda row: row[1])), sep=";")
    assert_array_equal(log.y[:, 0], np.where(K == 7, np.nan, K))
    assert read(historian(rows), sep=";", good_quality=[0, 1]).y[7, 0] == 0


def test_tags_at_different_rates_with_an_outage(read):
    rows = [("u", k, k // 10, 1) for k in range(60)]
    rows += [("y", k, k, 1) for k in range(0, 60, 2) if not 20 < k < 40]
    log = read(historian(rows))
    assert_array_equal(log.u[:, 0], K // 10)
    assert_allclose(log.y[:59, 0], np.where((K > 20) & (K < 40), np.nan, K)[:59])


@pytest.mark.parametrize(
    ("text", "hours", "prices"),
    [
        ("hour,price\n0,0.1\n6,-0.2\n7,0.3\n", [0, 6, 7], [0.1, -0.2, 0.3]),
        ("from;price\n00:00;0,1\n17:30;0,4\n", [0, 17.5], [0.1, 0.4]),
        ("from,price\n07:00,3\n22:00,1\n06:00,2\n", [0, 15, 23], [3, 1, 2]),
        ("time,price\n0,0.25\n", [0], [0.25]),
        ("price\n0.25\n", [0], [0.25]),
    ],
)
def test_series(tmp_path, text, hours, prices):
    (tmp_path / "tariff.csv").write_text(text)
    seconds, values, *_ = read_series(tmp_path / "tariff.csv", "price")
    assert ((seconds / 3600).tolist(), values.tolist()) == (hours, prices)


def test_two_part_times_may_be_minutes_and_seconds(read):
    columns = {"time": [f"00:{k:02.0f}" for k in K]}
    with pytest.warns(LogWarning, match="mm:ss"):
        check(read(columns), 60)
    check(read(columns, time_unit="s"), 1)
