"""Identification from the logs that plants really have. All data is simulated, with known truth.

Defaults were tuned on the plants from seed 1000 and on the days 0 to 2 and from 100. The figures
here are for other seeds.
"""

import logging
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from time import perf_counter
from typing import NamedTuple

import numpy as np
import psutil
from scipy.linalg import cho_factor, cho_solve
from scipy.signal import lfilter

import dmpc_koopman as dk
from benchmarks.common import STUDIES, changed, loop, table, verdict
from benchmarks.field_plants import FieldPlant, field_plant
from benchmarks.historian import day_under_pi
from dmpc_koopman._common import Array
from dmpc_koopman._parallel import run_all
from dmpc_koopman.data.rates import bridged, own_readings
from dmpc_koopman.simulation.perfect import PerfectController

PLANTS, DAYS = range(50), range(3, 7)
COLD_START = 60  # steps
ARX_INPUT_LAGS, ARX_OUTPUT_LAGS = 100, 30


class Trial(NamedTuple):
    conditions: list[str]
    kind: str
    error: float
    arx_error: float
    covered: list[float]  # for each pair, the share of the true response inside the band
    gains_covered: list[bool]
    good: int
    wrong_signs: int


def response_error(responses: Array, plant: FieldPlant) -> float:
    """The RMS over pairs and time, for typical steps, relative to each output's largest."""
    errors = []
    for i, end in enumerate(plant.horizons):
        true, found = (r[:end, i] * plant.steps for r in (plant.responses, responses))
        errors.append(np.mean((found - true) ** 2) / np.abs(true).max() ** 2)
    return float(100 * np.sqrt(np.mean(errors)))


def simulated_responses(model: dk.Model, steps: int, sizes: Array) -> Array:
    """As a user would find them: from runs at the means, half a typical step up and down."""

    def run(change: Array) -> Array:
        u = np.tile(model.input_scaler.mean + change, (steps, 1))
        return model.simulate(u, model.output_scaler.mean)

    return np.dstack([run(step / 2) - run(-step / 2) for step in np.diag(sizes)]) / sizes


def arx_responses(log: dk.Log, steps: int) -> Array:
    """High-order ARX on all past inputs and outputs, with a ridge that grows with the lag.

    The marginal likelihood chooses its size and its growth. Slow outputs are interpolated.
    """
    signals = np.hstack([log.u, bridged(own_readings(log).y)])
    signals = signals[np.isfinite(signals).all(axis=1)]
    m, scale = log.u.shape[1], signals.std(axis=0)
    signals = (signals - signals.mean(axis=0)) / scale
    orders = [ARX_INPUT_LAGS] * m + [ARX_OUTPUT_LAGS] * log.y.shape[1]
    columns, lags = np.array([(c, lag) for c, n in enumerate(orders) for lag in range(1, n + 1)]).T
    rows = np.arange(ARX_INPUT_LAGS, len(signals))
    X, Y = signals[rows[:, None] - lags, columns], signals[rows, m:]
    X, Y = X - X.mean(axis=0), Y - Y.mean(axis=0)
    gram, moments = X.T @ X, X.T @ Y
    least, weights = np.full(Y.shape[1], np.inf), np.zeros(moments.shape)
    grid = product(
        10.0 ** np.arange(-2, 5), (0.8, 0.92, 0.97, 1), (1e1, 1e3, 1e5), (0.6, 0.85, 0.97)
    )
    for u_size, u_decay, y_size, y_decay in grid:
        prior = np.where(columns < m, u_size * u_decay**lags, y_size * y_decay**lags)
        factors = cho_factor(gram + np.diag(1 / prior))
        trial = cho_solve(factors, moments)
        cost = len(Y) * np.log((Y**2).sum(axis=0) - (trial * moments).sum(axis=0))
        cost += 2 * np.log(factors[0].diagonal()).sum() + np.log(prior).sum()
        weights[:, cost < least], least = trial[:, cost < least], np.minimum(cost, least)
    history = np.zeros((ARX_INPUT_LAGS + steps, len(orders), m))
    history[ARX_INPUT_LAGS:, :m] = np.eye(m)
    for k in range(ARX_INPUT_LAGS, len(history)):
        history[k, m:] = weights.T @ history[k - lags, columns]
    return history[ARX_INPUT_LAGS:, m:] * scale[m:, None] / scale[:m]


def trial(seed: int, kind: str = "auto") -> Trial:
    warnings.simplefilter("ignore", dk.ModelWarning)
    plant = field_plant(seed)
    model, steps = dk.identify(plant.log, kind, progress=False, workers=1), len(plant.responses)
    found, covered, gains_covered, good, wrong = dk.step_responses(model), [], [], 0, 0
    for i, j in np.ndindex(plant.responses.shape[1:]):
        end = min(plant.horizons[i], int(found.durations[i]) + 1)
        true, low, high = (r[:end, i, j] for r in (plant.responses, *found.response[1:]))
        gain = plant.gains[i, j]
        begun = np.abs(true) > 0.01 * np.abs(true).max()  # any band holds the zeros of a dead time
        inside = ((low <= true) & (true <= high))[begun]
        covered += [inside.mean()] if begun.any() else []
        if plant.settles[i] and gain:
            gains_covered.append(bool(found.gain.low[i, j] <= gain <= found.gain.high[i, j]))
        if found.grades[i][j] == "good":
            good, wrong = good + 1, wrong + (found.gain.value[i, j] * gain <= 0)
    errors = (
        response_error(responses, plant)
        for responses in (
            simulated_responses(model, steps, plant.steps),
            arx_responses(plant.log, steps),
        )
    )
    return Trial(plant.conditions, model.kind, *errors, covered, gains_covered, good, wrong)


