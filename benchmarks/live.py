"""100,000 live cycles over OPC UA with 51 tags: memory, the record's size, and the added time.

The simulated PLC is a process of its own on 127.0.0.1. The clock is simulated, so cycles follow
each other at once. The page is served, and a reading fails now and then.
"""

import logging
import multiprocessing
import sys
from multiprocessing.connection import Connection
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import psutil

import dmpc_koopman as dk
from benchmarks.common import SimulatedClock, table, verdict
from dmpc_koopman.live.clock import ticks
from dmpc_koopman.live.connections import connection
from dmpc_koopman.live.page.feed import Feed
from dmpc_koopman.live.page.snapshot import snapshot
from dmpc_koopman.live.rehearsal.plc import live_table
from dmpc_koopman.live.rehearsal.server import PREFIX, PlcServer
from dmpc_koopman.live.rehearsal.setup import plc_of
from dmpc_koopman.live.service import running, study_now
from dmpc_koopman.study.file.live_schema import Live

BLOCKS, CYCLES, MEGABYTES = 10, 10_000, 10
INPUT = "inputs.u{} = {{ min = -2, max = 2, price = 0.1, move_cost = 0.1 }}"
OUTPUT = """[outputs.y{}]
min = -9
max = 9
setpoint = 0.5
tracking_cost = 0.1
soft_min = [{{ limit = 0.3, cost = 1 }}]
soft_max = [{{ limit = 2, cost = 1 }}]"""


def serve_plc(folder: Path, pipe: Connection) -> None:
    plc = plc_of(dk.load_study(folder / "study.toml"), dk.load_model(folder / "model.npz"))
    plc.simulation.noise = np.full(4, 0.01)
    server = PlcServer(plc)
    pipe.send(server.url)
    for command in iter(pipe.recv, None):
        if command:
            server.command(command)
        server.scan()
        pipe.send(None)


def write_plant(folder: Path) -> None:
    random = np.random.default_rng(0)
    A, B = np.diag(random.uniform(0.5, 0.95, 12)), np.tile(np.eye(4), (3, 1))
    B = (np.eye(12) - A) @ (B + random.normal(0, 0.1, B.shape))
    dk.build_model(A, B, C=np.tile(np.eye(4), 3) / 3, sample_time=1).save(folder / "model.npz")
    tables = [template.format(i) for template in (INPUT, OUTPUT) for i in range(1, 5)]
    (folder / "study.toml").write_text(
        "\n".join(["control = { sample_time = 1, horizon = 30 }", *tables])
    )


def run(folder: Path, pipe: Connection, cycles: int) -> list[list[float]]:
    keys = {"connection": pipe.recv(), "security": "none", "model": folder / "model.npz"}
    tags = live_table(dk.load_study(folder / "study.toml"), PREFIX)
    live = Live.model_validate(keys | tags | {"record_megabytes": MEGABYTES})
    clock, rows = SimulatedClock(), []
    source, beats = study_now(folder / "study.toml", clock, live), ticks(clock, 1, lambda: False)
    script = {3: "engage", 300: "break y1", 303: "mend", 500: "set u1.max 1", 700: "set u1.max 2"}
    print(f"{len(list(live.named_tags()))} tags")
    with (
        running(source, "control", clock, connection(live, source.home)) as loop,
        Feed("127.0.0.1:0") as feed,
    ):
        for block in range(1, BLOCKS + 1):
            added, steps, largest = np.empty(cycles), np.empty(cycles), 0
            for k, tick in zip(range(cycles), beats, strict=False):
                start = perf_counter()
                loop.cycle(tick)
                feed.publish(snapshot(loop, 1))
                steps[k] = loop.totals.step_seconds
                added[k] = perf_counter() - start - steps[k]
                pipe.send(script.get(k % 1000, ""))
                pipe.recv()
                if k % 100 == 0:
                    largest = max(
                        largest, sum(p.stat().st_size for p in source.home.glob("record/*"))
                    )
            own = psutil.Process().memory_info().rss / 2**20
            page = next(p for p in psutil.Process().children() if "page" in str(p.cmdline()))
            times = 1000 * np.array([np.median(steps), *np.quantile(added, [0.5, 0.99])])
            memory = [own, page.memory_info().rss / 2**20]
            rows.append([block * cycles, *times, *memory, largest / 1e6, loop.totals.engaged])
    return rows


def main() -> None:
    """An argument gives the cycles in each of the ten blocks."""
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    with TemporaryDirectory() as name:
        write_plant(folder := Path(name))
        ours, theirs = multiprocessing.Pipe()
        plc = multiprocessing.get_context("spawn").Process(
            target=serve_plc, args=(folder, theirs), daemon=True
        )
        plc.start()
        rows = run(folder, ours, int(sys.argv[1]) if sys.argv[1:] else CYCLES)
        ours.send(None)
    times = ["Step, ms", "Added, ms", "Its 99th percentile"]
    table(["Cycles", *times, "Memory, MiB", "The page's", "Record, MB", "Engaged"], rows)
    _, _, _, slowest, memory, _, record, _ = np.transpose(rows)
    print(f"\nUnder 20 ms added: {verdict(slowest.max() < 20)}")
    print(f"Flat memory: {verdict(memory[-1] - memory[0] < 5)}")
    print(f"The record is within {MEGABYTES} MB: {verdict(record.max() <= MEGABYTES)}")


if __name__ == "__main__":
    main()
