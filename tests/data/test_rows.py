"""Rows that belong to different series, repeat each other, or are no samples."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import dmpc_koopman as dk
from dmpc_koopman.data.log import LogWarning

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.data.log.LogWarning")

K = np.arange(24.0)
FRAME = pd.DataFrame({"time": 60 * K, "u": K // 4, "y": K})


def read(frame, u="u", y="y", **options):
    return dk.read_log(frame, [u], [y], **options)


def check(log):
    assert_array_equal(np.c_[log.u, log.y], np.c_[K // 4, K])


@pytest.mark.parametrize(
    ("column", "delay", "interleaved"),
    [
        ("room", 7, True),
        ("room", 9000, False),
        ("zone", 7, True),
        ("where", 0, True),
        ("where", 7, False),
    ],
)
def test_rows_of_different_sources_are_not_blended(column, delay, interleaved):
    other = FRAME.assign(time=FRAME.time + delay, y=-1, **{column: "cellar"})
    frame = pd.concat([FRAME.assign(**{column: "hall"}), other])
    frame = frame.sort_values("time") if interleaved else frame
    with pytest.raises(ValueError, match="choose from 'u@hall', 'u@cellar'"):
        read(frame)
    check(read(frame, "u@hall", "y@hall"))


def test_a_column_that_may_name_the_source_is_pointed_out():
    frame = pd.concat([FRAME.assign(where="a"), FRAME.assign(where="b", time=FRAME.time + 30)])
    with pytest.warns(LogWarning, match="'where' alternates.*tag_column"):
        read(frame.sort_values("time"))
    check(read(frame.sort_values("time"), "u@a", "y@a", tag_column="where"))


@pytest.mark.filterwarnings("error")
def test_a_mode_is_not_a_source():
    check(read(FRAME.assign(mode=np.where(K // 3 % 2, "AUTO", "MANUAL"), site="north")))
    check(read(FRAME.assign(sequence=np.where(K // 6 % 2, "heat", "fill"))))
    check(read(FRAME.assign(sensor=np.where(K < 9, "old", "new")), tag_column=False))


def test_a_tag_in_two_units_is_two_signals():
    frame = FRAME.melt("time", var_name="tag").assign(unit="°C")
    frame.loc[30, "unit"] = None
    assert read(frame).units == {"u": "°C", "y": "°C"}
    frame.loc[40:, "unit"] = "°F"
    with pytest.raises(ValueError, match=r"'y \[°C\]', 'y \[°F\]'"):
        read(frame)
    assert_array_equal(read(frame, y="y [°C]").y[:, 0], np.where(K < 16, K, np.nan))


def test_a_switch_in_the_first_rows_is_not_the_header(tmp_path):
    rows = [f"u,{'on' if k % 2 else 'off'},2025-01-13 10:{k:02}" for k in range(4)]
    rows += [f"y,{k},2025-01-13 10:{k:02}" for k in range(12)]
    (tmp_path / "log.csv").write_text("\n".join(["tag,value,time", *rows]))
    assert read(tmp_path / "log.csv").u[:4, 0].tolist() == [0, 1, 0, 1]


def test_event_rows_are_no_samples():
    events = pd.DataFrame({"time": [-17, 320, 600, 1400], "event": "Logged"})
    check(read(pd.concat([FRAME, events]).sort_values("time", kind="stable")))


def autumn(step, zone="Europe/Berlin", day="2024-10-27"):
    """Local stamps through the end of daylight saving."""
    change = pd.Timestamp(f"{day} 00:00", tz=zone) + pd.Timedelta(hours=2)
    stamps = pd.date_range(change - 9 * pd.Timedelta(step), periods=24, freq=step)
    return FRAME.assign(time=stamps.tz_localize(None))


@pytest.mark.parametrize("step", ["10min", "45min", "1h", "2h", "3h"])
@pytest.mark.parametrize(
    ("zone", "day"), [("Europe/London", "2024-10-27"), ("America/Chicago", "2024-11-03")]
)
@pytest.mark.parametrize("copies", [1, 2])
def test_the_repeated_hour(step, zone, day, copies):
    frame = autumn(step, zone, day).iloc[np.repeat(np.arange(24), copies)]
    check(read(frame, timezone=zone))
    with pytest.warns(LogWarning, match="daylight saving.*timezone"):
        check(read(frame))


def test_the_repeated_hour_in_a_sorted_file():
    frame = autumn("15min").sort_values("time", kind="stable")
    check(read(frame, timezone="Europe/Berlin"))
    with pytest.warns(LogWarning, match="timezone"):
        check(read(frame))


@pytest.mark.parametrize("day", ["2024-10-27", "2024-11-10"])
@pytest.mark.parametrize(
    ("step", "rows"),
    [
        ("1h", np.repeat(np.arange(24), 2)),
        ("1h", np.r_[0:3, 2:24]),
        ("15min", np.r_[0:12, 8:24]),
        ("15min", np.r_[0:24, 0:24]),
    ],
)
def test_duplicate_rows_are_not_daylight_saving(day, step, rows):
    frame = FRAME.assign(time=pd.date_range(day, periods=24, freq=step))
    check(read(frame.iloc[rows]))
    check(read(frame.iloc[rows].assign(record=np.arange(len(rows)))))


def test_the_start_of_a_log():
    log = read(autumn("1h"), timezone="Europe/Berlin")
    assert log.start.isoformat() == "2024-10-26T17:00:00+02:00"
    assert log[12:].start.isoformat() == "2024-10-27T04:00:00+01:00"
    assert log.resample(7200).start == log.start
    assert read(autumn("1h")).start == datetime(2024, 10, 26, 17)
    assert read(FRAME).start is None
    assert read(FRAME.assign(time=45323.5 + K / 144)).start == datetime(2024, 2, 1, 12)
    for factor in (1, 1e3, 1e9):
        log = read(FRAME.assign(time=factor * (1_706_788_800 + 60 * K)))
        assert (log.start, log.sample_time) == (datetime(2024, 2, 1, 12, tzinfo=UTC), 60)


def test_a_start_that_depends_on_the_order_of_day_and_month_is_pointed_out():
    frame = FRAME.assign(time=[f"01/02/2024 10:{k:02.0f}" for k in K])
    with pytest.warns(LogWarning, match="day_first"):
        assert read(frame).start.month == 2
    assert read(frame, day_first=False).start.month == 1
