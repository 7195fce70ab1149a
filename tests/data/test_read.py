"""The same log, saved in many ways, gives the same arrays."""

import re
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

import dmpc_koopman as dk
from dmpc_koopman.data.formats import excel, header, source
from dmpc_koopman.data.log import LogWarning
from dmpc_koopman.data.options import ReadOptions

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.data.log.LogWarning")

T = 10.0 * np.arange(40)
U = 1200.5 + 25 * (np.arange(40) // 7)
Y = np.round(20 * np.sin(T / 50), 2)
FRAME = pd.DataFrame({"time": T, "Flow": U, "Temp [°C]": Y})
CSV = FRAME.to_csv(index=False, lineterminator="\n")
GERMAN = CSV.replace(",", ";").replace(".", ",")
HEADER, BODY = CSV.split("\n", 1)


def read(given, **options):
    return dk.read_log(given, ["Flow"], ["Temp"], **options)


def check(log):
    assert_array_equal(np.c_[log.u, log.y], np.c_[U, Y])
    assert log.sample_time == 10


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "log.csv").write_bytes(text.encode(encoding))
        return tmp_path / "log.csv"

    return save


@pytest.mark.filterwarnings("error")
def test_a_clean_file_gives_no_warning(saved):
    log = read(saved(CSV))
    check(log)
    assert (log.name, log.units) == ("log.csv", {"Temp": "°C"})


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(saved, encoding):
    assert read(saved(CSV, encoding)).units == {"Temp": "°C"}


