"""Files as markets, loggers, simulators and databases write them. All values are invented."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import dmpc_koopman as dk
from dmpc_koopman.data.inspection import inspect_log
from dmpc_koopman.data.log import LogWarning
from dmpc_koopman.data.read import read_series

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.data.log.LogWarning")

K = np.arange(24)
U, Y = 100.0 * (K // 4 % 2), 20 + K / 4
STAMPS = pd.date_range("2025-03-04 11:00", periods=24, freq="10min")
UTC_STAMPS = STAMPS.strftime("%Y-%m-%dT%H:%M:%SZ")
SAMPLES = list(zip(UTC_STAMPS, U, Y, strict=True))


@pytest.fixture
def saved(tmp_path):
    def save(*lines):
        (tmp_path / "log.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        return tmp_path / "log.csv"

    return save


def check(log, step=600):
    assert_array_equal(np.c_[log.u, log.y], np.c_[U, Y])
    assert log.sample_time == step


def market_day(day, minutes, zone="Europe/Berlin"):
    """The starts and ends of a day's periods, and a price for each."""
    midnight = pd.Timestamp(day)
    ends = midnight, midnight + pd.Timedelta(days=1)
    edges = pd.date_range(*ends, freq=f"{minutes}min", tz=zone)
    return list(zip(edges[:-1], edges[1:], np.arange(len(edges) - 1) - 3.25, strict=True))


def check_prices(series, periods, unit):
    assert_array_equal(series.times, [(a - periods[0][0]).total_seconds() for a, _, _ in periods])
    assert_array_equal(series.values, [price for _, _, price in periods])
    assert (series.start, series.unit) == (periods[0][0], unit)


DAYS = pytest.mark.parametrize("day", ["2025-02-03", "2025-03-30", "2025-10-26"])
RESOLUTIONS = pytest.mark.parametrize("minutes", [15, 60])


@DAYS
@RESOLUTIONS
@pytest.mark.parametrize("quote", ['"', ""])
@pytest.mark.filterwarnings("error")
def test_entsoe_old_layout(saved, day, minutes, quote):
    periods = market_day(day, minutes)
    rows = [(a.tz_localize(None), f"{price}", "EUR") for a, _, price in periods]
    if day == "2025-03-30":
        skipped = pd.date_range(f"{day} 02:00", f"{day} 02:59", freq=f"{minutes}min")
        rows = sorted(rows + [(start, "", "") for start in skipped])
    length, form = pd.Timedelta(minutes=minutes), "%d.%m.%Y %H:%M"
    cells = [["MTU (CET/CEST)", "Day-ahead Price [EUR/MWh]", "Currency", "BZN|AT"]]
    cells += [[f"{a:{form}} - {a + length:{form}}", *rest] for a, *rest in rows]
    path = saved(*(",".join(f"{quote}{cell}{quote}" for cell in row) for row in cells))
    check_prices(read_series(path, "Day-ahead Price"), periods, "EUR/MWh")


def entsoe_rows(periods, sequence="Without Sequence"):
    def stamp(time):
        label = f" ({time.tzname()})" if time.hour in (2, 3) else ""
        return f"{time:%d/%m/%Y %H:%M:%S}{label}"

    return [f'"{stamp(a)} - {stamp(b)}","BZN|AT","{sequence}","{x}","",""' for a, b, x in periods]


ENTSOE = (
    '"MTU (CET/CEST)","Area","Sequence","Day-ahead Price (EUR/MWh)",'
    '"Intraday Period (CET/CEST)","Intraday Price (EUR/MWh)"'
)


@DAYS
@RESOLUTIONS
@pytest.mark.filterwarnings("error")
def test_entsoe_new_layout(saved, day, minutes):
    periods = market_day(day, minutes)
    lines = [ENTSOE, *entsoe_rows(periods)]
    check_prices(read_series(saved(*lines), "Day-ahead Price"), periods, "EUR/MWh")
    wrapped = ('"' + line.replace('"', '""') + '"' for line in lines)
    check_prices(read_series(saved(*wrapped), "Day-ahead Price"), periods, "EUR/MWh")


def test_entsoe_auctions_stay_apart(saved):
    first, second = market_day("2025-10-26", 60), market_day("2025-10-26", 15)
    rows = entsoe_rows(first, "Sequence Sequence 1") + entsoe_rows(second, "Sequence Sequence 2")
    path = saved(ENTSOE, *rows)
    with pytest.raises(ValueError, match="choose from 'Day-ahead Price@Sequence 1', "):
        read_series(path, "Day-ahead Price")
    check_prices(read_series(path, "Day-ahead Price@Sequence 2"), second, "EUR/MWh")


