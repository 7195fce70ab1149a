from dataclasses import replace

import control
import numpy as np
import pytest
from support import heater_model, heater_study, paper_study, random_model, regulate

import dmpc_koopman as dk
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.perfect import ExactModel
from dmpc_koopman.simulation.plant import Plant, Simulation

N = 0.02 * np.random.default_rng(0).normal(size=(3, 6, 6)) * np.eye(6)
MODELS = {
    "bilinear": random_model(kind="koopman-bilinear", N=N),
    "nonlinear": random_model(3, nonlinear=True),
}


def run(model, steps=40, **options):
    study = paper_study(horizon=12)
    scenario = study.scenario.model_copy(update={"steps": steps})
    controller = dk.Controller(model, study, **options)
    trajectory = closed_loop(
        controller, Plant.learned(model), study, scenario, np.array([6, 6, 0.6])
    )
    assert all(status.ok for status in trajectory.statuses)
    return sum(ledger(study, trajectory).values())


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.slow
def test_one_qp_a_step_costs_what_the_full_nonlinear_mpc_does(kind):
    assert run(MODELS[kind]) == pytest.approx(run(MODELS[kind], solver="ipopt"), rel=0.02)


@pytest.mark.parametrize("estimator", ["ekf", "mhe"])
@pytest.mark.slow
def test_do_mpcs_estimators_follow_a_bilinear_model_too(estimator):
    model = MODELS["bilinear"]
    assert run(model, 12, estimator=estimator) == pytest.approx(run(model, 12), rel=1e-4)


def test_the_failure_policy_holds_for_a_bilinear_model():
    controller = dk.Controller(MODELS["bilinear"], paper_study(horizon=12))
    u = controller.step([65, 140, 67], [6, 6, 0.6])
    assert controller.status.outcome == "relaxed"
    assert np.isfinite(controller.step([np.nan] * 3, u)).all()


def test_operation_outside_the_training_range_is_flagged():
    _, _, statuses = regulate(dk.Controller(heater_model(), heater_study()), 20, T=90)
    assert statuses[0].extrapolating == ("T",)
    assert "outside the training range: T" in str(statuses[0])
    assert statuses[-1].extrapolating == ()


def test_the_perfect_model_predicts_what_the_simulator_does():
    study = paper_study(horizon=10)
    plant = study.plant("pasteuriser")
    simulation = Simulation(plant, plant.inputs, plant.outputs, 10, np.array([65.0, 80, 67]))
    u = np.random.default_rng(0).uniform([2, 2, 0.3], [11, 11, 1], (10, 3))
    predicted = ExactModel(plant, study).linearise(np.pad(simulation.state, (0, 6)), u).y
    for u_k, y in zip(u, predicted[1:], strict=True):
        simulation.advance(u_k)
        np.testing.assert_allclose(y, simulation.y, atol=0.01)


def test_horizon_scores_follow_the_closed_form_of_a_wrong_gain():
    """Both rest at first. After the step the model is short by 0.1 · 10 · (1 − 0.8ᵏ)."""
    u = np.full(6, 10.0)
    log = dk.Log(
        u=u,
        y=heater_model(gain=0.6).simulate(u, [20]),
        sample_time=1,
        inputs=["power"],
        outputs=["T"],
    )
    score = dk.score_horizon(heater_model(gain=0.5), log, horizon=6)
    assert score.mae.shape == (6, 1)
    assert score.mae[4, 0] == pytest.approx(1 - 0.8**5)
    assert np.isnan(score.mae[5, 0])


@pytest.mark.slow
def test_a_runaway_simulation_never_gives_a_wrong_move_as_optimal():
    """y⁺ = (0.98 + 0.4 u₁) y + u₂ with u₁ pinned at 1, which is a linear-quadratic problem."""
    model = dk.build_model([[0.98]], [[0, 1]], C=[[1]], sample_time=1)
    model = replace(model, N=np.array([[[0.4]], [[0.0]]]))
    K = control.dlqr([[1.38, 1], [0, 1]], [[1], [1]], np.diag([1, 0]), 0.1)[0]
    best, outcomes = -K @ [0.2 - 1, 0 + 0.38], []
    for horizon in (60, 120):
        study = dk.Study(
            inputs={"u1": {"pinned": 1}, "u2": {"min": -3, "max": 3, "move_cost": 0.1}},
            outputs={"y1": {"setpoint": 1, "tracking_cost": 1}},
            control={"sample_time": 1, "horizon": horizon},
        )
        controller = dk.Controller(model, study)
        u = controller.step([0.2], [1, 0])
        outcomes.append(controller.status.ok)
        assert not controller.status.ok or u[1] == pytest.approx(best[0], abs=1e-3)
    assert outcomes[0]
