"""Every public log, against NumPy's or pandas' reading with the format spelt out."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import dmpc_koopman as dk

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.data.log.LogWarning")


@pytest.mark.parametrize(
    ("pattern", "inputs", "outputs", "step", "options"),
    [
        ("pasteuriser/run*.csv", "u1 u2 u3", "T1 T2 T3", 1, {}),
        ("cascaded_tanks/t*.csv", "pump", "level", 4, {}),
        ("cascaded_tanks/dataBenchmark.csv", "uEst", "yEst", 4, {}),
        ("tclab/*.csv", "H1 H2", "T1 T2", 1, {"sample_time": 1}),
        ("exports/building_trend.csv", "CoolingDamperCommand", "RoomTemperature", 300, {}),
        (
            "exports/building_trend.csv",
            "CoolingDamperCommand",
            "RoomTemperature",
            300,
            {"time": ["Date", "Time"]},
        ),
    ],
)
def test_tables_give_exactly_their_numbers(data, pattern, inputs, outputs, step, options):
    paths = sorted(data.glob(pattern))
    assert paths
    for path in paths:
        log = dk.read_log(path, inputs.split(), outputs.split(), **options)
        texts = pd.read_csv(path, dtype=object)  # pandas 2 would misread the last digit
        assert_array_equal(np.c_[log.u, log.y], texts[log.inputs + log.outputs].astype(float))
        assert log.sample_time == step


@pytest.mark.parametrize(("name", "unit", "step"), [("cstr", "min", 6), ("exchanger", "s", 1)])
def test_daisy(data, name, unit, step):
    path = data / f"daisy/{name}.dat"
    log = dk.read_log(path, ["column2"], ["column3"], time="column1", time_unit=unit)
    assert_array_equal(np.c_[log.u, log.y], np.loadtxt(path)[:, 1:3])
    assert log.sample_time == step


@pytest.mark.parametrize("run", [1, 2, 4])
def test_matlab_originals_agree_with_the_converted_runs(data, run):
    files = data / f"pasteuriser/matlab/*_{run}.mat"
    log = dk.read_log(files, ["u3"], ["T1", "T2", "T4"], sample_time=1, scale={"u3": 0.025})
    frame = pd.read_csv(data / f"pasteuriser/run{run}.csv")
    assert_allclose(np.c_[log.u, log.y], frame[["u3", "T1", "T2", "T3"]], atol=1e-4)


def test_solar_controller(data):
    path, pump, sensor = data / "exports/solar_controller.csv", "PWM 1", "Temperatur Sensor 1"
    log = dk.read_log(path, [pump], [sensor])
    frame = pd.read_csv(path, sep="\t", decimal=",", encoding="latin-1", index_col=False)
    assert (len(log), log.sample_time, np.isnan(log.y).sum()) == (1440, 60, 27)
    clock = pd.to_datetime(frame.iloc[:, 0], dayfirst=True).dt
    assert_array_equal(log.y[60 * clock.hour + clock.minute, 0], frame.iloc[:, 1])
    assert log.units == {pump: "%", sensor: "°C"}
    with pytest.raises(ValueError, match="no valid number"):
        dk.read_log(path, [pump], ["Temperatur Sensor 5"], missing=["888,8", -9999])


def test_labview(data):
    path = data / "exports/labview.lvm"
    log = dk.read_log(path, ["Excitation (Trigger)"], ["Response"])
    frame = pd.read_csv(path, sep="\t", decimal=",", skiprows=23, header=None)
    assert_allclose(np.c_[log.u, log.y], frame[[1, 2]])
    assert (log.sample_time, log.units["Response"]) == (3.90625e-5, "m/s^2")


def test_jitter(data):
    path = data / "exports/tclab_jitter.txt"
    log = dk.read_log(path, ["Heater 1"], ["Temperature 1"])
    raw = np.loadtxt(path, delimiter=",", skiprows=1)
    assert log.sample_time == 1
    assert_allclose(log.y[:, 0], np.interp(np.arange(len(log)), raw[:, 0], raw[:, 3]))
    assert set(log.u[:, 0]) == set(raw[:, 1])
