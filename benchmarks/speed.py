"""A whole ``make_step`` by every route, on the 26-state problem and as it grows.

All routes get the same states, recorded in one closed loop on the simulated pasteuriser with
sensor noise: a cold start, and the feed pump stuck from step 150 to 179.
"""

import multiprocessing
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from multiprocessing.connection import Connection
from time import perf_counter

import numpy as np
from threadpoolctl import threadpool_limits

import dmpc_koopman as dk
from benchmarks.common import STUDIES, changed, paper_sized_model, table, verdict
from benchmarks.routes import ROUTES, set_up
from dmpc_koopman._common import Array
from dmpc_koopman.models.network import Network
from dmpc_koopman.simulation.plant import Simulation

COLUMNS = ("Median, ms", "99th percentile, ms", "First step, ms", "Set-up, s", "Steps")
STEPS, SWEEP_STEPS = 300, 30
SECONDS, SWEEP_SECONDS = 20, 8  # for one route's steps; it reports those that it finished
SETUP_SECONDS = 120


@dataclass
class Timing:
    setup: float
    steps: Array
    deviation: float  # from the inputs of the recorded loop
    refusal: str = ""

    def cells(self) -> list[object]:
        if not len(self.steps):
            return [
                self.refusal or "no step in time",
                "–",
                "–",
                "–" if self.refusal else self.setup,
                0,
            ]
        ms = 1000 * self.steps
        return [np.median(ms), np.percentile(ms, 99), ms[0], self.setup, len(ms)]


def record(model: dk.Model, study: dk.Study, steps: int) -> list[tuple[Array, Array, Array]]:
    """The estimate, the last input and the chosen input at each step."""
    controller, plant = dk.Controller(model, study), study.plant("pasteuriser")
    simulation = Simulation(plant, model.inputs, model.outputs, 10, np.array([65.0, 80, 67]))
    random, u, rows = np.random.default_rng(0), model.input_scaler.mean, []
    for k in range(steps):
        wanted = controller.step(simulation.y + random.normal(0, simulation.noise), u)
        rows.append((controller.mpc.x0.cat.full(), u, wanted))
        u = np.array([1.3, *wanted[1:]]) if 150 <= k < 180 else wanted
        simulation.advance(u)
    return rows


def replay(route: str, model: dk.Model, study: dk.Study, rows: list, out: Connection) -> None:
    augmented, start = dk.OffsetFreeModel(model, study), perf_counter()
    try:
        step = set_up(route, augmented, study)
    except ValueError as error:
        out.send("no licence for this" if "licence" in str(error) else str(error))
        return
    out.send(perf_counter() - start)
    for x, u_prev, expected in rows:
        call = step(x, u_prev)
        start = perf_counter()
        u = call()
        out.send((perf_counter() - start, np.abs(np.ravel(u) - expected).max()))


def timed(route: str, model: dk.Model, study: dk.Study, rows: list, seconds: float) -> Timing:
    """In a process of its own, so that a route that takes too long can be stopped."""
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=replay, args=(route, model, study, rows, sender))
    process.start()
    sender.close()
    if receiver.poll(SETUP_SECONDS):
        process.join(seconds)
    process.kill()
    messages = []
    with suppress(EOFError):
        while True:
            messages.append(receiver.recv())
    setup, *steps = messages or [np.nan]
    if isinstance(setup, str):
        return Timing(np.nan, np.empty(0), np.nan, setup)
    times, deviations = np.reshape(steps, (-1, 2)).T
    return Timing(setup, times, deviations.max(initial=0))


def resized(model: dk.Model, size: int) -> dk.Model:
    """A model of more states: copies of this one with slightly other poles, averaged."""
    copies, n = size // model.latent_size, model.latent_size
    speeds = np.repeat(np.linspace(0.9, 1, copies), n)[:, None]
    tile, identity = np.tile(np.eye(n), (copies, 1)), np.eye(n * copies)
    return replace(
        model,
        A=identity + speeds * (np.kron(np.eye(copies), model.A) - identity),
        B=speeds * (tile @ model.B),
        drift=speeds[:, 0] * (tile @ model.drift),
        encoder=model.encoder.then(Network.affine(tile)),
        window_encoder=None,
        decoder=Network.affine(tile.T / copies).then(model.decoder),
    )


def sweep(model: dk.Model, study: dk.Study) -> Iterator[list[object]]:
    sizes = [(model, horizon) for horizon in (15, 150, 600)]
    sizes += [(study.model("n4sid"), 60), (resized(model, 260), 60)]
    for sized, horizon in sizes:
        sized_study = changed(study, "control", horizon=horizon)
        rows = record(sized, sized_study, SWEEP_STEPS)
        for route in (route for route in ROUTES if route != "ipopt"):  # which is stock
            timing = timed(route, sized, sized_study, rows, SWEEP_SECONDS)
            if not timing.refusal:
                yield [sized.latent_size, horizon, route, *timing.cells()]


def compare(model: dk.Model, study: dk.Study) -> None:
    rows = record(model, study, STEPS)
    timings = {route: timed(route, model, study, rows, SECONDS) for route in ROUTES}
    print(f"{model.latent_size} states, horizon {study.control.horizon}")
    table(
        ["Route", *COLUMNS, "Inputs differ by"],
        ([route, *timing.cells(), timing.deviation] for route, timing in timings.items()),
    )
    ours, stock = timings.pop("daqp"), timings["stock"]
    median, tail = np.percentile(stock.steps, [50, 99]) / np.percentile(ours.steps, [50, 99])
    lead = min(np.median(t.steps) for t in timings.values() if len(t.steps)) / np.median(ours.steps)
    setup = ours.setup / stock.setup
    table(
        ["daqp against", "Ratio", "Target", ""],
        [
            ["stock do-mpc, median", median, "≥ 100, aim 300", verdict(median >= 100)],
            ["stock do-mpc, 99th percentile", tail, "≥ 20", verdict(tail >= 20)],
            ["the next fastest route, median", lead, "> 1", verdict(lead > 1)],
            ["stock do-mpc, set-up time", setup, "≤ 1.5", verdict(setup <= 1.5)],
        ],
    )


def main() -> None:
    """The argument "compare" or "sweep" runs only that half."""
    study = dk.load_study(STUDIES / "pasteuriser.toml")
    model = paper_sized_model(study)
    if "sweep" not in sys.argv:
        compare(model, study)
    if "compare" not in sys.argv:
        table(["States", "Horizon", "Route", *COLUMNS], sweep(model, study))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
