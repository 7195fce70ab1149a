"""Time and memory of the demo, from nothing, with its worker processes counted."""

import json
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter, sleep

import psutil

from benchmarks.common import table, verdict


def memory(process: psutil.Process) -> float:
    """Gigabytes in use, with each shared page counted once."""
    with suppress(psutil.Error):
        family = [process, *process.children(recursive=True)]
        return sum(member.memory_full_info().pss for member in family) / 1e9
    return 0.0


def main() -> None:
    with TemporaryDirectory() as scratch:
        folder, start, peak = sys.argv[1] if len(sys.argv) > 1 else scratch, perf_counter(), 0.0
        demo = subprocess.Popen([sys.executable, "-m", "dmpc_koopman", "demo", "--out", folder])
        while demo.poll() is None:
            peak = max(peak, memory(psutil.Process(demo.pid)))
            sleep(0.5)
        seconds = perf_counter() - start
        models = json.loads(Path(folder, "results.json").read_text())["models"]
    slowest = max(model["training_seconds"] for model in models.values())
    limits = {
        "Seconds": (seconds, 300),
        "Peak memory, GB": (peak, 2),
        "Slowest model, s": (slowest, 60),
    }
    table(
        ["Demo", "Measured", "Limit", ""],
        ([k, *v, verdict(v[0] < v[1])] for k, v in limits.items()),
    )


if __name__ == "__main__":
    main()
