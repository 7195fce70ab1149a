"""How long identification takes: N4SID beside SIPPY, and ``auto`` beside a released commit.

Everything runs on one core. The earlier commit comes from this repository's history.
"""

import os
import pickle
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path
from tempfile import TemporaryDirectory
from timeit import repeat

from sippy_unipi import system_identification
from threadpoolctl import threadpool_limits

import dmpc_koopman as dk
from benchmarks.accuracy import Case, cases
from benchmarks.common import ROOT, table, verdict

RELEASE = "d096569"
ORDER = 3

_TIMED = """
import pickle, sys, time, torch, dmpc_koopman as dk
u, y, logged, step = pickle.load(sys.stdin.buffer)
start = time.perf_counter()
dk.identify(dk.Log(u=u, y=y, sample_time=logged), sample_time=step, progress=False, workers=1)
print(time.perf_counter() - start)
"""


def beside_sippy(log: dk.Log) -> None:
    def ours() -> None:
        dk.identify(log, "n4sid", order=ORDER, grade=False, progress=False)

    def sippy() -> None:
        system_identification(log.y.T, log.u.T, "N4SID", "MeanVal", SS_fixed_order=ORDER)

    with threadpool_limits(1):
        own, theirs = (min(repeat(method, number=1, repeat=5)) for method in (ours, sippy))
    print(
        f"N4SID of order {ORDER} on {len(log)} samples, without grading: {own:.2f} s against "
        f"SIPPY's {theirs:.2f} s, ratio {own / theirs:.2f}; target 2: {verdict(own <= 2 * theirs)}"
    )


def seconds_of_auto(source: Path, case: Case) -> float:
    data = pickle.dumps((case.train.u, case.train.y, case.train.sample_time, case.sample_time))
    command, one_core = [sys.executable, "-Wignore", "-c", _TIMED], {"OMP_NUM_THREADS": "1"}
    return float(
        subprocess.check_output(command, input=data, cwd=source, env=os.environ | one_core)
    )


def beside_release() -> None:
    with TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "dmpc_koopman"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        times = {
            case.name: [seconds_of_auto(source, case) for source in (Path(folder), ROOT)]
            for case in cases()
        }
    times["All"] = [sum(column) for column in zip(*times.values(), strict=True)]
    table(
        ["Data", f"auto at {RELEASE}, s", "auto now, s", "Ratio", "Target ≤ 0.5"],
        (
            [name, old, new, new / old, verdict(new <= old / 2)]
            for name, (old, new) in times.items()
        ),
    )


if __name__ == "__main__":
    beside_sippy(next(cases()).train)
    beside_release()
