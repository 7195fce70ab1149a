"""What a study found, and the files that hold it."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_koopman import __version__
from dmpc_koopman._common import Array, plain
from dmpc_koopman._csv import write_csv
from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.scoring import Score
from dmpc_koopman.models.analysis import Analysis
from dmpc_koopman.models.evidence import Finding
from dmpc_koopman.models.model import Model
from dmpc_koopman.simulation.ledger import energy, signal_values
from dmpc_koopman.simulation.loop import Trajectory
from dmpc_koopman.simulation.scenario import PERFECT, Scenario
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.verdict.effects import Effects
from dmpc_koopman.study.verdict.findings import distinct
from dmpc_koopman.study.verdict.untested import findings_of

VERSION = 1


@dataclass(frozen=True)
class Identified:
    model: Model
    analysis: Analysis
    effects: Effects
    score: Score
    horizon_score: Score
    reused: bool  # from an earlier run or a file

    @property
    def findings(self) -> Sequence[Finding]:
        return findings_of(self.model)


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
            "unconverged": sum(status.outcome == "unconverged" for status in statuses),
            "fallback": sum(status.outcome == "fallback" for status in statuses),
            "skipped": sum(bool(status.skipped) for status in statuses),
            "extrapolating": sum(bool(status.extrapolating) for status in statuses),
            "confined": sum(bool(status.confined) for status in statuses),
        }


@dataclass(frozen=True)
class Results:
    """Attributes:
    study: With its schedules lined up, and a replayed period as its scenario.
    runs: Every controller on each of the scenario's plants.
    baselines: With the settings that tuning gave them.
    plausible, trials: The plausible plants and the runs on them, if the first plant is a model.
    """

    study: Study
    train: list[Log]
    test: list[Log]
    models: dict[str, Identified]
    runs: list[Run]
    baselines: dict[str, Baseline] = field(default_factory=dict)
    plausible: dict[str, Model] = field(default_factory=dict)
    trials: list[Run] = field(default_factory=list)
    replayed: Log | None = None

    @property
    def scenario(self) -> Scenario:
        assert self.study.scenario is not None
        return self.study.scenario

    @property
    def reference(self) -> Model:
        return self.models[self.study.reference].model

    @property
    def scales(self) -> dict[str, float]:
        """Each signal's standard deviation in training."""
        model = self.reference
        scales = np.append(model.input_scaler.scale, model.output_scaler.scale).tolist()
        names = [*model.inputs, *model.outputs]
        return self.study.with_derived_sizes(dict(zip(names, scales, strict=True)))

    def model_behind(self, controller: str) -> str:
        """An MPC's model. A baseline was tuned on models, for which the reference stands."""
        return controller if controller in self.models else self.study.reference

    @property
    def simulated(self) -> bool:
        return bool(self.study.data and self.study.data.step_tests)

    @property
    def findings(self) -> list[str]:
        return distinct({name: m.findings for name, m in self.models.items()})

    def on(self, plant: str) -> list[Run]:
        """The runs of the scenario as written on one plant, the baseline's first."""
        return [run for run in self.runs if run.plant == plant and run.repeat == 0]

    def totals(self, run: Run) -> Array:
        """The total cost in each repeat of this run."""
        same = (r for r in self.runs if (r.plant, r.controller) == (run.plant, run.controller))
        return np.array([repeat.total for repeat in same])

    def perfect(self, plant: str) -> Run | None:
        return next((run for run in self.on(plant) if run.controller == PERFECT), None)


def write_models_and_runs(results: Results, folder: Path) -> None:
    for name, identified in results.models.items():
        identified.model.save(folder / "models" / f"{name}.npz")
    for run in results.runs:
        name = f"{run.controller} (repeat {run.repeat})" if run.repeat else run.controller
        _write_run(
            results.study, run.trajectory, folder / "trajectories" / run.plant / f"{name}.csv"
        )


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
            "kilowatt_hours": energy(results.study, run.trajectory),
            "steady_inputs": run.steady_inputs,
            "events": run.events,
            "step_ms": {"median": np.median(milliseconds), "max": milliseconds.max()},
        }
    models = {
        name: {
            "kind": m.model.kind,
            "latent_size": m.model.latent_size,
            "training_seconds": m.model.info.get("seconds"),
            "reused": m.reused,
            "analysis": asdict(m.analysis),
            "selection": m.model.info.get("selection"),
            "score": asdict(m.score),
            "horizon_score": asdict(m.horizon_score),
            **m.effects.summary(),
            "findings": [finding._asdict() for finding in m.findings],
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
            "findings": results.findings,
            "baselines": {
                name: json.loads(baseline.model_dump_json(exclude_none=True, exclude_unset=True))
                for name, baseline in results.baselines.items()
            },
            "closed_loop": closed_loop,
        }
    )


def _write_run(study: Study, run: Trajectory, path: Path) -> None:
    header = [
        "time",
        *study.named,
        *(f"{y} measured" for y in study.outputs),
        *study.derived,
        "status",
    ]
    time = study.control.sample_time * np.arange(len(run.u))
    derived = [signal_values(study, run)[name] for name in study.derived]
    numbers = np.column_stack([time, run.u, run.disturbances, run.y[:-1], run.measured, *derived])
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", encoding="utf-8", newline="") as file:
        write_csv(
            file, header, ([*row, str(s)] for row, s in zip(numbers, run.statuses, strict=True))
        )