def family(trials: list[Trial]) -> None:
    def rows() -> Iterator[list[object]]:
        for condition in ["all", *sorted({c for t in trials for c in t.conditions})]:
            part = [t for t in trials if condition in (*t.conditions, "all")]
            ours, arx = np.percentile([[t.error, t.arx_error] for t in part], [50, 90], axis=0).T
            met = verdict(bool((ours <= [5, 12]).all() and (ours < arx).all()))
            yield [condition, len(part), *ours, *arx, met]

    errors = ["Median error, %", "90th percentile", "ARX median", "ARX 90th percentile"]
    table(["Condition", "Plants", *errors, "≤ 5, ≤ 12, below ARX"], rows())
    kinds = [t.kind for t in trials]
    print("\nChosen:", ", ".join(f"{kind} {kinds.count(kind)}" for kind in sorted(set(kinds))))
    print(f"Largest error {max(t.error for t in trials):.3g} %.", end=" ")
    print(f"Below ARX on {sum(t.error < t.arx_error for t in trials)} plants.")
    good, wrong = sum(t.good for t in trials), sum(t.wrong_signs for t in trials)
    print(f"Wrong signs among {good} gains graded good: {wrong}, target 0: {verdict(not wrong)}")
    for name, field in (("responses", "covered"), ("gains", "gains_covered")):
        share = 100 * np.concatenate([getattr(t, field) for t in trials]).mean()
        print(f"Bands of {name} cover {share:.1f} %, target 80 to 97: {verdict(80 <= share <= 97)}")


def day(seed: int) -> list[object]:
    """The demo's scenario, with models from a day of operation in place of step tests."""
    warnings.simplefilter("ignore", dk.ModelWarning)
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    study = changed(dk.load_study(STUDIES / "pasteuriser.toml"), "scenario", seed=seed)
    plant = study.plant("pasteuriser")
    log = day_under_pi(plant, seed)
    models = [
        dk.identify(log, kind, progress=False, workers=1) for kind in ("n4sid", "pem", "auto")
    ]
    start = changed(study, "scenario", steps=COLD_START)

    def costs(controller: Callable[[], object]) -> list[float]:
        return [loop(controller(), plant, part, models[0]).total for part in (study, start)]

    perfect = np.array(costs(lambda: PerfectController(plant, study)))
    ours = np.array([costs(partial(dk.Controller, model, study)) for model in models])
    above, in_cold_start = (100 * (ours - perfect) / perfect[0]).T
    return [seed, *above, in_cold_start[2], models[2].kind, verdict(above[2] <= 5)]


def large_log(samples: int = 20_000) -> tuple[dk.Log, Array]:
    """Each of 300 pairs has a lag and a dead time of its own. Returns the gains too."""
    random = np.random.default_rng(0)
    gains = random.uniform(0.5, 1.5, (15, 20)) * random.choice([-1, 1], (15, 20))
    levels = random.uniform(-1, 1, (samples, 20))
    u = np.take_along_axis(levels, np.cumsum(random.random(levels.shape) < 0.02, axis=0), axis=0)
    y = random.normal(0, 0.05, (samples, 15))
    for i, j in np.ndindex(gains.shape):
        pole, delay = random.uniform(0.8, 0.97), random.integers(0, 10)
        y[:, i] += lfilter([0] * (1 + delay) + [1 - pole], [1, -pole], gains[i, j] * u[:, j])
    return dk.Log(u=u, y=y, sample_time=1), gains


def large() -> None:
    """Memory is the peak of this process and its workers together."""
    log, gains = large_log()
    peak, done, process = [0], threading.Event(), psutil.Process()

    def watch() -> None:
        while not done.wait(0.2):
            sizes = (p.memory_info().rss for p in (process, *process.children(recursive=True)))
            peak[0] = max(peak[0], sum(sizes))

    threading.Thread(target=watch, daemon=True).start()
    start = perf_counter()
    model = dk.identify(log, progress=False)
    seconds, gigabytes = perf_counter() - start, peak[0] / 1e9
    done.set()
    miss = np.abs(dk.step_responses(model).gain.value - gains).max()
    print(
        f"auto on 20 inputs, 15 outputs and {len(log):,} samples: {model.kind} with "
        f"{model.latent_size} states, gains within {miss:.2g}, {seconds:.0f} s and "
        f"{gigabytes:.2f} GB; target 300 s and 3 GB: {verdict(seconds < 300 and gigabytes < 3)}"
    )


def days() -> None:
    above = [f"{kind} above perfect, %" for kind in ("n4sid", "pem", "auto")]
    rows = run_all([partial(day, seed) for seed in DAYS], None)
    table(["Day", *above, "… of which in the cold start", "Chosen", "≤ 5 %"], rows)


if __name__ == "__main__":
    large()
    days()
    family(list(run_all([partial(trial, seed) for seed in PLANTS], None)))
