"""PID loops, cascades and thermostats against closed forms, and their tuning against a search."""

from itertools import product

import control
import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.control.conventional.regulator import Regulator
from dmpc_koopman.simulation.batch import BatchPlant
from dmpc_koopman.simulation.conditions import Conditions
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.run.tuning import tuned

A, B = np.array([[0.7, 0], [0.05, 0.95]]), np.array([[0.3], [0]])


def set_up(loop, u=(), sign=1, y2=(), **scenario):
    """A fast lag y1, and a slow one y2 behind it."""
    model = dk.build_model(A, sign * B, C=np.eye(2), sample_time=2)
    study = dk.Study(
        inputs={"u1": {"min": -50, "max": 50, **dict(u)}},
        outputs={"y1": {}, "y2": dict(y2)},
        control={"sample_time": 2, "horizon": 20},
        models={"own": {}},
        baselines={"today": {"inputs": {"u1": loop}}},
        scenario={"controllers": ["today"], "plants": ["own"], "steps": 150, **scenario},
    )
    return model, study, Plant.learned(model)


def run(loop, baseline=None, **options):
    model, study, plant = set_up(loop, **options)
    baseline = baseline or tuned(
        study.baselines["today"], study, model, [batch(model, study, plant)]
    )
    regulator = Regulator([baseline], study, study.scenario.steps)
    return closed_loop(regulator, plant, study, study.scenario, np.zeros(1)), baseline, study


def batch(model, study, plant):
    return BatchPlant.of(
        plant, model, study, Conditions.of(plant, study, study.scenario, [0.0], {})
    )


def test_a_pid_loop_is_the_textbook_one():
    loop = {
        "output": "y2",
        "setpoint": 1,
        "gain": 2,
        "integral_time": "0.5 min",
        "derivative_time": 4,
    }
    z, plant = control.tf([1, 0], [1], 2), control.tf(control.ss(A, B, [[0, 1]], 0, 2))
    pi, derivative = 2 * (1 + 2 / 30 / (z - 1)), 2 * 4 * (z - 1) / (2.4 * z - 0.4)
    closed = control.feedback(control.feedback(plant, derivative) * pi)
    expected = control.step_response(closed, 2 * np.arange(151)).outputs
    np.testing.assert_allclose(run(loop)[0].y[:, 1], expected, atol=1e-6)


@pytest.mark.parametrize("cascade", [False, True])
@pytest.mark.parametrize(
    "hindrance",
    [{"u": {"max": 1.1}}, {"faults": [{"input": "u1", "stuck_at": 0, "start": 0, "stop": 70}]}],
)
@pytest.mark.slow
def test_a_loop_does_not_wind_up(cascade, hindrance):
    loop = {"output": "y2", "setpoint": 1, "gain": 3, "integral_time": 40}
    if cascade:
        loop = {"output": "y1", "gain": 1, "integral_time": 6, "outer": loop | {"max": 9}}
    y = run(loop, **hindrance)[0].y[:, 1]
    assert y.max() < run(loop)[0].y[:, 1].max() + 0.01 and y[-1] == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_thermostat_switches_at_the_ends_of_its_band(sign):
    loop = {"kind": "on-off", "output": "y2", "setpoint": sign, "band": 0.4}
    trajectory = run(loop, u={"min": 0, "max": 2}, sign=sign)[0]
    u, y = trajectory.u[:, 0], sign * trajectory.y[:-1, 1]
    off, on = (1 + np.flatnonzero(np.diff(u) == step) for step in (-2, 2))
    assert set(u) == {0, 2} and len(on) > 2
    assert ((y[off - 1] <= 1.2) & (y[off] > 1.2)).all()
    assert ((y[on - 1] >= 0.8) & (y[on] < 0.8)).all()


def test_limits_on_moves_and_lost_readings_are_respected():
    loop = {"output": "y2", "setpoint": 1, "gain": 9, "integral_time": np.inf}
    dropouts = [{"output": "y2", "start": 0, "stop": 3}, {"output": "y2", "start": 90, "stop": 99}]
    u = run(loop, u={"rate_limit": 0.5}, dropouts=dropouts)[0].u[:, 0]
    assert u[:3].tolist() == [0, 0, 0] and np.abs(np.diff(u)).max() == pytest.approx(0.5)
    assert u[-1] == pytest.approx(0.9, abs=1e-3)  # gain / (1 + gain)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_tuning_beats_a_grid_and_keeps_what_was_given(sign):
    options = {
        "u": {"min": -3, "max": 3, "price": 0.1 * sign, "move_cost": 0.3},
        "y2": {"soft_min": [{"limit": 1, "cost": 2}]},
        "sign": sign,
        "noise": {"y2": 0.03},
        "upsets": [{"signal": "u1", "size": -0.5 * sign, "start": 80}],
    }
    trajectory, baseline, study = run({"output": "y2", "integral_time": 30}, **options)
    loop = baseline.inputs["u1"]
    grid = [
        baseline.model_copy(
            update={"inputs": {"u1": loop.model_copy(update={"gain": sign * k, "setpoint": s})}}
        )
        for k, s in product([0.5, 1, 2, 4, 8], [0.95, 1, 1.03, 1.06, 1.1, 1.2])
    ]
    runs = batch(*set_up({}, **options)).run([baseline, *grid], study)
    np.testing.assert_allclose(runs[0].y, trajectory.y, atol=1e-9)
    own, *others = (sum(ledger(study, each).values()) for each in runs)
    assert own <= 1.001 * min(others) and loop.integral_time == 30


@pytest.mark.parametrize(
    ("loop", "message"),
    [
        ({"output": "y3"}, "baselines.today.inputs.u1.output: 'y3' is not defined"),
        ({"kind": "pid"}, "name the output"),
        ({"value": 1, "gain": 2}, "gain is no setting of a loop of the kind 'fixed'"),
        ({"output": "y1", "setpoint": 1, "outer": {"output": "y2"}}, "remove one of the two"),
        ({"output": "y1", "integral_time": "3 kg"}, "kg cannot be converted to s"),
    ],
)
def test_a_mistaken_loop_is_named(loop, message):
    with pytest.raises(ValueError, match=message):
        set_up(loop)


@pytest.mark.parametrize("hard", [False, True])
@pytest.mark.slow
def test_a_tuned_setpoint_follows_the_limit_that_binds(hard):
    """The input earns money, and is locked at first."""
    ceiling = {"times": [0, 150], "values": [1, 2]}
    limits = {"max": ceiling} if hard else {"soft_max": [{"limit": ceiling, "cost": 5}]}
    y = run(
        {"output": "y2"},
        u={"min": 0, "max": {"times": [0, 4], "values": [0, 6]}, "price": -0.1, "move_cost": 0.01},
        y2={"soft_min": [{"limit": -3, "cost": 5}], **limits},
    )[0].y[:, 1]
    assert y[[70, -1]] == pytest.approx([1, 2], abs=0.1)


@pytest.mark.slow
def test_a_tuned_setpoint_rises_ahead_of_a_hard_limit():
    floor = {"times": [0, 100, 200], "values": [0, 2, 0]}
    y = run({"output": "y2"}, u={"min": 0, "max": 6, "price": 1}, y2={"min": floor})[0].y[:, 1]
    assert y[50:100].min() > 1.95 and y[-1] < 0.7
