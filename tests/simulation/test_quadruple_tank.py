import tomllib
from importlib.resources import files

import casadi as ca
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from dmpc_koopman.data.design import step_test
from dmpc_koopman.simulation.builtin import built_in
from dmpc_koopman.simulation.plant import Simulation
from dmpc_koopman.simulation.quadruple_tank import initial_state, quadruple_tank

AREAS = np.array([28, 32, 28, 32])
OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])
GAINS = np.array([3.33, 3.35])
STUDY = tomllib.loads((files("dmpc_koopman") / "studies/quadruple_tank.toml").read_text("utf-8"))


def rates(model):
    return lambda x, u: model._rhs_fun(x, u, [], [], [], []).full().ravel()


def linearise(model, levels):
    x, u = ca.SX.sym("x", 4), ca.SX.sym("u", 2)
    rhs = model._rhs_fun(x, u, [], [], [], [])
    jacobians = ca.Function("jacobians", [x, u], [ca.jacobian(rhs, x), ca.jacobian(rhs, u)])
    return [matrix.full() for matrix in jacobians(levels, [3, 3])]


def steady_levels(u, split_1=0.7, split_2=0.6):
    q1, q2 = GAINS * u
    q3, q4 = (1 - split_2) * q2, (1 - split_1) * q1
    return (np.array([split_1 * q1 + q3, split_2 * q2 + q4, q3, q4]) / OUTLETS) ** 2 / (2 * 981)


def start(t_step, y0=(np.nan, np.nan), **splits):
    plant = built_in("quadruple_tank", splits)
    return Simulation(plant, ["v1", "v2"], ["h1", "h2"], t_step, np.array(y0))


@pytest.mark.parametrize("splits", [{}, {"split_1": 0.43, "split_2": 0.34}])
@pytest.mark.parametrize("u", [(3.0, 3.0), (2.5, 3.7)])
def test_the_levels_settle_where_torricelli_says(u, splits):
    simulation = start(5000, **splits)
    simulation.advance(np.array(u))
    assert simulation.state == pytest.approx(steady_levels(u, **splits), abs=0.01)
    assert simulation.y == pytest.approx(simulation.state[:2])


def test_three_volts_hold_the_published_operating_point():
    simulation = start(5000)
    simulation.advance(np.array([3.0, 3.0]))
    assert simulation.state == pytest.approx([12.4, 12.7, 1.8, 1.4], abs=0.2)


def test_the_stored_volume_grows_by_what_is_pumped_less_what_drains():
    random, f = np.random.default_rng(0), rates(quadruple_tank(0.55, 0.2))
    for x, u in zip(random.uniform(3, 20, (10, 4)), random.uniform(0, 5, (10, 2)), strict=True):
        drained = OUTLETS[:2] @ np.sqrt(2 * 981 * x[:2])
        assert AREAS @ f(x, u) == pytest.approx(GAINS @ u - drained, abs=0.005)


@pytest.mark.parametrize(
    ("levels", "seconds"),
    [([12.4, 12.7, 1.8, 1.4], [62, 90, 23, 30]), ([12.6, 13.0, 4.8, 4.9], [63, 91, 39, 56])],
)
def test_the_time_constants_are_the_published_ones(levels, seconds):
    a, _ = linearise(quadruple_tank(), levels)
    assert -1 / np.diag(a) == pytest.approx(seconds, abs=1)


@pytest.mark.parametrize(("splits", "unstable"), [((), 0), ((0.43, 0.34), 1)])
def test_a_zero_is_unstable_when_most_water_goes_through_the_upper_tanks(splits, unstable):
    a, b = linearise(quadruple_tank(*splits), steady_levels((3, 3), *splits))
    zeros = np.linalg.eigvals(a[2:, 2:] - b[2:] @ np.linalg.solve(b[:2], a[:2, 2:]))
    assert np.sum(zeros.real > 0) == unstable


def test_runge_kutta_steps_of_five_seconds_drain_and_refill_the_tanks():
    f, x = rates(quadruple_tank()), np.array([20.0, 20.0, 20.0, 20.0])
    for u, end in [((0, 0), np.zeros(4)), ((3, 3), steady_levels((3, 3)))]:
        times = np.arange(5, 1001, 5)
        exact = solve_ivp(lambda _, h, u=u: f(h, u), (0, 1000), x, t_eval=times, rtol=1e-7).y.T
        for expected in exact:
            k1 = f(x, u)
            k2 = f(x + 2.5 * k1, u)
            k3 = f(x + 2.5 * k2, u)
            x = x + 5 / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + 5 * k3, u))
            assert x == pytest.approx(expected, abs=0.03)
            assert x.min() > -1e-6
        assert x == pytest.approx(end, abs=0.01)


def test_the_initial_state_is_the_steady_state_of_its_measurements():
    levels = steady_levels((2.0, 3.5))
    assert initial_state(levels[:2]) == pytest.approx(levels, abs=0.005)


def test_no_pump_runs_backwards_to_explain_the_initial_levels():
    assert initial_state([15, 0])[:3] == pytest.approx([15, 0, 0])


@pytest.mark.parametrize("y0", [[5], [5, np.nan], [np.inf, 5], [-1, 5]])
def test_impossible_levels_are_refused(y0):
    with pytest.raises(ValueError, match="y0"):
        initial_state(y0)


@pytest.mark.parametrize("split", [-0.1, 70, np.nan])
def test_impossible_splits_are_refused(split):
    with pytest.raises(ValueError, match="split_2"):
        quadruple_tank(split_2=split)


@pytest.mark.slow
def test_the_studys_step_test_surrounds_its_soft_limits_and_does_not_overflow():
    limits = {name: (spec["min"], spec["max"]) for name, spec in STUDY["inputs"].items()}
    simulation, levels = start(5), []
    for u in step_test(limits, samples=720, hold=15):
        simulation.advance(u)
        levels.append(simulation.y)
    highest = steady_levels([high for _, high in limits.values()])
    for i, spec in enumerate(STUDY["outputs"].values()):
        level = np.array(levels)[:, i]
        assert level.max() < highest[i] < spec["max"]
        assert 0.2 < np.mean(level > spec["soft_min"][0]["limit"]) < 0.8