LAYOUTS = {
    "tabs": CSV.replace(",", "\t"),
    "spaces": CSV.replace(",", "   "),
    "comment header": "# " + CSV.replace(",", " "),
    "padded": CSV.replace(",", " , "),
    "german": GERMAN,
    "german tabs": GERMAN.replace(";", "\t"),
    "german spaces": GERMAN.replace(";", " "),
    "german thousands": re.sub(r";1(\d{3})", r";1.\1", GERMAN),
    "spaced thousands": re.sub(r";1(\d{3})", r";1 \1", GERMAN).replace(";", "\t"),
    "quoted commas": FRAME.to_csv(index=False, decimal=","),
    "quoted": FRAME.to_csv(index=False, quoting=1),
    "old mac": CSV.replace("\n", "\r"),
    "titles": "Plant 3\nExported,2024-01-01,\nRate,10,\n\n" + CSV,
    "units row": "time,Flow,Temp\ns,l/h,°C\n" + BODY,
    "broken header": 'time,Flow,"Temp\n[°C]"\n' + BODY,
    "empty rows": CSV.replace("\n", "\n\n,,\n"),
    "trailing separator": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "footer": CSV + "Mean,1250,3\n",
    "repeated header": CSV.replace("\n200.0", f"\n{HEADER}\n200.0"),
    "units in cells": "time,Flow,Temp\n" + BODY.replace("\n", " °C\n"),
    "index": FRAME.to_csv(),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(saved, name):
    log = read(saved(LAYOUTS[name]))
    check(log)
    assert log.units["Temp"] == "°C"


@pytest.mark.parametrize("text", [CSV, GERMAN], ids=["points", "commas"])
def test_a_file_read_in_many_pieces(saved, monkeypatch, text):
    monkeypatch.setattr(header, "_CHUNK", 12)
    check(read(saved(text)))
    log = read(saved(re.sub(r"-5.59\n", "Bad\n", text)))
    assert_array_equal(log.y[:, 0], np.where(T == 300, np.nan, Y))


def test_columns_without_a_header(saved):
    check(read(saved(BODY), columns=["time", "Flow", "Temp"]))
    check(dk.read_log(saved(BODY), ["column2"], ["column3"], time="column1"))
    with pytest.raises(ValueError, match="option columns"):
        read(saved(BODY))


def test_excel_parquet_and_frames(tmp_path):
    stamped = FRAME.assign(time=pd.Timestamp("2024-01-01 23:58") + pd.to_timedelta(T, "s"))
    with pd.ExcelWriter(tmp_path / "log.xlsx") as book:
        pd.DataFrame({"About": ["Plant 3"]}).to_excel(book, sheet_name="Cover")
        stamped.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
    stamped.set_index("time").tz_localize("Asia/Tokyo").to_parquet(tmp_path / "log.parquet")
    elapsed = FRAME.drop(columns="time").set_index(pd.to_timedelta(T, "s"))
    for given in (tmp_path / "log.xlsx", tmp_path / "log.parquet", FRAME, stamped, elapsed):
        check(read(given))
    with pytest.raises(ValueError, match="did you mean 'Data'"):
        read(tmp_path / "log.xlsx", sheet="Date")


def test_matlab(tmp_path):
    scipy.io.savemat(tmp_path / "struct.mat", {"run": {"Flow": U, "Temp": Y, "Ts": 10}})
    check(read(tmp_path / "struct.mat"))
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["t"], file["Flow"], file["Temp"] = T[None], U[None], Y[None]
    with (tmp_path / "new.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    check(read(tmp_path / "new.mat"))
    scipy.io.savemat(tmp_path / "matrix.mat", {"data": FRAME.to_numpy()})
    check(read(tmp_path / "matrix.mat", columns=["time", "Flow", "Temp"]))

    files = {"Flow": tmp_path / "one_a.mat", "Temp": tmp_path / "one_b.mat"}
    scipy.io.savemat(files["Flow"], {"Flow": U.reshape(1, 1, -1)})
    scipy.io.savemat(files["Temp"], {"Temp": Y})
    for given in (files, list(files.values()), tmp_path / "one_*.mat"):
        check(read(given, sample_time=10))
    scipy.io.savemat(files["Temp"], {"x": Y[1:]})
    with pytest.raises(ValueError, match="Flow has 40, Temp has 39"):
        read(files, sample_time=10)


def test_bad_cells_are_missing_and_counted_once(saved):
    lines = CSV.splitlines()
    for row, cell in {0: "Bad", 5: "I/O Timeout", 9: "", 12: "-9999"}.items():
        lines[row + 1] = f"{T[row]},{U[row]},{cell}"
    lines[21] = "200.0,12"
    with pytest.warns(LogWarning) as caught:
        log = read(saved("\n".join(lines)), missing=[-9999])
    assert_array_equal(log.y[:, 0], np.where(np.isin(T, [0, 50, 90, 120, 200]), np.nan, Y))
    assert_array_equal(log.u[:, 0], np.where(T == 200, np.nan, U))
    (message,) = (str(warning.message) for warning in caught)
    for part in ("Temp: 3 missing ('Bad'", "1 missing (empty)", "1 row corrupt", "line 22"):
        assert part in message


def test_a_corrupt_line_keeps_its_place_without_a_time_column(saved):
    log = read(saved("Flow,Temp\n1,2\n3,4\n5,6,7\n8,9\n1,1\n"), sample_time=1)
    assert_array_equal(log.y[:, 0], [2, 4, np.nan, 9, 1])


def test_scale_offset_and_disturbances():
    frame = FRAME.assign(Door=np.where(T > 100, "ON", "OFF"))
    log = read(frame, disturbances=["Door"], scale={"Temp": 1.8}, offset={"Temp": 32})
    assert_allclose(log.y[:, 0], 1.8 * Y + 32)
    assert_array_equal(log.u[:, 1], T > 100)
    assert (log.inputs, log.units) == (["Flow", "Door"], {})


def test_a_comma_that_could_mark_thousands_is_asked_about(saved):
    path = saved("time\tFlow\tTemp\n0\t1\t1,234\n1\t2\t1,250\n")
    with pytest.raises(ValueError, match=r"'Temp'.*'1,234'.*decimal"):
        read(path)
    assert [read(path, decimal=mark).y[0, 0] for mark in ",."] == [1.234, 1234]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows"),
        (CSV.replace("Flow", "Flows"), {}, "did you mean 'Flows'"),
        (CSV.replace("time", "Flow"), {}, "several columns"),
        (CSV.replace("time", "x"), {}, "sample_time"),
        (CSV.replace(".", ","), {}, "3 names, but the rows have 6"),
        (CSV + "1e9,1,1\n", {}, "over the limit"),
        (CSV + BODY.replace(",1", ",2"), {}, "several runs"),
        (CSV, {"scale": {"Tmp": 2}}, "did you mean 'Temp'"),
        (CSV, {"encoding": "klingon"}, "encoding"),
        ("PAR1 and no more", {}, "Parquet"),
        ("PK\x03\x04 and no more", {}, "Excel"),
        ("MATLAB 5.0" + " " * 200, {}, "MATLAB|mat file"),
    ],
    ids=range(12),
)
def test_messages_name_the_file_and_the_cause(saved, text, options, message):
    with pytest.raises(ValueError, match=rf"^log\.csv: .*({message}).*$"):
        read(saved(text), **options)


def test_wrong_arguments(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent\.csv"):
        read(tmp_path / "absent.csv")
    with pytest.raises(ValueError, match="did you mean 'day_first'"):
        read(FRAME, dayfirst=True)


def test_size_limits(tmp_path, monkeypatch):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(source.MAX_FILE_BYTES + 1)
    with pytest.raises(ValueError, match="over the limit"):
        read(tmp_path / "huge.csv")
    monkeypatch.setattr(excel, "MAX_WORKBOOK_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "log.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 20_000)
    with pytest.raises(ValueError, match="unpacked"):
        read(tmp_path / "log.xlsx")


@pytest.mark.parametrize("first", [",5", "Bad,Bad"])
def test_a_faulty_first_row_is_data(saved, first):
    log = read(saved(f"Flow,Temp\n{first}\n" + "1,2\n" * 9), sample_time=1)
    assert_array_equal(log.u[:, 0], [np.nan] + [1] * 9)


def test_the_manual_has_every_option():
    manual = (Path(__file__).parents[2] / "docs/logs.md").read_text(encoding="utf-8")
    table = manual.partition("## Options")[2].partition("##")[0]
    assert [name for name in ReadOptions.model_fields if f"`{name}`" not in table] == []
