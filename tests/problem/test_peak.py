from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest
from bills import HOUR, battery_model, battery_study, run_battery

import dmpc_koopman as dk
from dmpc_koopman.problem.periods import Calendar, Periods

BERLIN = ZoneInfo("Europe/Berlin")
PEAK = {"cost": 10, "period": "28 d"}


def controller(loads, solver=None, horizon=None, **peak):
    study = battery_study(loads, horizon=horizon, price=0.3, peak=PEAK | peak)
    return dk.Controller(battery_model(), study, solver=solver)


@pytest.mark.parametrize("solver", ["daqp", "piqp", "highs", "osqp", "ipopt"])
def test_the_battery_levels_the_load(solver):
    assert run_battery(controller([2, 6], solver), [2, 6]) == pytest.approx([4, 4], abs=2e-3)


def test_nothing_is_gained_below_the_peak_so_far():
    assert run_battery(controller([7, 2, 6], horizon=2), [7, 2, 6]) == pytest.approx(
        [7, 2, 6], abs=1e-4
    )


def test_the_peak_so_far_is_what_was_applied_and_outlasts_a_restart(tmp_path):
    first, second = (controller([4, 1, 2, 6], horizon=2) for _ in range(2))
    first.step([0], disturbances=[4])
    first.observe([1], [1, 0], disturbances=[1])  # so 5 kW were drawn
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    for each in (first, second):
        assert run_battery(each, [2, 6], u=(0, 1)) == pytest.approx([3, 5], abs=1e-4)


def test_an_update_tells_the_peak_so_far_or_another_cost():
    told, cheap = controller([2, 6]), controller([2, 6])
    told.update("grid", peak={"so_far": "5000 W"})
    cheap.update("grid", peak=PEAK | {"cost": 0})
    assert run_battery(told, [2, 6]) == pytest.approx([3, 5], abs=1e-4)
    assert run_battery(cheap, [2, 6]) == pytest.approx([2, 6], abs=1e-4)
    with pytest.raises(ValueError, match=r"peak\.period of grid cannot be updated"):
        cheap.update("grid", peak={"period": "1 d"})


def test_a_new_month_forgets_the_peak_and_the_old_one_is_used_to_prepare():
    loads, eve = [7, 2, 2, 6], datetime(2025, 3, 31, 22, tzinfo=BERLIN)
    times = [eve + timedelta(hours=k) for k in range(4)]
    grid = run_battery(controller(loads, period="month", horizon=3), loads, times=times)
    assert grid[2:].max() == pytest.approx(3, abs=1e-4)


def test_nothing_is_gained_below_the_peak_that_is_billed_anyway():
    assert run_battery(controller([2, 6], min="5 kW"), [2, 6]) == pytest.approx([3, 5], abs=1e-4)


def test_only_the_window_counts():
    grid = run_battery(controller([2, 6], window=["01:00", "00:00"]), [2, 6])
    assert grid == pytest.approx([5, 3], abs=1e-4)


def test_the_meter_averages_over_its_interval():
    loads = [0, 2, 8, 0]
    grid = run_battery(controller(loads, average="2 h"), loads)
    assert grid.reshape(2, 2).mean(axis=1) == pytest.approx([2.5, 2.5], abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "label"),
    [
        ({"period": "1 d"}, lambda t: t.date()),
        ({"period": "7 d"}, lambda t: t.isocalendar()[:2]),
        ({"period": "month"}, lambda t: (t.year, t.month)),
        ({"period": "year"}, lambda t: t.year),
        ({"period": "8 h"}, lambda t: (t.date(), t.hour // 8)),
        ({"period": "1 h"}, lambda t: t.timestamp() // HOUR),
        (
            {"period": "28 d"},
            lambda t: (t.date().toordinal() - datetime(2025, 3, 5).toordinal()) // 28,
        ),
        ({"period": "month", "start": "2024-06-15"}, lambda t: (t - timedelta(14)).month),
    ],
)
def test_periods_follow_the_local_calendar(keys, label):
    origin, starts = datetime(2025, 3, 5, 13, 30, tzinfo=BERLIN), 1800.0 * np.arange(48 * 330)
    labels = [label(datetime.fromtimestamp(origin.timestamp() + t, BERLIN)) for t in starts]
    begins = [k for k in range(1, len(labels)) if labels[k] != labels[k - 1]]
    periods = Periods(**keys)
    assert (
        1 + np.flatnonzero(np.diff(periods.index(Calendar(1800, origin), starts)))
    ).tolist() == begins
    fewest, most = periods.steps(1800)
    assert all(fewest <= length <= most for length in np.diff(begins))
