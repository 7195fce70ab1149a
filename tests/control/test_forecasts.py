"""A forecast is read at the time of the step, whatever its form.

The input follows its setpoint and nothing else, so each plan shows the values that were read.
"""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import dmpc_koopman as dk

HOUR, BERLIN = 3600, ZoneInfo("Europe/Berlin")
MIDNIGHT, NOON = datetime(2030, 3, 30), datetime(2030, 3, 30, 12)
HOURS = pd.Series(np.arange(48.0), pd.date_range(MIDNIGHT, periods=48, freq="h"))
TABLE = {"times": [str(date) for date in HOURS.index], "values": HOURS.tolist()}
DAILY = {"times": [f"{hour}:00" for hour in range(24)], "values": list(range(24))}
MODEL = dk.build_model([[0.5]], [[1.0, 1.0]], C=[[1.0]], sample_time=HOUR, inputs=["u", "w"])


def control(setpoint=99):
    study = dk.Study(
        inputs={"u": {"min": 0, "max": 100, "setpoint": setpoint, "tracking_cost": 1}},
        disturbances={"w": {"forecast": 0}},
        outputs={"y1": {}},
        control={"sample_time": HOUR, "horizon": 3},
    )
    return dk.Controller(MODEL, study)


def plan(controller, time=None, column=0):
    controller.step([0], time=time)
    return controller.mpc.plan[:, column].round(3).tolist()


@pytest.mark.parametrize("earlier", [None, 11, 10, 12, 20])
@pytest.mark.parametrize("form", [list, np.array, pd.Series, lambda v: pd.Series(v, [7, 8, 9])])
@pytest.mark.parametrize("clock", [lambda h: h * HOUR, lambda h: MIDNIGHT + timedelta(hours=h)])
@pytest.mark.slow
def test_an_array_begins_at_the_next_step_whenever_that_is(earlier, form, clock):
    controller = control()
    if earlier:
        controller.step([0], time=clock(earlier))
    controller.update("u", setpoint=form([1, 2, 3]))
    controller.update("w", forecast=form([4, 5, 6]))
    controller.update("u", max=2.5)
    assert plan(controller, clock(12)) == [1, 2, 2.5]
    assert controller.mpc.plan[:, 1] == pytest.approx([4, 5, 6])
    assert plan(controller, clock(13)) == [2, 2.5, 2.5]


def test_the_mpc_alone_lines_an_array_up_with_its_own_clock():
    mpc = control().mpc
    mpc.update("u", setpoint=[1, 2, 3])
    mpc.t0 = np.array([12.0 * HOUR])
    assert mpc.make_step(np.zeros(2))[0, 0] == pytest.approx(1, abs=1e-3)


DATED = {
    "series": HOURS,
    "frame": HOURS.to_frame("value"),
    "from noon": HOURS[12:],
    "newest first": HOURS[::-1],
    "quarters": HOURS.resample("15min").ffill(),
    "periods": HOURS.to_period(),
    "texts": HOURS.set_axis(TABLE["times"]),
    "table": {key: column[6:] for key, column in TABLE.items()},
    "schedule": dk.Schedule(times=[0, HOUR, 2 * HOUR], values=[12, 13, 14], start=NOON),
}


@pytest.mark.parametrize("form", DATED)
@pytest.mark.parametrize("earlier", [None, 11, 3])
@pytest.mark.parametrize("dates_from", ["steps", "study"])
@pytest.mark.slow
def test_a_dated_forecast_is_read_at_the_date_of_the_step(form, earlier, dates_from):
    controller = control(99 if dates_from == "steps" else TABLE | {"values": [99] * 48})

    def clock(hour):
        return HOURS.index[hour] if dates_from == "steps" else hour * HOUR

    if earlier:
        controller.step([0], time=clock(earlier))
    controller.update("u", setpoint=DATED[form])
    assert plan(controller, clock(12)) == [12, 13, 14]


@pytest.mark.parametrize("setpoint", [TABLE, DAILY])
@pytest.mark.parametrize("noon", [NOON, pd.Timestamp(NOON), np.datetime64(NOON, "ns")])
def test_the_schedules_of_the_study_follow_the_dates_of_the_steps(setpoint, noon):
    controller = control(setpoint)
    assert plan(controller, noon) == [12, 13, 14]
    assert plan(controller) == [13, 14, 15]


