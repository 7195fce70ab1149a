"""The largest float is a missing sample, and other codes draw a warning."""

import numpy as np
import pandas as pd
import pytest
from support import heater_study

import dmpc_koopman as dk

SINGLE, DOUBLE = float(np.finfo(np.float32).max), float(np.finfo(float).max)


def frame(code):
    return pd.DataFrame(
        {"time": range(30), "T": [code if k == 9 else 40 + k % 3 for k in range(30)]}
    )


@pytest.mark.parametrize("sign", ["", "-"])
@pytest.mark.parametrize(
    "code",
    [SINGLE, DOUBLE, "3.4028235e38", "3,402823E+38", "3.4e38", f"{SINGLE:.0f}", "1.79769e308"],
)
def test_the_largest_float_is_missing_however_it_is_written(tmp_path, sign, code):
    frame(f"{sign}{code}").to_csv(tmp_path / "log.csv", sep=";", index=False)
    with pytest.warns(dk.LogWarning, match="T: 1 missing"):
        log = dk.read_log(tmp_path / "log.csv", [], ["T"])
    assert np.flatnonzero(np.isnan(log.y)).tolist() == [9]


@pytest.mark.parametrize("code", [SINGLE, -SINGLE, DOUBLE, -DOUBLE])
def test_the_largest_float_is_missing_in_numbers_too(code):
    with pytest.warns(dk.LogWarning, match="T: 1 missing"):
        assert np.isnan(dk.read_log(frame(code), [], ["T"]).y[9, 0])
    assert np.isnan(dk.Log(y=[1, code], sample_time=1).y[1, 0])


@pytest.mark.parametrize("code", [1e30, -1e20, 9.9e37, 2**31 - 1, -(2**31), 2**32 - 1])
def test_a_huge_outlier_is_kept_and_named(code):
    with pytest.warns(dk.LogWarning, match="lies far from the other values"):
        assert dk.read_log(frame(code), [], ["T"]).y[9, 0] == code


@pytest.mark.filterwarnings("error")
def test_a_signal_that_is_huge_throughout_is_no_fault():
    assert dk.read_log(frame(41) * [1, 1e30], [], ["T"]).y.min() == pytest.approx(4e31)


@pytest.mark.parametrize("code", [SINGLE, -DOUBLE])
def test_a_controller_without_a_training_range_skips_the_largest_float(code):
    model = dk.build_model(
        [[0.8]], [[0.1]], C=[[1]], sample_time=1, inputs=["power"], outputs=["T"]
    )
    controller, blind = (dk.Controller(model, heater_study()) for _ in range(2))
    assert controller.step([code]) == pytest.approx(blind.step([np.nan]))
    assert controller.status.skipped == ("T",)