@pytest.mark.parametrize("zone", ["UTC", "CET", "EET/EEST"])
def test_entsoe_equal_prices_and_untraded_hours(saved, zone):
    name = {"UTC": "UTC", "CET": "Europe/Paris", "EET/EEST": "Europe/Helsinki"}[zone]
    periods = [(a, b, 7.5) for a, b, _ in market_day("2024-10-27", 60, name)]
    rows = [f"{a:%d.%m.%Y %H:%M} - {b:%d.%m.%Y %H:%M}," for a, b, _ in periods]
    rows = [row + ("7.50" if i < 6 else "-") for i, row in enumerate(rows)]
    with pytest.warns(LogWarning, match=r"missing \('-'\)"):
        series = read_series(saved(f"MTU ({zone}),Price [EUR/MWh]", *rows), "Price")
    check_prices(series, periods[:6], "EUR/MWh")


@DAYS
@RESOLUTIONS
@pytest.mark.parametrize(
    ("header", "form", "suffix", "mark"),
    [
        ("Datum von;Datum bis", "{:%d.%m.%Y %H:%M};{:%d.%m.%Y %H:%M}", " Originalauflösungen", ","),
        ("Datum;Anfang;Ende", "{:%d.%m.%Y;%H:%M};{:%H:%M}", " Berechnete Auflösungen", ","),
        ("Datum;Uhrzeit", "{:%d.%m.%Y;%H:%M}", "", ","),
        ("Start date;End date", "{:%b %d, %Y %I:%M %p};{:%b %d, %Y %I:%M %p}", "", "."),
    ],
)
def test_smard(saved, day, minutes, header, form, suffix, mark):
    periods = market_day(day, minutes)
    rows = [f"{form.format(a, b)};-;{str(x).replace('.', mark)}" for a, b, x in periods]
    path = saved(f"\ufeff{header};North [€/MWh]{suffix};South 1 [€/MWh]{suffix}", *rows)
    for name in ("South 1", f"South 1 [€/MWh]{suffix}"):
        check_prices(read_series(path, name), periods, "€/MWh")


def test_smard_thousands(saved):
    rows = [f"13.01.2025 0{h}:00;13.01.2025 0{h + 1}:00;1.20{h}" for h in range(3)]
    path = saved("Datum von;Datum bis;Last [MWh] Originalauflösungen", *rows)
    assert read_series(path, "Last").values.tolist() == [1200, 1201, 1202]


def energyplus_rows(start, hours):
    starts = pd.date_range(start, periods=hours, freq="h")
    return [
        f" {t:%m/%d}  {t.hour + 1:02}:00:00,{U[k % 24]},{Y[k % 24]}," for k, t in enumerate(starts)
    ]


ENERGYPLUS = "Date/Time,A:Heat [W](Hourly),A:Temp [C](Hourly),A:Temp [C](Daily) "


@pytest.mark.parametrize("start", ["2023-02-28 12:00", "2024-02-28 12:00", "2023-12-31 12:00"])
def test_energyplus(saved, start):
    path = saved(ENERGYPLUS, *energyplus_rows(start, 24))
    for heat in ("A:Heat", "A:Heat [W]", "A:Heat [W](Hourly)"):
        log = dk.read_log(path, [heat], ["A:Temp@Hourly"])
        check(log, 3600)
        assert (log.start, list(log.units.values())) == (None, ["W", "C"])


def test_energyplus_design_days_are_left_out(saved):
    days = energyplus_rows("2023-07-21", 24) + energyplus_rows("2023-12-21", 24)
    path = saved(ENERGYPLUS, *days, *energyplus_rows("2023-01-01", 72))
    with pytest.warns(LogWarning, match="48 rows of 2 other simulated periods"):
        assert len(dk.read_log(path, ["A:Heat"], ["A:Temp@Hourly"])) == 72