def test_zones_and_daylight_saving_are_honoured_also_after_a_restart(tmp_path):
    controller, restarted = control(DAILY), control(DAILY)
    controller.update("w", forecast=HOURS.tz_localize(UTC))
    assert plan(controller, NOON.replace(tzinfo=BERLIN), column=1) == [11, 12, 13]
    controller.save_state(tmp_path / "state.npz")
    restarted.load_state(tmp_path / "state.npz")
    for one in (controller, restarted):  # the clocks go forward in this night
        assert plan(one, datetime(2030, 3, 31, 12, tzinfo=BERLIN)) == [12, 13, 14]
        assert one.mpc.plan[:, 1] == pytest.approx([34, 35, 36])


def test_an_array_that_is_saved_before_its_step_still_begins_at_that_step(tmp_path):
    controller, restarted = control(), control()
    controller.step([0])
    controller.update("u", setpoint=[1, 2, 3])
    controller.save_state(tmp_path / "state.npz")
    restarted.load_state(tmp_path / "state.npz")
    assert plan(restarted, 5 * HOUR) == [1, 2, 3]


@pytest.mark.parametrize("index", [HOURS.index - MIDNIGHT, HOUR * np.arange(48)])
def test_durations_and_seconds_are_times_on_the_clock(index):
    controller = control()
    controller.update("u", setpoint=HOURS.set_axis(index).iloc[6:])
    assert plan(controller, timedelta(hours=12)) == [12, 13, 14]


def test_without_any_date_the_first_stamp_is_time_0_with_a_warning():
    controller = control()
    controller.update("u", setpoint=HOURS[5:])
    with pytest.warns(UserWarning, match="05:00:00 is taken for time 0"):
        assert plan(controller) == [5, 6, 7]
    controller.update("u", setpoint=HOURS + 50)
    assert plan(controller) == [56, 57, 58]


def test_a_schedule_may_say_where_the_run_begins():
    controller = control(TABLE)
    controller.update("u", setpoint=TABLE | {"start": NOON})
    assert plan(controller) == [12, 13, 14]


def test_a_clock_for_the_time_of_day_begins_anew_with_the_next_day():
    controller = control(TABLE)
    controller.step([0], time=23 * HOUR)
    controller.update("u", setpoint={key: column[24:] for key, column in TABLE.items()})
    with pytest.warns(UserWarning, match="taken for time 0"):
        assert plan(controller, HOUR) == [25, 26, 27]


@pytest.mark.parametrize(
    ("setpoint", "time", "message"),
    [
        (HOURS, 12 * HOUR, "the date of the step is unknown"),
        (DATED["table"], 12 * HOUR, "the date of the step is unknown"),
        (HOURS[14:], NOON, "begins 7200 s after the step"),
        (HOURS[:10], NOON, "ends 7200 s before the step"),
        (HOURS.tz_localize(UTC), NOON, "have a time zone"),
        (HOURS.set_axis(HOURS.index - MIDNIGHT), 12 * HOUR, "time 0 or the next step"),
        (HOURS.set_axis(np.arange(48) / 4), 0, "neither dates, durations nor"),
        (pd.Series({"u": 1, "w": 2}), 0, "neither dates, durations nor"),
        (HOURS.reset_index(), NOON, "give one column"),
        (pd.concat([HOURS, HOURS]), NOON, "remove repeats"),
        (HOURS.to_dict(), NOON, "setpoint"),
    ],
)
@pytest.mark.slow
def test_a_forecast_that_cannot_be_lined_up_is_refused_and_dropped(setpoint, time, message):
    controller = control()
    controller.update("w", forecast=[4, 5, 6])
    with pytest.raises(ValueError, match=message):
        controller.update("u", setpoint=setpoint)
        controller.step([0], time=time)
    assert plan(controller, time) == [99, 99, 99]
    assert controller.mpc.plan[:, 1] == pytest.approx([4, 5, 6])


def test_a_forecast_that_has_been_replaced_is_not_refused():
    controller = control()
    controller.update("u", setpoint=HOURS[:3])
    controller.update("u", setpoint=HOURS)
    assert plan(controller, NOON) == [12, 13, 14]


