"""Closed-loop cost on the built-in plants, and QP steps against the full nonlinear MPC.

All data is simulated. Each seed has its own step test, model and sensor noise.
"""

import logging
from collections.abc import Iterator
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

import dmpc_koopman as dk
from benchmarks.common import SEEDS, STUDIES, changed, loop, table, verdict
from dmpc_koopman._parallel import run_all
from dmpc_koopman.simulation.builtin import BUILT_IN
from dmpc_koopman.simulation.perfect import PerfectController
from dmpc_koopman.study.run.sources import study_logs

COLD_START = 60  # steps; IPOPT is too slow for more


def trial(name: str, seed: int) -> tuple[list[float], dk.Model]:
    """The costs of N4SID, auto and the perfect model, and auto's model."""
    study = dk.load_study(STUDIES / f"{name}.toml")
    study = changed(changed(study, "data.step_tests", seed=seed), "scenario", seed=seed)
    train, plant = study_logs(study)[0], study.plant(name)
    models = [
        dk.identify(train, kind, seed=seed, progress=False, workers=1) for kind in ("n4sid", "auto")
    ]
    controllers = [*(dk.Controller(m, study) for m in models), PerfectController(plant, study)]
    return [loop(c, plant, study, models[0]).total for c in controllers], models[1]


def against_ipopt(name: str, model: dk.Model) -> list[object]:
    study = changed(dk.load_study(STUDIES / f"{name}.toml"), "scenario", steps=COLD_START)
    fast, full = (
        loop(dk.Controller(model, study, solver=solver), study.plant(name), study, model)
        for solver in ("daqp", "ipopt")
    )
    ms = [1000 * np.median(run.trajectory.seconds) for run in (fast, full)]
    gap = 100 * (fast.total / full.total - 1)
    met = verdict(ms[1] >= 100 * ms[0] and gap <= 1)
    return [name, f"{model.kind}, {model.latent_size}", *ms, ms[1] / ms[0], gap, met]


def main() -> None:
    results = run_all([partial(trial, name, seed) for name in BUILT_IN for seed in SEEDS], None)
    models = {}

    def costs() -> Iterator[list[object]]:
        for name in BUILT_IN:
            totals, (models[name], *_) = zip(*(next(results) for _ in SEEDS), strict=True)
            totals = np.array(totals)
            above = np.median(100 * (totals[:, :2] / totals[:, 2:] - 1), axis=0)
            yield [name, *np.median(totals, axis=0), *above, verdict(above[1] <= 10)]

    above = ["N4SID above perfect, %", "auto above perfect, %", "Target ≤ 10 %"]
    table(["Plant", "N4SID", "auto", "Perfect model", *above], costs())
    header = ["Plant", "Model, states", "QP steps, ms", "IPOPT, ms", "Ratio", "Extra cost, %"]
    with threadpool_limits(1):
        table([*header, "Target ≥ 100, ≤ 1 %"], (against_ipopt(*item) for item in models.items()))


if __name__ == "__main__":
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    main()
