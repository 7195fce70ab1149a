"""MPC of the slow manifold system (Brunton et al., 2016) with three models. The data is simulated.

    ẋ₁ = −0.1 x₁        ẋ₂ = x₁² − x₂ + u

The system is linear in x₁, x₁² and x₂, so a Koopman model can turn the nonlinear MPC into a QP.
Each controller holds x₂ at zero with the same cost, horizon and limits. The two learned models get
the same logs and the same offset-free estimator, and the true model is told the state.
"""

from collections.abc import Callable, Sequence
from typing import Any

import do_mpc
import numpy as np

import dmpc_koopman as dk

STEP, HORIZON, LIMIT, MOVE_COST = 0.25, 20, 1.0, 0.01

Control = Callable[[Sequence[float], Sequence[float]], Sequence[float]]  # of x and the last u


def advance(x1: Any, x2: Any, u: Any) -> tuple[Any, Any]:
    """The exact solution over one step, for numbers and for symbols."""
    slow, fast = np.exp(-0.1 * STEP), np.exp(-STEP)
    return slow * x1, fast * x2 + (1 - fast) * u + (slow**2 - fast) / 0.8 * x1**2


def logged(random: np.random.Generator) -> dk.Log:
    u = np.repeat(random.uniform(-LIMIT, LIMIT, 15), 4)
    states = [random.uniform(-1, 1, 2)]
    for u_k in u[:-1]:
        states.append(advance(*states[-1], u_k))
    return dk.Log(u=u, y=states, sample_time=STEP, inputs=["u"], outputs=["x1", "x2"])


def learned(model: dk.Model) -> Control:
    study = dk.Study(
        inputs={"u": {"min": -LIMIT, "max": LIMIT, "move_cost": MOVE_COST}},
        outputs={"x1": {}, "x2": {"setpoint": 0, "tracking_cost": 1}},
        control={"sample_time": STEP, "horizon": HORIZON},
    )
    return dk.Controller(model, study).step


def true_model() -> Control:
    model = do_mpc.model.Model("discrete")
    x1, x2 = (model.set_variable("_x", name) for name in ("x1", "x2"))
    following = advance(x1, x2, model.set_variable("_u", "u"))
    for name, value in zip(("x1", "x2"), following, strict=True):
        model.set_rhs(name, value)
    model.setup()
    mpc = dk.QPMPC(model, "ipopt", n_horizon=HORIZON, t_step=STEP)
    mpc.set_objective(lterm=x2**2, mterm=x2**2)
    mpc.set_rterm(u=MOVE_COST)
    mpc.bounds["lower", "_u", "u"], mpc.bounds["upper", "_u", "u"] = -LIMIT, LIMIT
    mpc.settings.supress_ipopt_output()
    mpc.setup()
    mpc.set_initial_guess()
    return lambda state, u: mpc.make_step(np.array(state)).ravel()


def cost(control: Control, state: Sequence[float]) -> float:
    total, u = 0, [0.0]
    for _ in range(40):
        before, u = u, control(state, u)
        state = advance(*state, u[0])
        total += state[1] ** 2 + MOVE_COST * (u[0] - before[0]) ** 2
    return total


random = np.random.default_rng(0)
logs, starts = [logged(random) for _ in range(50)], random.uniform(-1, 1, (8, 2))
costs = {}
for kind in ("n4sid", "koopman-linear"):
    model = dk.identify(logs, kind, grade=False)
    costs[kind] = np.mean([cost(learned(model), start) for start in starts])
costs["true model"] = np.mean([cost(true_model(), start) for start in starts])
for name, value in costs.items():
    print(f"{name:15} mean cost {value:.4f}")
rates = dk.analyse(model).rates.real
print(f"The Koopman model has the rates {rates.round(3)}; the system's are -0.1, -0.2 and -1.")