def test_a_schedule_of_the_study_for_other_dates_draws_a_warning():
    with pytest.warns(UserWarning, match="dates of u.setpoint do not include the step"):
        assert plan(control(TABLE), datetime(2031, 1, 1)) == [47, 47, 47]


@pytest.mark.parametrize("time", [np.nan, pd.NaT, np.datetime64("NaT")])
def test_a_time_that_is_missing_is_refused(time):
    with pytest.raises(ValueError, match=r"finite|no date"):
        control().step([0], time=time)


def test_a_schedule_is_not_read_at_the_ticks_of_a_date():
    with pytest.raises(ValueError, match="not at dates"):
        DATED["schedule"].at(HOURS.index)


def test_the_times_of_a_schedule_are_not_taken_for_their_ticks():
    dates = HOURS.index.to_numpy("datetime64[ns]")[:2]
    assert dk.Schedule(times=dates - dates[0], values=[1, 2]).times == (0, HOUR)
    with pytest.raises(ValueError, match="is a date"):
        dk.Schedule(times=dates, values=[1, 2])


CLOCKS = [lambda s: s, lambda s: NOON.replace(tzinfo=BERLIN) + timedelta(seconds=s)]


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.parametrize("jitter", [0.001, 3, 200])
def test_an_array_has_one_value_a_step_however_the_clock_jitters(clock, jitter, tmp_path):
    controller = control()
    controller.update("u", setpoint=[1, 2, 3, 4, 5, 6, 7], max=[9, 9, 9, 9, 0, 9, 9])
    controller.update("w", forecast=[1, 2, 3, 4, 5, 6, 7])
    for k, late, move in ((0, 4, 1), (1, 2, 2), (2, 5, 3), (4, -3, 0), (5, 1, 6)):
        assert plan(controller, clock(k * HOUR + late * jitter))[0] == move
        assert controller.mpc.plan[0, 1] == pytest.approx(k + 1)
        controller.save_state(tmp_path / "state.npz")
        controller = control()
        controller.load_state(tmp_path / "state.npz")


def test_an_array_does_not_drift_from_a_clock_whose_steps_are_slow():
    controller = control()
    controller.update("u", setpoint=np.arange(20))
    moves = [plan(controller, 1.2 * k * HOUR)[0] for k in range(6)]
    assert moves == [0, 1, 2, 4, 5, 6]


@pytest.mark.parametrize("early", [0.002, 20, -20])
def test_a_step_that_just_misses_a_time_stamp_meets_it(early):
    noon = NOON - timedelta(seconds=early)
    assert plan(control(DAILY), noon) == [12, 13, 14]
    for series, time in (
        (HOURS, noon),
        (HOURS[12:], noon),
        (HOURS[12:].shift(freq="15min"), noon + timedelta(minutes=15)),
        (HOURS.set_axis(HOURS.index - MIDNIGHT)[12:], 12 * HOUR - early),
    ):
        controller = control()
        controller.update("u", setpoint=series)
        assert plan(controller, time) == [12, 13, 14]


def test_seconds_are_exact_for_schedules():
    controller = control(DAILY)
    controller.update("w", forecast=dk.Schedule(times=[0, HOUR], values=[0, HOUR], start=NOON))
    assert plan(controller, HOUR - 2) == [0, 1, 2]
    assert controller.mpc.plan[0, 1] == pytest.approx(HOUR - 2)
    assert controller.mpc.t0[0] == 2 * HOUR - 2


@pytest.mark.parametrize("day", ["2030-03-31", "2030-10-27", "2030-07-01"])
@pytest.mark.parametrize("as_table", [False, True])
def test_stamps_without_a_zone_are_on_the_local_clock_of_the_steps(day, as_table):
    index = pd.date_range(day, periods=96, freq="15min")
    hours = pd.Series(index.hour, index)
    controller = control()
    controller.step([0], time=datetime(2030, 1, 10, tzinfo=BERLIN))
    table = {"times": list(map(str, index)), "values": hours.tolist()}
    controller.update("u", setpoint=table if as_table else hours)
    for hour in (3, 12):
        time = datetime.fromisoformat(day).replace(hour=hour, tzinfo=BERLIN)
        assert plan(controller, time) == [hour, hour + 1, hour + 2]


