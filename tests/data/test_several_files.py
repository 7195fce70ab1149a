"""One file for each signal reads as the log that one table would give."""

import numpy as np
import pandas as pd
import pytest
import scipy.io

import dmpc_koopman as dk
from dmpc_koopman.data.inspection import inspect_log

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.LogWarning")

MINUTES = np.arange(81)
STAMPS = pd.date_range("2030-03-14 23:50", periods=81, freq="min", name="time")
PUMP = pd.Series(MINUTES // 10 % 2 * 1.5, STAMPS, name="Pump [m3/h]")
TANK = pd.Series(50 + MINUTES / 16, STAMPS, name="Tank [°C]")[16::8]  # from the next day on

WRITERS = {
    "csv": lambda series, path: series.to_csv(path),
    "txt": lambda series, path: series[::-1].to_csv(path, sep=";", decimal=",", encoding="utf-16"),
    "xlsx": lambda series, path: series.to_excel(path),
    "parquet": lambda series, path: series.to_frame().to_parquet(path),
}


def saved(folder, suffixes=("csv", "csv"), pump=PUMP, tank=TANK):
    paths = [folder / f"pump.{suffixes[0]}", folder / f"tank.{suffixes[1]}"]
    for series, path in zip((pump, tank), paths, strict=True):
        WRITERS[path.suffix[1:]](series, path)
    return paths


def check(source, **options):
    log = dk.read_log(source, ["Pump"], ["Tank"], **options)
    assert log.sample_time == 60
    np.testing.assert_allclose(log.u[:, 0], PUMP)
    np.testing.assert_allclose(log.y[:, 0], np.where(MINUTES < 16, np.nan, 50 + MINUTES / 16))
    return log


@pytest.mark.parametrize(
    "suffixes", [("csv", "txt"), ("xlsx", "xlsx"), ("parquet", "parquet"), ("txt", "parquet")]
)
def test_files_of_any_format_are_lined_up_by_their_dates(tmp_path, suffixes):
    paths = saved(tmp_path, suffixes)
    for source in (paths, paths[::-1], str(tmp_path / "*"), {"Tank": paths[1], "Pump": paths[0]}):
        log = check(source)
        assert (log.start, log.units) == (STAMPS[0], {"Pump": "m3/h", "Tank": "°C"})
    assert [column.name for column in inspect_log(tmp_path / "*").columns] == ["Pump", "Tank"]


def test_series_and_frames_stand_in_for_files():
    check([PUMP, TANK.to_frame()])
    check({"Pump": PUMP.rename(None), "Tank": TANK.rename("TT101")})


def test_a_file_names_its_signal_and_its_quality_flags_count(tmp_path):
    tank = TANK.to_frame("Value").assign(Quality="Good")
    tank.loc[STAMPS[20]] = [0.0, "Bad"]
    paths = saved(tmp_path, pump=PUMP.rename("Value"), tank=tank.sort_index())
    log = dk.read_log(paths, ["Pump"], ["Tank"], scale={"Pump": 2})
    np.testing.assert_allclose(log.u[:, 0], 2 * PUMP)
    assert np.isnan(log.y[20, 0]) and np.nanmin(log.y) == 51
    with pytest.raises(ValueError, match="choose from 'pump', 'tank'"):
        dk.read_log(paths, [], ["Value"])


def test_files_without_headers_or_in_long_form(tmp_path):
    for name, series in (("Pump", PUMP), ("Tank", TANK)):
        series.to_csv(tmp_path / f"{name}.csv", header=False)
        series.to_frame("Value").assign(Tag=name).to_csv(tmp_path / f"{name[::-1]}.txt")
    check(tmp_path / "*.csv")
    check(tmp_path / "*.txt")


def test_elapsed_times_keep_their_zero_also_in_matlab_files(tmp_path):
    seconds = pd.Index(600 + 60.0 * MINUTES, name="time [s]")
    minutes = pd.Index(10.0 + MINUTES[16::8], name="time [min]")
    check(saved(tmp_path, pump=PUMP.set_axis(seconds), tank=TANK.set_axis(minutes)))
    scipy.io.savemat(tmp_path / "a.mat", {"t": np.array(seconds), "Pump": PUMP.to_numpy()})
    scipy.io.savemat(tmp_path / "b.mat", {"t": 60 * np.array(minutes), "Tank": TANK.to_numpy()})
    check(tmp_path / "*.mat")
    check([tmp_path / "pump.csv", tmp_path / "b.mat"])


def test_files_in_different_zones(tmp_path):
    tank = TANK.tz_localize("Europe/Berlin").tz_convert("UTC")
    with pytest.raises(ValueError, match="set timezone"):
        check(saved(tmp_path, tank=tank))
    check(saved(tmp_path, tank=tank), timezone="Europe/Berlin")


def test_an_input_that_is_written_on_change_holds(tmp_path):
    pump = PUMP.iloc[[0, 10, 60]]
    log = dk.read_log(saved(tmp_path, pump=pump, tank=PUMP.rename("Tank")), ["Pump"], ["Tank"])
    np.testing.assert_array_equal(log.u[:, 0], 1.5 * ((MINUTES >= 10) & (MINUTES < 60)))


@pytest.mark.parametrize(
    ("tank", "message"),
    [
        (TANK.shift(freq="2D"), "pump.csv ends before tank.csv begins"),
        (TANK.set_axis(pd.Index(np.arange(9), name="time")), "the same kind of time"),
        (TANK.to_frame().assign(Pump=1), "several columns are called 'Pump'"),
        (TANK.map(lambda _: np.nan), "in tank.csv: column 'Tank' has no valid number"),
    ],
)
def test_files_that_do_not_belong_together_are_refused(tmp_path, tank, message):
    with pytest.raises(ValueError, match=message):
        check(saved(tmp_path, tank=tank))


def test_files_without_times_share_their_rows():
    pump, tank = pd.DataFrame({"Pump": [1, 2, 3]}), pd.DataFrame({"Tank": [4, 5, 6]})
    log = dk.read_log([pump, tank], ["Pump"], ["Tank"], sample_time=2)
    assert (log.u.ravel().tolist(), log.y.ravel().tolist()) == ([1, 2, 3], [4, 5, 6])
    with pytest.raises(ValueError, match="frame 2 has no times, and ends before frame 1"):
        dk.read_log([pump, tank[:2]], ["Pump"], ["Tank"], sample_time=2)


def test_the_repeated_hour_has_to_show_in_every_file(tmp_path):
    stamps = pd.date_range("2030-10-26 22:00", periods=81, freq="10min", tz="Europe/Berlin")
    pump = PUMP.set_axis(stamps.tz_localize(None).rename("time"))
    tank = pump.rename("Tank")
    log = dk.read_log(saved(tmp_path, pump=pump, tank=tank), ["Pump"], ["Tank"])
    np.testing.assert_array_equal(log.u, log.y)
    with pytest.raises(ValueError, match="clocks went back; set timezone"):
        dk.read_log(saved(tmp_path, pump=pump, tank=tank[50:]), ["Pump"], ["Tank"])


@pytest.mark.parametrize("flags", [("Good", "Bad"), (192, 0)])
def test_a_quality_column_counts_beside_a_named_column(tmp_path, flags):
    tank = TANK.to_frame().assign(Quality=[flags[k == 2] for k in range(len(TANK))])
    tank.iloc[2, 0] = 0
    paths = saved(tmp_path, tank=tank)
    for source in (paths, dict(zip(["Pump", "Tank"], paths, strict=True))):
        y = dk.read_log(source, ["Pump"], ["Tank"]).y[:, 0]
        assert np.isnan(y[32]) and np.nanmin(y) > 50


def test_a_status_column_that_is_asked_for_is_a_signal(tmp_path):
    paths = saved(tmp_path, pump=PUMP.to_frame().assign(Status=MINUTES % 2))
    log = dk.read_log(paths, ["Pump", "Status"], ["Tank"])
    np.testing.assert_allclose(log.u, np.c_[PUMP, MINUTES % 2])
