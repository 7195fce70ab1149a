import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
import pytest

from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.simulation.pasteuriser import CALIBRATED, STATES, initial_state, pasteuriser

CONVERT = Path(__file__).parents[2] / "examples" / "pasteuriser" / "convert.py"


def simulate(model, x0, inputs, step, noise=None):
    """The measurements after each step, and the last state by name."""
    simulator = do_mpc.simulator.Simulator(model)
    simulator.set_param(t_step=step)
    simulator.setup()
    simulator.x0 = x0
    y = [simulator.make_step(np.reshape(u, (3, 1)), v0=noise).ravel() for u in inputs]
    return np.array(y), {name: float(simulator.x0[name]) for name in STATES}


def settle(model, u):
    y, x = simulate(model, initial_state([60, 75, 60]), [u] * 10, step=5000)
    return y[-1], x


def convert(*arguments):
    return subprocess.run([sys.executable, CONVERT, *arguments], capture_output=True, text=True)


@pytest.mark.parametrize("u", [(5.8, 11.5, 0.7), (11.9, 3.0, 0.25)])
def test_the_heater_pays_for_the_warm_product_and_the_losses(u):
    feed, ambient, p = 30.0, 18.0, CALIBRATED
    _, x = settle(pasteuriser(feed, ambient), u)
    product_outlet = x["tube_3"] - (x["recovery"] - feed)  # it gave what the feed took
    carried = 4.18 * p.feed_pump_gain * u[0] * (product_outlet - feed)
    tube = np.mean([x["tube_1"], x["tube_2"], x["tube_3"]])
    lost = p.hot_side_loss * (x["hot_side"] - ambient) + p.tube_loss * (tube - ambient)
    assert carried + lost == pytest.approx(1000 * u[2], rel=1e-5)


def test_a_cold_plant_with_stopped_pumps_stays_cold():
    y, _ = simulate(pasteuriser(20, 20), initial_state([20, 20, 20]), [(0, 0, 0)], step=100)
    np.testing.assert_allclose(y, 20)


def test_the_transport_lag_is_the_residence_time_and_grows_as_flow_falls():
    """In a chain of stirred cells, the area between inlet and outlet is lag times rise."""
    model = pasteuriser(parameters=replace(CALIBRATED, tube_loss=1e-9, tank_capacity=500.0))
    lags = []
    for flow in (11.9, 5.8, 1.3):
        y, x = simulate(model, initial_state([35, 35, 35]), [(flow, 8, 0.5)] * 200, step=4)
        rise = np.mean([x["tube_1"], x["tube_2"], x["tube_3"]]) - 35
        lags.append(np.trapezoid([0, *(y[:, 2] - y[:, 0])], dx=4) / rise)
        residence = CALIBRATED.tube_capacity / (4.18 * CALIBRATED.feed_pump_gain * flow)
        assert lags[-1] == pytest.approx(residence, rel=0.02)
    assert lags[0] < lags[1] < lags[2]


def test_the_warm_feed_reaches_the_papers_limits():
    (t1, t2, t3), _ = settle(pasteuriser(), (5.8, 11.5, 0.71))
    assert t1 >= 72.5 and t3 >= 73 and t2 <= 100


def test_the_initial_state_shows_its_measurements_and_noise_adds_to_them():
    y0, noise = np.array([65.0, 80.0, 67.0]), np.array([[0.1], [-0.2], [0.3]])
    y, _ = simulate(pasteuriser(), initial_state(y0), [(6, 6, 0.6)], step=1e-4, noise=noise)
    np.testing.assert_allclose(y[0], y0 + noise.ravel(), atol=1e-3)


def test_runge_kutta_steps_of_five_seconds_follow_it_at_full_flow():
    model, u, x0 = pasteuriser(), (11.9, 11.5, 1.0), initial_state([65, 80, 67])
    rates = model._rhs_fun(model.x, model.u, [], [], [], [])
    runge_kutta = ca.simpleRK(ca.Function("ode", [model.x, model.u], [rates]), 12, 4)
    _, x = simulate(model, x0, [u], step=60)
    np.testing.assert_allclose(runge_kutta(x0, u, 60).full().ravel(), list(x.values()), atol=0.01)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="feed_temperature"):
        pasteuriser(np.nan)
    with pytest.raises(ValueError, match="tank_capacity"):
        pasteuriser(parameters=replace(CALIBRATED, tank_capacity=0.0))
    with pytest.raises(ValueError, match="T1, T2, T3"):
        initial_state([65, 80])
    with pytest.raises(ValueError, match="finite"):
        initial_state([65, np.nan, 67])


@pytest.mark.parametrize(("run", "feed"), [("run1", 26.9), ("run2", 24.0)])
def test_the_shipped_parameters_reproduce_the_laboratory(data, run, feed):
    table = pd.read_csv(data / "pasteuriser" / f"{run}.csv").iloc[::10]
    u, measured = table[["u1", "u2", "u3"]].to_numpy(), table[["T1", "T2", "T3"]].to_numpy()
    y, _ = simulate(pasteuriser(feed, 20.0), initial_state(measured[0]), u[:-1], step=10)
    assert np.abs(y - measured[1:]).mean() <= 2.0


def test_the_example_converts_the_published_files(data, tmp_path):
    assert convert(data / "pasteuriser" / "matlab", tmp_path).returncode == 0
    for name in ("run1.csv", "run2.csv"):
        expected = pd.read_csv(data / "pasteuriser" / name)
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / name), expected, rtol=0, atol=1.1e-4)


@pytest.mark.parametrize("content", [None, "<html>a web page saved by mistake</html>" * 10])
@pytest.mark.slow
def test_the_example_names_a_missing_or_damaged_file(tmp_path, content):
    if content:
        (tmp_path / "u1_ident_1.mat").write_text(content)
    result = convert(tmp_path, tmp_path)
    assert result.returncode == 1
    (line,) = result.stderr.splitlines()
    assert "u1_ident_1.mat" in line
