"""Time and peak memory for a simulated log of a million rows and 20 columns."""

import json
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
from scipy.signal import lfilter

import dmpc_koopman as dk

ROWS = 1_000_000
INPUTS, OUTPUTS = [f"u{i}" for i in range(9)], [f"y{i}" for i in range(10)]
SECONDS, MEGABYTES = 10, 1000
CASES = {"rounded": "timestamps, 3 decimals", "full": "seconds, 17 digits"}


def write(case: str, path: str) -> None:
    random = np.random.default_rng(0)
    u = np.repeat(random.uniform(0, 100, (ROWS // 50, len(INPUTS))), 50, axis=0)
    y = lfilter([0, 0.05], [1, -0.95], u @ random.random((len(INPUTS), len(OUTPUTS))), axis=0)
    values, times = np.column_stack([u, random.normal(y, 0.1)]), np.arange(ROWS)
    if case == "rounded":
        values, times = values.round(3), np.datetime64("2024-01-01", "s") + times
    pyarrow.csv.write_csv(pa.table([times, *values.T], ["time", *INPUTS, *OUTPUTS]), path)


def measure(task: str, path: str) -> None:
    """Print CPU seconds, wall seconds and the peak memory of this process, imports included."""
    wall, cpu = time.perf_counter(), time.process_time()
    log = dk.read_log(path, INPUTS, OUTPUTS)
    if len(log) != ROWS:
        sys.exit(f"read {len(log)} rows of {ROWS}")
    if task == "identify":
        dk.identify(log, "n4sid")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e6
    print(json.dumps([time.process_time() - cpu, time.perf_counter() - wall, peak]))


def apart(function: str, *arguments: str) -> str:
    """Call a function of this module in a fresh process, so that its peak memory is its own."""
    code = f"from benchmarks.big_logs import {function}; {function}(*{arguments!r})"
    return subprocess.check_output([sys.executable, "-c", code], text=True)


def main() -> None:
    from benchmarks.common import table, verdict  # kept out of the measured processes

    def rows(path: Path) -> Iterator[tuple[object, ...]]:
        for case, label in CASES.items():
            apart("write", case, str(path))
            size = round(path.stat().st_size / 1e6)
            cpu, wall, peak = json.loads(apart("measure", "read", str(path)))
            yield "read", label, size, cpu, wall, peak, verdict(cpu < SECONDS and peak < MEGABYTES)
        figures = json.loads(apart("measure", "identify", str(path)).splitlines()[-1])
        yield "read and N4SID", label, size, *figures, ""

    header = ["Task", "CSV", "File, MB", "CPU, s", "Wall, s", "Peak, MB", "10 CPU s and 1 GB"]
    with tempfile.TemporaryDirectory() as folder:
        table(header, rows(Path(folder) / "big.csv"))


if __name__ == "__main__":
    main()
