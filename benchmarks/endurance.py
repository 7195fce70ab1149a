"""Memory and step time of a ``Controller`` over 100,000 steps, with noise and broken readings."""

import logging
import resource
from time import perf_counter

import numpy as np

import dmpc_koopman as dk
from benchmarks.common import STUDIES, paper_sized_model, table, verdict

BLOCKS, STEPS = 10, 10_000


def main() -> None:
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    study = dk.load_study(STUDIES / "pasteuriser.toml")
    model = paper_sized_model(study)
    controller, random = dk.Controller(model, study), np.random.default_rng(0)
    z, u, rows = model.encode([65, 80, 67]), model.input_scaler.mean, []
    for block in range(1, BLOCKS + 1):
        seconds = np.empty(STEPS)
        for k in range(STEPS):
            y = np.where(random.random(3) < 0.001, 888.8, random.normal(model.decode(z), 0.13))
            start = perf_counter()
            u = controller.step(y, u)
            seconds[k] = perf_counter() - start
            z = model.step(z, u)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        rows.append([block * STEPS, 1000 * np.median(seconds), peak])
    table(["Steps", "Median step, ms", "Peak memory, MiB"], rows)
    slowdown, growth = rows[-1][1] / rows[0][1], rows[-1][2] - rows[0][2]
    flat = verdict(slowdown < 1.25 and growth < 5)
    print(f"\nLast block over first: time × {slowdown:.2f}, memory + {growth:.1f} MiB: {flat}")


if __name__ == "__main__":
    main()
