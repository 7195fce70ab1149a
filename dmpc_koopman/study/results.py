"""What a study found, and the files that hold it."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmpc_koopman import __version__
from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.scoring import Score
from dmpc_koopman.models.analysis import Analysis
from dmpc_koopman.models.model import Model
from dmpc_koopman.simulation.loop import Trajectory
from dmpc_koopman.simulation.scenario import PERFECT
from dmpc_koopman.study.schema import Study

VERSION = 1


@dataclass(frozen=True)
class Identified:
    model: Model
    analysis: Analysis
    score: Score
    horizon_score: Score
    seconds: float


@dataclass(frozen=True)
class Run:
    plant: str
    controller: str
    repeat: int
    trajectory: Trajectory
    costs: dict[str, float]
    steady_inputs: dict[str, float]

    @property
    def total(self) -> float:
        return sum(self.costs.values())

    @property
    def events(self) -> dict[str, int]:
        """How many steps met each kind of trouble."""
        statuses = self.trajectory.statuses
        return {
            "relaxed": sum(status.outcome == "relaxed" for status in statuses),
            "fallback": sum(status.outcome == "fallback" for status in statuses),
            "skipped": sum(bool(status.skipped) for status in statuses),
            "extrapolating": sum(bool(status.extrapolating) for status in statuses),
        }


@dataclass(frozen=True)
class Results:
    study: Study
    train: list[Log]
    test: list[Log]
    models: dict[str, Identified]
    runs: list[Run]

    @property
    def simulated(self) -> bool:
        return bool(self.study.data and self.study.data.step_tests)

    def on(self, plant: str) -> list[Run]:
        """The runs of the scenario as written on one plant, the baseline's first."""
        return [run for run in self.runs if run.plant == plant and run.repeat == 0]

    def totals(self, run: Run) -> Array:
        """The total cost in each repeat of this run."""
        same = (r for r in self.runs if (r.plant, r.controller) == (run.plant, run.controller))
        return np.array([repeat.total for repeat in same])

    def perfect(self, plant: str) -> Run | None:
        return next((run for run in self.on(plant) if run.controller == PERFECT), None)


def write_results(results: Results, folder: Path) -> None:
    for name, identified in results.models.items():
        identified.model.save(folder / "models" / f"{name}.npz")
    for run in results.runs:
        name = f"{run.controller} (repeat {run.repeat})" if run.repeat else run.controller
        path = folder / "trajectories" / run.plant / f"{name}.csv"
        path.parent.mkdir(parents=True, exist_ok=True)
        _table(results.study, run.trajectory).to_csv(path, index=False, float_format="%.10g")
    (folder / "results.json").write_text(json.dumps(summary(results), indent=2), encoding="utf-8")


def summary(results: Results) -> dict[str, Any]:
    """The content of ``results.json``."""
    closed_loop: dict[str, Any] = {}
    for run in (run for run in results.runs if run.repeat == 0):
        perfect = results.perfect(run.plant)
        milliseconds = 1000 * run.trajectory.seconds
        closed_loop.setdefault(run.plant, {})[run.controller] = {
            "total_cost": run.total,
            "cost_above_perfect": run.total - perfect.total if perfect else None,
            "total_cost_by_repeat": results.totals(run),
            "costs": run.costs,
            "steady_inputs": run.steady_inputs,
            "events": run.events,
            "step_ms": {"median": np.median(milliseconds), "max": milliseconds.max()},
        }
    models = {
        name: {
            "kind": m.model.kind,
            "latent_size": m.model.latent_size,
            "training_seconds": m.seconds,
            "analysis": asdict(m.analysis),
            "selection": m.model.info.get("selection"),
            "score": asdict(m.score),
            "horizon_score": asdict(m.horizon_score),
        }
        for name, m in results.models.items()
    }
    return plain(
        {
            "version": VERSION,
            "dmpc_koopman": __version__,
            "title": results.study.title,
            "currency": results.study.currency,
            "data": "simulated" if results.simulated else "logs",
            "scored_on": "test" if results.test else "train",
            "models": models,
            "closed_loop": closed_loop,
        }
    )


def plain(value: Any) -> Any:
    """Strict JSON values: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def _table(study: Study, run: Trajectory) -> pd.DataFrame:
    names = ["time", *study.inputs, *study.outputs, *(f"{y} measured" for y in study.outputs)]
    time = study.control.sample_time * np.arange(len(run.u))
    table = pd.DataFrame(np.column_stack([time, run.u, run.y[:-1], run.measured]), columns=names)
    return table.assign(status=[str(status) for status in run.statuses])
