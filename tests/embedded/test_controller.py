"""The controller as C, under sanitizers, against the Python controller and closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from embedded_rig import SANITIZED, exported
from scipy.linalg import block_diag, toeplitz
from support import heater_model, heater_study, random_model, scaler

import dmpc_koopman as dk
from dmpc_koopman.problem.terms import charges

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")


def plant_and_study(kind, input_units, output_units, money, **control):
    """Three inputs, of which the first is a disturbance if the model is linear."""
    model = random_model(1, size=5, nonlinear=kind == "decoder")
    if kind == "bilinear":
        N = np.random.default_rng(0).normal(0, 0.012, (3, 5, 5))
        model = replace(model, N=N, input_box=np.array([[-1.0] * 3, [1] * 3]))
    ins, outs = model.input_scaler, model.output_scaler
    ins = scaler(ins.mean * input_units, ins.scale * input_units)
    outs = scaler(outs.mean * output_units, outs.scale * output_units)
    model = replace(model, input_scaler=ins, output_scaler=outs)
    rest = model.simulate(np.tile(ins.mean, (200, 1)), outs.mean)[-1]
    inputs = {
        name: {"min": mean - 1.5 * size, "max": mean + 1.5 * size, "price": 0.1 * money / size}
        | {"move_cost": 0 if kind == "linear" else 0.02 * money / size**2}
        for name, mean, size in zip(model.inputs, ins.mean, ins.scale, strict=True)
    }
    price = inputs["u3"]["price"]
    inputs["u3"]["price"] = {"times": [0, 95], "values": [price, 3 * price], "period": 200}
    inputs["u2"]["rate_limit"] = 0.3 * ins.scale[1]
    tiers = [(rest[0], 1), (rest[0] - 0.1 * outs.scale[0], 20)]
    outputs = {
        "T1": {"soft_min": [{"limit": y, "cost": c * money / outs.scale[0]} for y, c in tiers]},
        "T2": {"max": rest[1] + 0.2 * outs.scale[1]},
        "T3": {"setpoint": rest[2], "tracking_cost": money / outs.scale[2] ** 2},
    }
    disturbances = {}
    if kind == "linear":
        del inputs["u1"]
        disturbances["u1"] = {
            "forecast": {"times": [0, 200], "values": list(ins.mean[0] * np.array([1, 1.2]))}
        }
    control = {"sample_time": 10, "horizon": 12, **control}
    return (
        model,
        dk.Study(inputs=inputs, outputs=outputs, disturbances=disturbances, control=control),
        rest,
    )


def closed_loop(controller, model, study, rest):
    """A cold start, dropouts, a spike, an unmeasured load, and a stuck input."""
    ins, size, given = model.input_scaler, model.output_scaler.scale, len(study.disturbances)
    random, z, u = np.random.default_rng(1), model.encode(rest - size), np.array(ins.mean)
    cost, moves, outcomes = 0, [], []
    for k in range(70):
        y = model.decode(z) + size * (random.normal(0, 0.01, 3) + 0.5 * (25 < k < 45))
        y += size * [np.nan if 10 < k < 14 else 0, 50 * (k == 18), np.inf if k == 60 else 0]
        w = (ins.mean + 0.3 * ins.scale * np.sin(k / 9))[:given]
        moves.append(controller.step(y, u[given:], disturbances=w * (np.nan if k == 7 else 1)))
        outcomes.append(controller.status.outcome)
        before, u = u, np.append(w, moves[-1])
        u[2] = ins.mean[2] - ins.scale[2] if 50 < k < 56 else u[2]
        z = model.step(z, u)
        values = dict(
            zip(study.signals, np.append(u[given:], model.decode(z))[:, None], strict=True)
        )
        steps = study.steps(values, dict(zip(model.inputs, before, strict=True)), 10 * k)
        cost += sum(charges(study.terms, steps).values())
    return cost, np.array(moves), outcomes


@pytest.mark.parametrize(
    ("kind", "units", "control"),
    [
        ("linear", ([1, 1e6, 1e-4], [1e5, 1, 1e-3], 1e-6), {}),
        ("bilinear", (1, 1, 1), {"stay_in_logged_range": True}),
        ("decoder", ([1e3, 1, 1e-2], 1e4, 1e7), {"blocks": [1, 2, 4]}),
    ],
)
@pytest.mark.slow
def test_it_costs_what_the_python_controller_does(tmp_path, kind, units, control):
    model, study, rest = plant_and_study(kind, *units, **control)
    expected, _, outcomes = closed_loop(dk.Controller(model, study), model, study, rest)
    with exported(model, study, tmp_path) as controller:
        cost, moves, own = closed_loop(controller, model, study, rest)
    assert cost == pytest.approx(expected, rel=1e-3) and own == outcomes
    lowest, highest = np.transpose([spec.widest for spec in study.inputs.values()])
    assert ((moves >= lowest) & (moves <= highest)).all()


@pytest.mark.slow
def test_it_starts_and_estimates_as_in_python_with_dead_time_a_level_and_feedback(tmp_path):
    random, u, y = np.random.default_rng(0), np.zeros((900, 2)), np.zeros((900, 2))
    for k in range(3, 899):  # a proportional loop sets the first input
        u[k] = [-0.5 * y[k, 0] + np.sin(k / 17), u[k - 1, 1] if k % 9 else random.normal()]
        y[k + 1] = [0.8 * y[k, 0] + 0.3 * u[k - 3, 0], 0.6 * y[k, 1] + u[k, 1] + 0.3 * y[k, 0]]
        y[k + 1] += random.normal(0, 0.02, 2)
    fitted = dk.identify([dk.Log(u=u, y=y, sample_time=1)], "pem")
    assert fitted.evidence.feedback
    level = dk.build_model([[1, 0.2], [0, 0.7]], np.eye(2) / 3, C=np.eye(2), sample_time=1)
    study = dk.Study(
        inputs={name: {"min": -3, "max": 3, "move_cost": 0.1} for name in ("u1", "u2")},
        outputs={name: {"setpoint": 0.5, "tracking_cost": 1} for name in ("y1", "y2")},
        control={"sample_time": 1, "horizon": 12},
    )
    for model in (fitted, level):
        python, u = dk.Controller(model, study), [0.4, -0.2]
        with exported(model, study, tmp_path, ["-O0"]) as controller:
            for k in range(20):
                y = random.normal([0.4 + 9 * max(k - 9, 0), 0.4], 0.1)
                wanted = controller.step(y, u)
                u = python.step(y, u)
                assert wanted == pytest.approx(u, abs=1e-5)


def test_an_unstable_plant_with_one_input_and_dead_time_gets_the_riccati_move(tmp_path):
    """y⁺ = 1.2 y + the last input, tracking 1. The longest horizon that is allowed."""
    model = dk.build_model([[1.2, 1], [0, 0]], [[0], [1]], C=[[1, 0]], sample_time=1)
    A, B = np.array([[1.2, 1, 0], [0, 1, 0], [0, 0, 1]]), np.array([[0], [1], [0]])
    S, error = np.zeros((3, 3)), np.array([[1, 0, -1]])
    for _ in range(37):
        W = S + error.T @ error
        K = B.T @ W @ A / (0.1 + B.T @ W @ B)
        S = A.T @ W @ (A - B @ K)
    tables = {
        "inputs": {"u1": {"min": -2, "max": 2, "move_cost": 0.1}},
        "outputs": {"y1": {"setpoint": 1, "tracking_cost": 1}},
    }
    study = dk.Study(**tables, control={"sample_time": 1, "horizon": 37})
    with exported(model, study, tmp_path, ["-O0"]) as controller:
        assert controller.step([0.2], [0]) == pytest.approx(-K @ [0.2, 0, 1], abs=1e-4)
    with pytest.raises(ValueError, match=r"control\.horizon.*at most 37 steps"):
        dk.export_controller(model, dk.Study(**tables, control={"sample_time": 1, "horizon": 38}))


@pytest.mark.slow
def test_a_loop_that_is_hard_to_solve_does_not_damp_a_cheap_one(tmp_path):
    """Three unstable lags in a row, and beside them y⁺ = 0.8 y + 0.2 u with tiny costs."""
    A, B, C = 1.1 * np.eye(3) + np.eye(3, k=1), np.eye(3)[:, 2:], np.eye(3)[:1]
    both = dk.build_model(block_diag(A, 0.8), block_diag(B, 0.2), C=block_diag(C, 1), sample_time=1)
    limits, weights = {"min": -5, "max": 5}, {"1": 1, "2": 1e-6}
    study = dk.Study(
        inputs={f"u{i}": limits | {"move_cost": 0.1 * w} for i, w in weights.items()},
        outputs={
            f"y{i}": {"setpoint": float(w < 1), "tracking_cost": w} for i, w in weights.items()
        },
        control={"sample_time": 1, "horizon": 70},
    )
    response = np.tril(0.2 * toeplitz(0.8 ** np.arange(70)))
    moves = np.sqrt(0.1) * (np.eye(70) - np.eye(70, k=-1))
    best = np.linalg.lstsq(np.vstack([response, moves]), np.repeat([1, 0], 70))[0]
    with exported(both, study, tmp_path, ["-O0"]) as controller:
        assert controller.step([0, 0], [0, 0]) == pytest.approx([0, best[0]], abs=1e-4)


def test_a_bilinear_model_is_refused_for_the_growth_at_its_worst_input(tmp_path):
    """y⁺ = (0.5 + 0.35 u₁ − 0.35 u₂) y + u₂, which grows by 1.2 at one corner."""
    model = dk.build_model([[0.5]], [[0, 1]], C=[[1]], sample_time=1)
    study = dk.Study(
        inputs={name: {"min": -1, "max": 1, "move_cost": 0.1} for name in model.inputs},
        outputs={"y1": {"setpoint": 1, "tracking_cost": 1}},
        control={"sample_time": 1, "horizon": 60},
    )
    with pytest.raises(ValueError, match=r"control\.horizon.*at most 37 steps"):
        dk.export_controller(replace(model, N=np.array([[[0.35]], [[-0.35]]])), study, tmp_path)


@pytest.mark.slow
def test_a_cost_without_a_minimum_leaves_the_previous_plan(tmp_path):
    study = dk.Study(
        inputs={"power": {"min": 0, "price": 0.01}},
        outputs={"T": {"soft_min": [{"limit": 40, "cost": 5}]}},
        control={"sample_time": 1, "horizon": 15},
    )
    with exported(heater_model(), study, tmp_path, ["-O0"]) as controller:
        for price, outcome in [(0.01, "optimal"), (-1e-3, "fallback"), (0.01, "optimal")]:
            controller.set("POWER_PRICE", price)
            assert controller.step([40], [40]) == pytest.approx(40, abs=1e-3)
            assert controller.status.outcome == outcome


def test_a_rate_limit_alone_keeps_a_cost_bounded(tmp_path):
    model = dk.build_model([[0.8]], [[0.2, 0.1]], C=[[1]], sample_time=1)
    paid = {"min": 0, "price": -1e-3, "rate_limit": 0.1}
    study = dk.Study(
        inputs={"u1": {"min": 0, "max": 2, "price": 1}, "u2": paid},
        outputs={"y1": {"soft_min": [{"limit": 0.3, "cost": 1e6}]}},
        control={"sample_time": 1, "horizon": 10},
    )
    with exported(model, study, tmp_path, ["-O0"]) as controller:
        assert controller.step([0.2], [0.5, 0.1]) == pytest.approx([0.6, 0.2], abs=1e-3)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    study = heater_study(T={"max": 60, "valid": [0, 200]})
    with exported(heater_model(), study, tmp_path_factory.mktemp("heater")) as controller:
        yield controller


@pytest.fixture
def heater(built):
    built.ask("i")
    return built


def settle(controller, T=40.0, u=(40.0,), steps=40):
    """At rest, T = 20 + power / 2."""
    for _ in range(steps):
        u = controller.step([T], u)
        T = 20 + 0.8 * (T - 20) + 0.1 * u[0]
    return T, u[0]


@pytest.mark.slow
def test_limits_prices_and_pins_change_between_steps(heater):
    assert settle(heater) == pytest.approx((40, 40), abs=0.01)
    for quantity, value, T in [
        ("T_SOFT_MIN", 50, 50),
        ("T_MAX", 45, 45),
        ("POWER_MAX", 30, 35),
        ("POWER_PINNED", 10, 25),
        ("POWER_PINNED", np.nan, 35),
        ("POWER_PRICE", 1e9, 20),
    ]:
        assert heater.set(quantity, value) == 0
        assert settle(heater, steps=150)[0] == pytest.approx(T, abs=0.05), quantity
        assert heater.status.outcome == "optimal"


def test_it_heats_ahead_of_a_limit_that_it_is_told_of(heater):
    python = dk.Controller(heater_model(), heater_study(T={"max": 60}))
    limits = [40] * 8 + [50]
    python.update("T", soft_min=[np.array(limits)])
    assert heater.set("T_SOFT_MIN", *limits) == 0
    T, u = 40.0, [40.0]
    for _ in range(8):
        wanted, u = heater.step([T], u), python.step([T], u)
        assert wanted == pytest.approx(u, abs=1e-4)
        T = 20 + 0.8 * (T - 20) + 0.1 * u[0]
    assert T > 49.9 and heater.ask("p") == pytest.approx(python.mpc.plan.ravel(), abs=1e-3)


@pytest.mark.parametrize(
    ("quantity", "values"),
    [
        ("POWER_MIN", [101]),
        ("POWER_MAX", [50, -1]),
        ("POWER_MIN", [np.inf]),
        ("POWER_PRICE", [np.nan]),
        ("T_SOFT_MIN", [np.inf]),
        ("POWER_PINNED", [120]),
        ("POWER_PRICE", [1] * 17),
        ("POWER_PRICE", []),
    ],
)
def test_a_bad_entry_is_refused_and_changes_nothing(heater, quantity, values):
    assert (
        heater.set(quantity, *values)
        == -1
        == heater.ask("q", 99, 1, 0)[0]
        == heater.ask("t", -5)[0]
    )
    assert settle(heater) == pytest.approx((40, 40), abs=0.01)


def test_a_hard_limit_that_cannot_be_met_gives_way_least(heater):
    assert heater.step([90], [40]) == pytest.approx(0, abs=1e-6)
    assert heater.status.outcome == "relaxed"


def test_any_readings_give_an_input_within_its_limits(heater):
    random, values = np.random.default_rng(0), [np.nan, np.inf, -np.inf, 1e300, -1e30, 888.8, 40, 0]
    for y, u in random.choice(values, (300, 2)):
        assert 0 <= heater.step([y], [u])[0] <= 100
        assert heater.status.skipped[0] or y in (0, 40)
    assert settle(heater, steps=200) == pytest.approx((40, 40), abs=0.1)


@pytest.mark.slow
def test_a_solver_that_runs_out_of_iterations_leaves_the_previous_plan(tmp_path):
    flags = [*SANITIZED, "-DMPC_MOST_ITERATIONS=4"]
    with exported(heater_model(), heater_study(power={"max": 45}), tmp_path, flags) as controller:
        assert controller.step([20], [70]) == [45] and controller.status.outcome == "fallback"
        settle(controller, steps=100)
        assert controller.status.outcome == "optimal"
        plan = controller.ask("p")
        controller.set("T_SOFT_MIN", 10)
        assert controller.step([40], [40]) == plan[1] and controller.status.outcome == "fallback"