def test_hobo(saved):
    sensor = "LGR S/N: 7, SEN S/N: 7"
    rows = [f"{k},{t:%m/%d/%y %I:%M:%S %p},{Y[k]},5.5,{U[k]}," for k, t in enumerate(STAMPS)]
    rows.insert(5, "4,03/04/25 11:43:10 AM,,,,Logged")
    path = saved(
        '"Plot Title: Shed"',
        f'"#","Date Time, GMT-05:00","Temp, °F ({sensor}, LBL: in)",'
        f'"Temp, °F ({sensor}, LBL: out)","Curr, A ({sensor})","Stopped (LGR S/N: 7)"',
        *rows,
        "25,03/04/25 05:01:02 PM,,,,Logged",
    )
    for current in (["Curr"], ["Curr, A"], ["Curr", "A"], [f"Curr, A ({sensor})"]):
        log = dk.read_log(path, current, ["Temp@in"])
        check(log)
        assert list(log.units.values()) in (["A", "°F"], ["°F", "A"])
    assert log.start == datetime(2025, 3, 4, 16, tzinfo=UTC)
    assert inspect_log(path, ["Curr", "A"]).rows == 24
    with pytest.raises(ValueError, match="'Temp@in', 'Temp@out'"):
        dk.read_log(path, ["Curr"], ["Temp"])


def test_hoboconnect(saved):
    rows = [f"{k + 1},{t:%m/%d/%Y %H:%M:%S},{Y[k]},{U[k]}" for k, t in enumerate(STAMPS)]
    path = saved('#,Date-Time (PST/PDT),"Temperature , °C",Light (lux)', *rows)
    log = dk.read_log(path, ["Light"], ["Temperature"])
    check(log)
    assert log.start == datetime(2025, 3, 4, 19, tzinfo=UTC)


@pytest.mark.parametrize("code", ["-7999", "7999", '"NAN"', '"-INF"'])
def test_toa5_over_range(saved, code):
    rows = [f'"{t}",{k},{U[k]},{code if k == 7 else Y[k]}' for k, t in enumerate(STAMPS)]
    header = ['"TOA5","Roof","CR300"', '"TIMESTAMP","RECORD","u","y"', '"TS","RN","W","Deg C"']
    log = dk.read_log(saved(*header, '"","","Avg","Smp"', *rows), ["u"], ["y"])
    assert_array_equal(log.y[:, 0], np.where(K == 7, np.nan, Y))


def test_a_likely_code_for_no_reading_is_pointed_out():
    frame = pd.DataFrame({"time": K, "u": U, "y": np.where(K == 7, -9999, Y)})
    with pytest.warns(LogWarning, match="y: -9999 .* missing"):
        dk.read_log(frame, ["u"], ["y"])


def states(entity, changes):
    times = (STAMPS[0] + pd.Timedelta(seconds=seconds) for seconds in changes)
    rows = zip(changes.values(), times, strict=True)
    return [f"{entity},{x},{t.isoformat(timespec='milliseconds')}Z" for x, t in rows]


HOME_ASSISTANT = "entity_id,state,last_changed"


def test_home_assistant_states_hold_until_they_change(saved):
    switch = {0: "off", 1200: "on", 1500: "unavailable", 1800: "off", 6000: "on"}
    sensor = {60 * k: 20 + k / 10 for k in [*range(40), *range(90, 120)]} | {2400: "unknown"}
    sensor |= {3000: 30}
    path = saved(
        HOME_ASSISTANT,
        *states("switch.a", switch),
        *states("sensor.b", dict(sorted(sensor.items()))),
    )
    log = dk.read_log(path, ["switch.a"], ["sensor.b"])
    assert (len(log), log.sample_time) == (120, 60)
    assert_array_equal(log.u[:, 0], np.repeat([0, 1, np.nan, 0, 1], [20, 5, 5, 70, 20]))
    assert_array_equal(log.y[40:90, 0], np.repeat([np.nan, 30], [10, 40]))
    assert np.isnan(dk.read_log(path, ["switch.a"], ["sensor.b"], max_gap=900).y[60:90]).all()


@pytest.mark.parametrize("copies", [2, 4])
def test_home_assistant_stamps_milliseconds_apart(saved, copies):
    bursts = {600 * k + 0.004 * i: Y[k] for k in K for i in range(copies)}
    path = saved(
        HOME_ASSISTANT,
        *states("sensor.u", dict(zip(600 * K[::4], U[::4], strict=True))),
        *states("sensor.y", bursts),
        *states("sensor.restart", {700: 1, 700.002: 2, 700.005: 3}),
    )
    log = dk.read_log(path, ["sensor.u"], ["sensor.y"])
    assert_allclose(np.c_[log.u, log.y], np.c_[U, Y])
    found = inspect_log(path)
    assert (found.rows, found.step, len(found.columns), found.gaps) == (24, 600, 3, [])


def test_home_assistant_attributes(saved):
    rows = [f"climate.hall,heat,{t},{y},heating" for t, _, y in SAMPLES]
    rows += [f"sensor.power,{u},{t}" for t, u, _ in SAMPLES[::4]]
    path = saved(f"{HOME_ASSISTANT},current_temperature,hvac_action", *rows)
    check(dk.read_log(path, ["sensor.power"], ["current_temperature@climate.hall"]))


