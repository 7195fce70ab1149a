"""Plans that do not exploit the model: the logged range, back-offs and periodic forecasts."""

from dataclasses import replace

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.models.scaler import Scaler


def study(u=(), y=(), control=(), **tables):
    return dk.Study(
        inputs={"u1": {"min": -10, "max": 10, "price": 1, "move_cost": 0.1, **dict(u)}},
        outputs={"y1": dict(y)},
        control={"sample_time": 1, "horizon": 15, **dict(control)},
        **tables,
    )


def lag(delay=0):
    A = np.diag(np.ones(delay), -1)
    A[-1, -1] = 0.8
    B, C = 0.2 * np.eye(delay + 1)[:, :1], np.eye(delay + 1)[-1:]
    return dk.build_model(A, B, C=C, sample_time=1)


@pytest.mark.parametrize(
    ("logged_u", "logged_y", "limits", "settled"),
    [
        ((-1, 1), (-9, 9), {}, -1.1),
        ((-9, 9), (-2, 2), {}, -2.2),
        ((-9, 9), (-2, 2), {"soft_min": [{"limit": 3, "cost": 5}]}, 3),
        ((11, 12), (-99, 99), {}, 10),
        ((-1, 1), (-9, 9), {"min": 1.5}, 1.5),
    ],
)
@pytest.mark.slow
def test_plans_stay_near_the_logged_range(logged_u, logged_y, limits, settled):
    u_scaler, y_scaler = (Scaler([0], [1], [low], [high]) for low, high in (logged_u, logged_y))
    model = replace(lag(), input_scaler=u_scaler, output_scaler=y_scaler)
    controller, y = dk.Controller(model, study(y=limits, control={"stay_in_logged_range": True})), 0
    for _ in range(60):
        y = 0.8 * y + 0.2 * controller.step([y])[0]
    assert y == pytest.approx(settled, abs=0.02)
    assert ("held in the logged range" in str(controller.status)) == (settled in (-1.1, -2.2))


def test_a_later_shutdown_or_a_far_higher_price_does_not_open_the_range_unseen():
    model, stay = (
        replace(lag(), input_scaler=Scaler([0], [1], [2], [4])),
        {"stay_in_logged_range": True},
    )
    limits = {"min": 0, "max": {"times": [0, 1000], "values": [10, 0]}}
    controller = dk.Controller(model, study(u=limits, control=stay))
    assert controller.step([3], [2]) == pytest.approx([1.9])
    with pytest.warns(UserWarning, match="may no longer hold"):
        controller.update("u1", price=100)


def test_a_model_without_a_range_is_refused():
    with pytest.raises(ValueError, match="stay_in_logged_range: this model was not identified"):
        dk.Controller(lag(), study(control={"stay_in_logged_range": True}))


def noisy_loop(controller, model, steps, seed=0):
    """Heavy-tailed loads push the output, and its sensor is noisy too."""
    random, z, outputs = np.random.default_rng(seed), np.zeros(len(model.A)), []
    for _ in range(steps):
        z = model.step(z, controller.step(z[-1:] + random.normal(0, 0.01)))
        z[-1] += 0.05 * random.standard_t(4)
        outputs.append(z[-1])
    return np.array(outputs)


@pytest.mark.parametrize(
    ("delay", "limit"), [(0, {"min": 0}), (3, {"soft_min": [{"limit": 0, "cost": 3}]})]
)
@pytest.mark.slow
def test_a_limit_holds_with_its_probability_and_no_needless_margin(delay, limit):
    model = lag(delay)
    plain = noisy_loop(dk.Controller(model, study(y=limit)), model, 150)
    held = noisy_loop(dk.Controller(model, study(y={**limit, "probability": 0.95})), model, 800)
    assert np.mean(plain < 0) > 0.3
    assert 0.01 < np.mean(held < 0) <= 0.07


def test_a_restart_keeps_the_errors(tmp_path):
    model, problem = lag(), study(y={"min": 0, "probability": 0.9})
    first, second = dk.Controller(model, problem), dk.Controller(model, problem)
    noisy_loop(first, model, 30)
    first.save_state(tmp_path / "state.npz")
    second.load_state(tmp_path / "state.npz")
    assert second.step([0.1]) == pytest.approx(first.step([0.1]), abs=1e-7)
    dk.Controller(model, study(y={"min": 0})).load_state(tmp_path / "state.npz")


def test_a_disturbance_is_forecast_as_a_period_ago(tmp_path):
    model = dk.build_model([[0.8]], [[0.2, 0.1]], C=[[1.0]], sample_time=1)
    problem = study(disturbances={"u2": {"period": "6 s"}})
    controller, pattern = dk.Controller(model, problem), [1.0, 2, 3, 2, 1, 0]
    for k in range(4):
        controller.step([0], disturbances=[pattern[k]])
    assert controller.mpc.plan[:8, 1].tolist() == [2, 2, 1, 1, 2, 3, 2, 2]  # held, where unknown
    for k in range(4, 9):
        controller.step([0], disturbances=[pattern[k % 6] + (k >= 6)])
    controller.save_state(tmp_path / "state.npz")
    controller = dk.Controller(model, problem)
    controller.load_state(tmp_path / "state.npz")
    controller.step([0], disturbances=[np.nan])
    assert controller.mpc.plan[:9, 1].tolist() == [2, 1, 0, 2, 3, 4, 2, 1, 0]
