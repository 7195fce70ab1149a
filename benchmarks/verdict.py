"""The verdict against the truth, on simulated plants that a study sees only through their logs.

Each plant has one or two inputs with a tariff, as many outputs with a lower limit, a measured and
an unmeasured disturbance, and sensor noise. Half are not linear. The true saving is that of the
same controllers on the true plant. The width of the range was tuned on seeds from 100.
"""

import logging
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy.linalg import block_diag
from scipy.signal import lfilter

import dmpc_koopman as dk
from benchmarks.common import table, verdict
from dmpc_koopman._common import Array
from dmpc_koopman._parallel import run_all
from dmpc_koopman.control.conventional.regulator import Regulator
from dmpc_koopman.models.network import NetworkBuilder
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.run.pipeline import evaluate
from dmpc_koopman.study.run.results import Results
from dmpc_koopman.study.verdict.decision import verdict as judged

SEEDS, STEP, STEPS, DAY, REALISATIONS = range(24), 1800, 144, 48, 3
LOGS = ("good", "short", "noisy", "feedback", "narrow", "good", "idle test", "collinear")


def true_model(random: Generator, size: int, nonlinear: bool) -> dk.Model:
    """Three lags for each output. Inputs run from −1 to 1, and the last is the disturbance."""
    blocks, rows = [], []
    for i in range(size):
        rates = 1 / np.array([random.uniform(1, 3), random.uniform(1.5, 5), random.uniform(6, 25)])
        blocks.append(np.diag(1 - rates) + np.diag(rates[1:], -1))
        gains = np.append(random.uniform(-0.3, 0.5, size), random.uniform(0.2, 0.6))
        gains[i] = random.uniform(1, 2)
        rows.append(np.outer([rates[0], 0, 0], gains))
    fast = random.uniform(0, 0.3)
    C = np.kron(np.eye(size), [0, fast, 1 - fast])
    inputs = [*(f"u{i + 1}" for i in range(size)), "load"]
    model = dk.build_model(
        block_diag(*blocks), np.vstack(rows), C=C, sample_time=STEP, inputs=inputs
    )
    if not nonlinear:
        return model
    N = np.zeros((size + 1, 3 * size, 3 * size))
    for i in range(size):  # more flow also carries more away
        N[i, 3 * i + 2, 3 * i + 2] = -random.uniform(0.1, 0.4) * (1 - model.A[3 * i + 2, 3 * i + 2])
    decoder, bend = NetworkBuilder(3 * size), random.uniform(0.3, 0.7)
    straight = decoder.add("linear", 0, weight=bend * C, bias=np.zeros(size))
    decoder.add(
        "linear", decoder.add("tanh", straight), weight=np.eye(size) / bend, bias=np.zeros(size)
    )
    return replace(model, N=N, decoder=decoder.build())


def weather(random: Generator, samples: int) -> Array:
    return (
        0.6 * np.sin(2 * np.pi * np.arange(samples) / DAY) + wander(random, 0.3, samples, 1)[:, 0]
    )


def wander(random: Generator, deviation: float, samples: int, columns: int) -> Array:
    return lfilter([deviation * 0.243], [1, -0.97], random.normal(size=(samples, columns)), axis=0)


