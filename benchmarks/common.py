"""What the benchmarks share."""

import os
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import dmpc_koopman as dk
from dmpc_koopman.live.clock import Clock
from dmpc_koopman.problem.terms.base import Limit
from dmpc_koopman.problem.terms.limits import SoftLimits
from dmpc_koopman.simulation.ledger import ledger, steady_inputs
from dmpc_koopman.simulation.loop import closed_loop
from dmpc_koopman.simulation.plant import Plant
from dmpc_koopman.study.run.results import Run
from dmpc_koopman.study.run.sources import study_logs

SEEDS = (0, 1, 2)
ROOT = Path(__file__).parents[1]
STUDIES = Path(dk.__file__).parent / "studies"


class SimulatedClock(Clock):
    """Time passes only in its sleep."""

    def __init__(self) -> None:
        self.speed, self._now = 1.0, 0.0

    def monotonic(self) -> float:
        return self._now

    def wall(self) -> float:
        return 1_750_000_000 + self._now

    def sleep(self, seconds: float) -> None:
        self._now += seconds


def data_folder() -> Path:
    """The public logs. Without them the benchmark says so and ends."""
    if "DMPC_KOOPMAN_DATA" not in os.environ:
        print("Skipped: set DMPC_KOOPMAN_DATA to the folder of public plant logs.")
        sys.exit(0)
    return Path(os.environ["DMPC_KOOPMAN_DATA"])


def laboratory_study() -> dk.Study:
    """The example study, on the measured runs in the data folder."""
    study, folder = dk.load_study(ROOT / "examples/pasteuriser/study.toml"), data_folder()
    train, test = ((folder / f"pasteuriser/run{number}.csv",) for number in (2, 1))
    return changed(study, "data", train=train, test=test)


def paper_sized_model(study: dk.Study) -> dk.Model:
    """A linear network of 26 states with a full A, which is the hardest case for a solver."""
    options = {"encoder_sizes": (32, 32), "batch_size": 32, "learning_rate": 0.015, "ridge": 0.003}
    logs = study_logs(study)[0]
    return dk.identify(logs, "koopman-linear", preset="paper", stable=True, steps=1000, **options)


def changed(study: Any, table: str, **values: Any) -> Any:
    """The study with other values in one table, such as ``"data.step_tests"``."""
    if not table:
        return study.model_copy(update=values)
    outer, _, inner = table.partition(".")
    return study.model_copy(update={outer: changed(getattr(study, outer), inner, **values)})


def loop(controller: Any, plant: Plant, study: dk.Study, model: dk.Model) -> Run:
    """The study's scenario, starting from the mean input of the model's training data."""
    run = closed_loop(controller, plant, study, study.scenario, model.input_scaler.mean)
    return Run("", "", 0, run, ledger(study, run), steady_inputs(study, run))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def soft_limits(study: dk.Study, name: str) -> list[Limit]:
    """Of a signal without schedules."""
    term = SoftLimits(name, study.signals[name])
    return list(term.limits(term.quantities()))
