"""A signal's name stays text in a spreadsheet, and comes back from our own readers."""

import csv

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman._csv import csv_line, guarded, unguarded, write_csv
from dmpc_koopman.data.inspection import inspect_log

FORMULAS = ["=1+2", "+A1", "-5", "@SUM(1)", '=LEN("a,b")']
SPACED = ["\t=1+2", "\r=1+2", " =1+2", "\tT", "'=1+2"]


def written(folder, name):
    with (folder / "log.csv").open("w", encoding="utf-8", newline="") as file:
        write_csv(file, ["time", name, "y"], [[k, -k, k % 3] for k in range(9)])
    return folder / "log.csv"


@pytest.mark.parametrize("name", FORMULAS + SPACED)
def test_a_name_is_written_as_text_and_read_by_that_name(tmp_path, name):
    with written(tmp_path, name).open(newline="") as file:
        rows = list(csv.reader(file))
    assert rows[0] == ["time", f"'{name}", "y"]
    assert rows[2] == ["1", "-1", "1"]
    assert unguarded(rows[0][1]) == name
    for spelling in (name, rows[0][1]):
        log = dk.read_log(tmp_path / "log.csv", [spelling], ["y"])
        assert log.inputs == [spelling]
        np.testing.assert_array_equal(log.u[:, 0], -np.arange(9))


@pytest.mark.parametrize("name", FORMULAS[:3])
def test_inspect_lists_the_name_without_its_apostrophe(tmp_path, name):
    assert [column.name for column in inspect_log(written(tmp_path, name)).columns] == [name, "y"]


@pytest.mark.parametrize("name", ["T1", "a=b", "'quoted'", ""])
def test_other_names_are_left_alone(name):
    assert guarded(name) == unguarded(name) == name


def test_a_line_keeps_every_digit_and_the_sign_of_a_number():
    assert csv_line(["-x", -0.1 - 0.2, None, -3]) == "'-x,-0.30000000000000004,,-3\n"