WINTER, SUMMER = map(datetime.fromisoformat, ["2030-03-30T12:00+01:00", "2030-03-31T12:00+02:00"])


@pytest.mark.parametrize(
    ("setpoint", "times", "message"),
    [
        (DAILY, [WINTER], "does not tell when the clocks change"),
        (TABLE, [WINTER], "does not tell when the clocks change"),
        (DAILY, [NOON.replace(tzinfo=UTC), SUMMER], "has left the zone UTC"),
        (DAILY | {"timezone": "Europe/Berlin"}, [NOON], "the controller's have none"),
        (DATED["table"] | {"timezone": "Asia/Tokyo"}, [NOON], "the controller's have none"),
        (TABLE, [NOON.replace(tzinfo=BERLIN)], "the clocks change within its dates"),
    ],
)
def test_a_schedule_whose_local_hour_is_in_doubt_is_refused(setpoint, times, message):
    controller = control(setpoint)
    for time in times[:-1]:
        controller.step([0], time=time)
    with pytest.raises(ValueError, match=message):
        controller.step([0], time=times[-1])


def test_steps_with_fixed_offsets_suit_schedules_that_have_a_zone():
    controller = control(DAILY | {"timezone": "Europe/Berlin"})
    controller.update("w", forecast=HOURS.tz_localize(UTC))
    for time, hours in ((WINTER, 11), (SUMMER, 34)):
        assert plan(controller, time) == [12, 13, 14]
        assert controller.mpc.plan[0, 1] == pytest.approx(hours)


def test_a_forecast_that_runs_out_draws_one_warning():
    controller = control()
    controller.update("u", setpoint=HOURS[:13])
    assert plan(controller, NOON) == [12, 12, 12]
    with pytest.warns(UserWarning, match="u.setpoint .* ran out at 2030-03-30 13:00") as caught:
        for _ in range(3):
            assert plan(controller) == [12, 12, 12]
    assert len(caught) == 1


@pytest.mark.parametrize("setpoint", [TABLE, HOURS[:1], DATED["schedule"]])
def test_a_forecast_that_is_over_is_refused(setpoint):
    controller = control()
    controller.update("u", setpoint=setpoint)
    with pytest.raises(ValueError, match="before the step"):
        controller.step([0], time=datetime(2030, 5, 1))


def test_an_array_given_before_a_state_is_loaded_begins_at_the_next_step(tmp_path):
    controller, restarted = control(), control()
    controller.update("w", forecast=7)
    controller.step([0], time=5 * HOUR)
    controller.save_state(tmp_path / "state.npz")
    restarted.update("u", setpoint=[1, 2, 3])
    restarted.update("w", forecast=[4, 5, 6])
    restarted.load_state(tmp_path / "state.npz")
    assert plan(restarted) == [1, 2, 3]
    assert restarted.mpc.plan[:, 1] == pytest.approx(7)


def test_the_largest_float_in_a_forecast_is_refused():
    controller, largest = control(), float(np.finfo(np.float32).max)
    with pytest.raises(ValueError, match="is a fault code"):
        controller.update("w", forecast=[1, largest, 1])
    controller.update("u", max=[1, largest, 1])
    assert plan(controller) == [1, 99, 1]


@pytest.mark.parametrize("past", [0.4, 20, 440, 3590])
def test_a_step_meets_a_time_stamp_of_its_own_that_is_not_round(past):
    start, controller = NOON + timedelta(seconds=past), control()
    dates = pd.date_range(start, periods=6, freq="h")
    controller.update("u", setpoint=pd.Series(np.arange(6.0), dates))
    assert [plan(controller, date)[0] for date in dates[:3]] == [0, 1, 2]


def test_a_forecast_that_a_period_overrules_is_warned_of():
    model = dk.build_model([[0.5]], [[1, 1]], C=[[1]], sample_time=1)
    study = dk.Study(
        inputs={"u1": {"move_cost": 1}},
        disturbances={"u2": {"period": 4}},
        outputs={"y1": {}},
        control={"sample_time": 1, "horizon": 2},
    )
    with pytest.warns(UserWarning, match="u2: the readings of a period ago take precedence"):
        dk.Controller(model, study).update("u2", forecast=[1, 2])
