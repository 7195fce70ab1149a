"""A study's plant, its local control and a model, set up for a rehearsal."""

import time
from collections.abc import Callable
from pathlib import Path
from threading import Thread

import numpy as np

from dmpc_koopman.control.conventional.schema import Baseline
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.live.clock import Clock, ticks
from dmpc_koopman.live.connections.link import Mode
from dmpc_koopman.live.extras import needing
from dmpc_koopman.live.rehearsal.plc import WATCHDOG, Plc, live_table
from dmpc_koopman.live.service import serve, study_now
from dmpc_koopman.models.model import Model, load_model
from dmpc_koopman.simulation.batch import BatchPlant
from dmpc_koopman.simulation.conditions import Conditions
from dmpc_koopman.simulation.perfect import has_exact_model
from dmpc_koopman.simulation.plant import Plant, Simulation
from dmpc_koopman.simulation.scenario import Scenario
from dmpc_koopman.study.file.live_schema import Live
from dmpc_koopman.study.file.loading import Study, load_study
from dmpc_koopman.study.run.cache import cache_path, cached
from dmpc_koopman.study.run.sources import study_logs, study_model
from dmpc_koopman.study.run.tuning import tuned

_TUNING_STEPS = 200
_START = 10.0  # seconds that a controller may need before its first cycle


class Rehearsal:
    """Whatever the study's own ``[live]`` table names, this connects only to its own PLC."""

    def __init__(self, path: Path, home: Path, report: Report) -> None:
        with needing("opcua"):
            from dmpc_koopman.live.rehearsal.server import PREFIX, PlcServer
        study = load_study(path)
        model = _model(study, home, report)
        model.save(home / "model.npz")
        report("Tuning the local control", 0)
        self.plc = plc_of(study, model)
        self.server, self._path = PlcServer(self.plc), path
        self._patience = _START
        own = (
            study.live.model_dump(include={"coast", "failures", "drift", "timezone"})
            if study.live
            else {}
        )
        where = {"connection": self.server.url, "security": "none", "folder": home}
        self._live = own | where | live_table(study, PREFIX) | {"model": home / "model.npz"}

    def command(self, line: str, mode: Mode) -> None:
        """Do what is typed, or raise a ``ValueError`` that says why it would have no effect.

        The controller reads the switch once a cycle, so it is kept off for that long.
        """
        tags = self.plc.tags
        if line == "engage":
            if mode != "control":
                raise ValueError(f"the mode {mode} never engages; rehearse with --mode control")
            if not self.server.listening:
                raise ValueError("the PLC is off the network; type mend first")
            if tags["request"]:
                remedy = "" if tags["active"] else "; type release, and then engage"
                raise ValueError(f"the switch is on already{remedy}")
            self._await_a_cycle()
        self.server.command(line)

    def _await_a_cycle(self) -> None:
        """Two more beats mean that one whole cycle has run. A controller may also never beat."""
        first, deadline = self.plc.tags["heartbeat"], time.monotonic() + self._patience
        while 0 <= self.plc.tags["heartbeat"] - first < 2 and time.monotonic() < deadline:
            time.sleep(0.02)

    def run(self, mode: Mode, speed: float, page: str, stopped: Callable[[], bool]) -> None:
        clock = Clock(speed)
        self._patience += WATCHDOG * self.plc.study.control.sample_time / speed
        source = study_now(self._path, clock, Live.model_validate(self._live | {"page": page}))
        self.plc.study = source.study

        def scan() -> None:
            for _ in ticks(clock, source.study.control.sample_time, stopped):
                self.server.scan()

        Thread(target=scan, name="scan", daemon=True).start()
        try:
            serve(source, mode, clock, stopped)
        finally:
            self.server.close()


def plc_of(study: Study, model: Model) -> Plc:
    """The scenario's first plant, or else the model, under the first baseline or fixed inputs."""
    model = model.resample(study.control.sample_time)
    given = study.scenario
    own = given is not None and given.plants[0] not in study.models
    plant = study.plant(given.plants[0]) if given and own else Plant.learned(model)
    kept = ("initial_outputs", "initial_inputs", "disturbances", "noise")
    scenario = Scenario.model_validate(
        {"controllers": ["local"], "plants": ["plant"], "steps": _TUNING_STEPS}
        | {key: getattr(given, key) for key in kept if given}
    )
    usual = dict(zip(model.inputs, model.input_scaler.mean, strict=True))
    typical = np.array([usual[name] for name in study.model_inputs])
    conditions = Conditions.of(plant, study, scenario, typical, {})
    exact = own and has_exact_model(plant)
    batch = BatchPlant.of(
        plant if exact else Plant.learned(model), None if exact else model, study, conditions
    )
    local = tuned(next(iter(study.baselines.values()), Baseline()), study, model, [batch])
    step, outputs = study.control.sample_time, list(study.outputs)
    simulation = Simulation(plant, study.model_inputs, outputs, step, conditions.y0)
    simulation.noise = np.array(
        [scenario.noise.get(*p) for p in zip(outputs, simulation.noise, strict=True)]
    )
    plc = Plc(study, simulation, local, np.append(conditions.u_before, conditions.disturbances[0]))
    plc.disturbances |= scenario.disturbances
    return plc


def _model(study: Study, home: Path, report: Report) -> Model:
    """That of ``[live]``, or else of the scenario's last controller, or else the last."""
    if study.live and study.live.model and study.live.model.exists():
        return load_model(study.live.model)
    controllers = study.scenario.controllers if study.scenario else ()
    if not (names := [name for name in (*study.models, *controllers) if name in study.models]):
        raise ValueError("the study has no model; name a file as live.model, or add [models.auto]")
    if study.models[names[-1]].file:
        return study_model(study, names[-1], [], False)
    train = study_logs(study)[0]
    path = cache_path(home / ".cache", study, names[-1], 0, train)
    if (model := cached(path)) is None:
        model = study_model(study, names[-1], train, report)
        model.save(path)
    return model
