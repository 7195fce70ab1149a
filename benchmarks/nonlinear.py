"""QPs with a line search against the full nonlinear MPC, on seeded pairs of model and study.

The models are random, bilinear or with a curved decoder, and each is its own plant. So all data is
simulated, and only the optimiser differs. The line search was tuned on seeds from 100.
"""

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import dmpc_koopman as dk
from benchmarks.common import table, verdict
from dmpc_koopman._parallel import run_all
from dmpc_koopman.models.network import NetworkBuilder
from dmpc_koopman.models.scaler import Scaler
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.plant import Plant

PAIRS, STEPS, STATES = range(30), 40, 6


def pair(seed: int) -> tuple[dk.Model, dk.Study]:
    """Three priced inputs from 0 to 2 keep two outputs above limits, and lower a priced third."""
    random = np.random.default_rng([seed, 10])
    rates = random.uniform(0.05, 0.4, (STATES, 1))
    B, C = random.uniform(-0.3, 1, (STATES, 3)), random.uniform(-0.2, 1, (3, STATES)) / 3
    linear = dk.build_model(np.diag(1 - rates[:, 0]), rates * B, C=C, sample_time=1)
    N = rates * (random.normal(0, 0.04, (3, STATES, STATES)) - 0.15 * np.eye(STATES))
    decoder = NetworkBuilder(STATES)
    direct = decoder.apply(linear.decoder, 0)
    if seed % 3 == 2:
        hidden = decoder.add(
            "linear", 0, weight=random.normal(0, 0.4, (6, STATES)), bias=random.normal(0, 0.5, 6)
        )
        bent = decoder.add(
            "linear",
            decoder.add("tanh", hidden),
            weight=random.normal(0, 0.15, (3, 6)),
            bias=np.zeros(3),
        )
        decoder.add("add", direct, bent)
    ones = np.ones(3)
    model = replace(
        linear,
        N=N,
        decoder=decoder.build(),
        input_scaler=Scaler(ones, ones, 0 * ones, 2 * ones),
        output_scaler=Scaler(10 * ones, ones, 7 * ones, 13 * ones),
    )
    move_cost = 10 ** random.uniform(-4, 0)
    inputs = {
        name: {"min": 0, "max": 2, "price": random.uniform(0.1, 0.4), "move_cost": move_cost}
        for name in model.inputs
    }
    outputs = {
        name: {"soft_min": [{"limit": random.uniform(9.7, 10.3), "cost": random.uniform(1, 10)}]}
        for name in ("y1", "y2")
    }
    outputs["y3"] = {"soft_max": [{"limit": 9, "cost": random.uniform(0.05, 0.5)}]}
    study = dk.Study(
        inputs=inputs,
        outputs=outputs,
        control={"sample_time": 1, "horizon": int(random.choice([15, 30, 60, 100]))},
        models={"own": {}},
        scenario={
            "controllers": ["own"],
            "plants": ["own"],
            "steps": STEPS,
            "initial_outputs": dict.fromkeys(model.outputs, 9.3),
            "upsets": [{"signal": "y1", "size": -0.3, "start": STEPS // 2}],
        },
    )
    return model, study


def trial(seed: int) -> list[object]:
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    model, study = pair(seed)
    assert study.scenario is not None
    with threadpool_limits(1):
        runs = [
            closed_loop(
                dk.Controller(model, study, solver=solver),
                Plant.learned(model),
                study,
                study.scenario,
                np.ones(3),
            )
            for solver in ("daqp", "ipopt")
        ]
    costs = [sum(ledger(study, run).values()) for run in runs]
    moves = [np.abs(np.diff(run.u, axis=0, prepend=[run.u_before])).sum() for run in runs]
    gap, movement = 100 * (costs[0] / costs[1] - 1), moves[0] / moves[1]
    troubled = [sum(not status.ok for status in run.statuses) for run in runs]
    speed = np.median(runs[1].seconds) / np.median(runs[0].seconds)
    shape = study.control.horizon, study.inputs["u1"].move_cost
    return [seed, *shape, gap, movement, *troubled, speed, verdict(gap <= 1 and movement <= 1.2)]


if __name__ == "__main__":
    header = ["Pair", "Horizon", "Move cost", "Extra cost, %", "Movement, times IPOPT's"]
    header += ["Steps not optimal", "… with IPOPT", "Times faster", "≤ 1 %, ≤ 1.2"]
    table(header, run_all([partial(trial, seed) for seed in PAIRS], None))
