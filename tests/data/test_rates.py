"""Sensors that are merely coarse or quiet must keep all their readings."""

import numpy as np
import pytest
from field_logs import lag, noisy, steps

import dmpc_koopman as dk
from dmpc_koopman.data.rates import own_readings, stuck


@pytest.mark.parametrize("pole", [0.9, 0.999])
@pytest.mark.parametrize("noise", [0, 0.1, 0.4, 1, 3])
def test_a_coarse_sensor_is_neither_slow_nor_stuck(pole, noise):
    u = steps(4000, 1, 200)
    y = np.round(0.1466 * np.round(noisy(300 + 40 * lag(u, pole), noise)), 4)
    assert np.isfinite(own_readings(dk.Log(u=u, y=y, sample_time=1)).y).all()
    assert not stuck(y[:, 0]).any()


@pytest.mark.parametrize("run", [1, 2, 4, 5, 6, 7])
def test_the_laboratory_runs_keep_their_readings(data, run):
    log = dk.read_log(data / f"pasteuriser/run{run}.csv", ["u1", "u2", "u3"], ["T1", "T2", "T3"])
    np.testing.assert_array_equal(own_readings(log).y, log.y)
