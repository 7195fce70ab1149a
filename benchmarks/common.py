"""What the benchmarks share."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

import dmpc_koopman as dk

ROOT = Path(__file__).parents[1]
STUDIES = Path(dk.__file__).parent / "studies"


def data_folder() -> Path:
    """The public logs. Without them the benchmark says so and ends."""
    if "DMPC_KOOPMAN_DATA" not in os.environ:
        print("Skipped: set DMPC_KOOPMAN_DATA to the folder of public plant logs.")
        sys.exit(0)
    return Path(os.environ["DMPC_KOOPMAN_DATA"])


def laboratory_study() -> dk.Study:
    """The example study, on the measured runs in the data folder."""
    study, folder = dk.load_study(ROOT / "examples/pasteuriser/study.toml"), data_folder()
    logs = {"train": (folder / "pasteuriser/run2.csv",), "test": (folder / "pasteuriser/run1.csv",)}
    return study.model_copy(update={"data": study.data.model_copy(update=logs)})


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"