def influx_block(tags, rows, value="_value"):
    groups = ["false"] * len(value.split(",")) + ["true"] * len(tags)
    types = ["double"] * len(value.split(",")) + ["string"] * len(tags)
    return [
        "#group,false,false,true,true,false," + ",".join(groups),
        "#datatype,string,long" + ",dateTime:RFC3339" * 3 + "," + ",".join(types),
        "#default,_result,,,," + "," * len(types),
        f",result,table,_start,_stop,_time,{value}," + ",".join(tags),
        *(f",,{table},{UTC_STAMPS[0]},{UTC_STAMPS[-1]},{rest}" for table, rest in rows),
        "",
    ]


def test_influxdb_tables_with_different_tags(saved):
    rooms = [(0, f"{t},{y},temp,air,hall") for t, _, y in SAMPLES]
    rooms += [(1, f"{t},5,temp,air,cellar") for t, _, _ in SAMPLES]
    valve = [(2, f"{t},{u},boiler,valve") for t, u, _ in SAMPLES]
    lines = influx_block(["_field", "_measurement", "room"], rooms)
    lines += influx_block(["_measurement", "_field"], valve)
    for kept in (lines, [line for line in lines if not line.startswith("#")]):
        for name in ("temp@hall", "hall"):
            check(dk.read_log(saved(*kept), ["valve"], [name]))
        with pytest.raises(ValueError, match="'temp@hall', 'temp@cellar'"):
            dk.read_log(saved(*kept), ["valve"], ["temp"])
    with pytest.raises(ValueError, match="no rows"):
        inspect_log(saved(*lines[:3]))
    with pytest.raises(ValueError, match="broke off with 'timeout'"):
        inspect_log(saved(*lines, "#datatype,string,string", ",error,reference", ",timeout,"))


def test_influxdb_pivoted(saved):
    rows = [(0, f"{t},{u},{y},1") for t, u, y in SAMPLES]
    log = dk.read_log(saved(*influx_block(["line"], rows, "u,y")), ["u"], ["y"])
    check(log)
    assert log.start == STAMPS[0].tz_localize(UTC)
    rows += [(1, f"{t.replace(':00Z', ':30Z')},1,2,2") for t in UTC_STAMPS]
    path = saved(*influx_block(["line"], rows, "u,y"))
    check(dk.read_log(path, ["u@1"], ["y@1"]))
    with pytest.raises(ValueError, match="several columns are called 'u'"):
        dk.read_log(path, ["u"], ["y"])


@pytest.mark.parametrize("layout", ["binTrans", "binNormal"])
def test_modelica_result(tmp_path, layout):
    def characters(*texts):
        return np.array([list(text.ljust(40)) for text in texts])

    rows = [(0.1 * k, -U[k], Y[k]) for k in K]
    for k in K[:0:-1]:  # each step of the input is an event, and so are some times between
        rows[k:k] = [(0.1 * k - 0.037, -U[k - 1], Y[k])] * 2 + [(0.1 * k, -U[k - 1], Y[k])]
    matrices = {
        "name": characters("Time", "a.Q", "der(b.T[1,2])", "b.C"),
        "description": characters("Time in [s]", "Heat [W]", "Rate [K/s|degC/s]", "Capacity"),
        "dataInfo": np.array([[0, 1, 0, -1], [2, -2, 0, -1], [2, 3, 0, -1], [1, 2, 0, 0]], "i4"),
        "data_1": np.array([[0, 7.0], [2.3, 7.0]]),
        "data_2": np.array(rows, dtype=np.float32),
    }
    matrices = {key: x.T.copy() if layout == "binTrans" else x for key, x in matrices.items()}
    matrices["Aclass"] = characters("Atrajectory", "1.1", "", layout)
    for key in ("name", "description", "Aclass"):
        matrices[key] = np.array(["".join(row) for row in matrices[key]])
    scipy.io.savemat(tmp_path / "dsres.mat", matrices, format="4")
    log = dk.read_log(tmp_path / "dsres.mat", ["a.Q"], ["der(b.T[1,2])"])
    assert_allclose(np.c_[log.u, log.y], np.c_[U, Y], atol=1e-4)
    assert (log.sample_time, log.units) == (0.1, {"a.Q": "W", "der(b.T[1,2])": "K/s"})
    assert (dk.read_log(tmp_path / "dsres.mat", ["b.C"], ["a.Q"]).u == 7).all()