def logged(
    random: Generator, model: dk.Model, kind: str, noise: float, drift: float
) -> pd.DataFrame:
    size, samples = len(model.outputs), 200 if kind == "short" else 1000
    u = np.repeat(random.uniform(-1, 1, (samples // 10, size)), 10, axis=0)
    load, y = weather(random, samples), wander(random, drift, samples, size)
    y += random.normal(0, noise, y.shape)
    if kind == "narrow":
        u = 0.15 * u - 0.3
    if kind == "collinear":  # with the load, and so with each other
        u = 0.03 * u - 0.8 * load[:, None]
    if kind == "idle test":
        u[-samples // 5 :] = 0
    z, integral = np.zeros(model.latent_size), np.zeros(size)
    for k in range(samples):
        y[k] += model.decode(z)
        if kind == "feedback":  # a PI loop, whose setpoint moves a little
            integral += 0.05 * (error := 0.15 * u[k] - y[k])
            u[k] = np.clip(error + integral, -1, 1)
        z = model.step(z, np.append(u[k], load[k]))
    columns = ["time", *model.inputs, *model.outputs]
    return pd.DataFrame(np.column_stack([STEP * np.arange(samples), u, load, y]), columns=columns)


def study_of(random: Generator, model: dk.Model, log: Path) -> dk.Study:
    """The tariff's swing, which is what a PI loop cannot use, runs from none to threefold."""
    peak, start = 1 + random.choice([0, 0.5, 2]), STEP * random.integers(10, 30)
    tariff = {"times": [0, start, start + 8 * STEP], "values": [1, peak, 1], "period": DAY * STEP}
    limit = {"limit": random.uniform(-0.3, 0.3), "cost": random.uniform(4, 20)}
    pairs = dict(zip(model.inputs, model.outputs, strict=False))
    real = {"times": STEP * np.arange(STEPS), "values": weather(random, STEPS)}
    return dk.Study(
        data={"train": [log], "holdout": 0.2},
        inputs={u: {"min": -1, "max": 1, "price": tariff, "move_cost": 0.3} for u in pairs},
        outputs={y: {"soft_min": [limit]} for y in model.outputs},
        disturbances={"load": {"period": DAY * STEP}},
        control={"sample_time": STEP, "horizon": 24, "stay_in_logged_range": True},
        baselines={"pi": {"inputs": {u: {"output": y} for u, y in pairs.items()}}},
        models={"n4sid": {"kind": "n4sid"}, "auto": {}},
        scenario={
            "controllers": ["pi", "auto"],
            "plants": ["n4sid"],
            "steps": STEPS,
            "initial_outputs": dict.fromkeys(model.outputs, 0.0),
            "disturbances": {"load": real},
        },
    )


def true_saving(results: Results, plant: Plant) -> float:
    """For each hour."""
    study, typical = results.study, results.reference.input_scaler.mean
    controllers: list[Any] = [
        Regulator([results.baselines["pi"]], study, STEPS),
        dk.Controller(results.models["auto"].model, study),
    ]
    runs = (closed_loop(each, plant, study, results.scenario, typical) for each in controllers)
    before, after = (sum(ledger(study, run).values()) for run in runs)
    return (before - after) * 3600 / (STEPS * STEP)


def trial(seed: int) -> dict[str, Any]:
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    random, kind = np.random.default_rng([seed, 11]), LOGS[seed % len(LOGS)]
    size, nonlinear = int(random.integers(1, 3)), bool(random.random() < 0.5)
    noise, drift = random.uniform(0.5, 1.5, 2) * ((0.1, 0.15) if kind == "noisy" else (0.015, 0.04))
    model = true_model(random, size, nonlinear)
    with TemporaryDirectory() as folder:
        logged(random, model, kind, noise, drift).to_csv(
            log := Path(folder, "log.csv"), index=False
        )
        results = evaluate(study_of(random, model, log), Path(folder), lambda *_: None, 1)
    found, savings = judged(results), []
    for _ in range(REALISATIONS):
        background = wander(random, drift, STEPS + 1, size)
        plant = replace(Plant.learned(model), noise=np.full(size, noise), background=background)
        savings.append(
            true_saving(results, replace(plant, initial_state=lambda _: np.zeros(3 * size)))
        )
    low, _, high = found.savings["auto"].total
    return {
        "Seed": seed,
        "Log": kind,
        "Plant": f"{size} x {size}, {'not ' * nonlinear}linear",
        "Low": low,
        "High": high,
        "True": float(np.mean(savings)),
        "Advice": found.recommended or ", ".join(d.cause for d in found.doubts) or "keep",
    }


def main() -> None:
    """Two arguments give other seeds, from and up to."""
    seeds = range(*map(int, sys.argv[1:])) if sys.argv[1:] else SEEDS
    rows = list(run_all([partial(trial, seed) for seed in seeds], None))
    table(list(rows[0]), (list(row.values()) for row in rows))
    held = sum(row["Low"] <= row["True"] <= row["High"] for row in rows)
    advised = [row["True"] for row in rows if row["Advice"] == "auto"]
    losses, gains = sum(true < 0 for true in advised), sum(row["True"] > 0 for row in rows)
    table(
        ["", "Plants", "Of", "Target"],
        [
            ["The range holds the true saving", held, len(rows), verdict(held >= 0.8 * len(rows))],
            ["A recommended controller loses", losses, len(advised), verdict(losses == 0)],
            ["A controller that saves is recommended", len(advised) - losses, gains, ""],
        ],
    )


if __name__ == "__main__":
    main()
