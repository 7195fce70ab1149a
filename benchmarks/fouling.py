"""A simulated week in which the pasteuriser loses 30 % of its heat transfer, and one without.

The live controller runs against the simulated PLC. Every two hours or so, operators ask for another
feed flow, and move the hot water pump's upper limit. After the fouled week, the model is refitted
on the last day. Both models then control the fouled plant, beside a perfect model of it: through
another such day, and through the demo's cold start and pump fault.
"""

import logging
import re
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import dmpc_koopman as dk
from benchmarks.common import STUDIES, SimulatedClock, changed, loop, table, verdict
from dmpc_koopman.live.adaptation.refit import refit
from dmpc_koopman.live.clock import ticks
from dmpc_koopman.live.rehearsal.plc import live_table
from dmpc_koopman.live.rehearsal.setup import plc_of
from dmpc_koopman.live.service import running, study_now
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.simulation.builtin import built_in
from dmpc_koopman.simulation.pasteuriser import CALIBRATED, pasteuriser
from dmpc_koopman.simulation.perfect import PerfectController
from dmpc_koopman.simulation.plant import Plant, Simulation
from dmpc_koopman.study.file.live_schema import Live

STEP, HOUR, HOURS, LOSS = 30, 120, 168, 0.3
FEED, PUMP = (5.8, 7.4), (4, 11.5)


def study_text() -> str:
    """The demo's study with steps of 30 s, and the same costs for each hour."""
    text = (STUDIES / "pasteuriser.toml").read_text(encoding="utf-8")
    text = re.sub(r"\b(cost|price) = ([\d.]+)", lambda m: f"{m[1]} = {3 * float(m[2])}", text)
    text = text.replace("move_cost = 4.56", "move_cost = 1.52").replace("3600", "10800")
    text = text.replace("sample_time = 10\nhorizon = 60", f"sample_time = {STEP}\nhorizon = 20")
    return text.replace("1440", "480").replace("start = 720, stop = 780", "start = 240, stop = 260")


def fouled(loss: float) -> Plant:
    conductances = {
        name: (1 - loss) * getattr(CALIBRATED, name)
        for name in ("heating_conductance", "recovery_conductance")
    }
    model = pasteuriser(parameters=replace(CALIBRATED, **conductances))
    return replace(built_in("pasteuriser", {}), model=model)


def week(folder: Path, model: dk.Model, loss: float, seed: int) -> tuple[LiveStudy, list[object]]:
    study, clock = dk.load_study(folder / "study.toml"), SimulatedClock()
    keys = {"connection": "python", "driver": "unused", "model": folder / "model.npz"}
    live = Live.model_validate(keys | live_table(study) | {"folder": folder / f"{loss}"})
    source, plc = study_now(folder / "study.toml", clock, live), plc_of(study, model)
    random, beats = np.random.default_rng(seed), ticks(clock, STEP, lambda: False)
    first_alarm, worst = None, 0.0
    with running(source, "control", clock, plc) as controller:
        for hour in range(HOURS):
            state = plc.simulation.state
            plant = replace(fouled(loss * hour / (HOURS - 1)), initial_state=lambda _, x=state: x)
            plc.simulation = Simulation(plant, plant.inputs, plant.outputs, STEP, np.zeros(3))
            for k, tick in zip(range(HOUR), beats, strict=False):
                if random.random() < 1 / (2 * HOUR):
                    plc.tags["u1.max"] = plc.tags["u1.min"] = random.uniform(*FEED)
                if random.random() < 1 / (2 * HOUR):
                    plc.tags["u2.max"] = random.uniform(*PUMP)
                plc.tags["request"] = bool(hour or k > 1)
                controller.cycle(tick)
                plc.scan()
            worst = np.fmax.reduce([worst, *controller.running.drift.ratios])
            if first_alarm is None and controller.running.drift.alarms():
                first_alarm = hour + 1
    share = 100 * controller.totals.engaged / controller.totals.cycles
    return source, [
        100 * loss,
        share,
        worst,
        first_alarm or "none",
        verdict(bool(first_alarm) == bool(loss)),
    ]


def next_day(study: dk.Study, seed: int) -> dk.Study:
    """Other changes by the operators, which every controller now sees coming."""
    random, times = np.random.default_rng([seed, 1]), 7200.0 * np.arange(12)
    feed, pump = (
        dk.Schedule(times=times.tolist(), values=random.uniform(*span, len(times)).tolist())
        for span in (FEED, PUMP)
    )
    inputs = study.inputs | {
        "u1": changed(study.inputs["u1"], "", min=feed, max=feed),
        "u2": changed(study.inputs["u2"], "", max=pump),
    }
    start = {"T1": 73, "T2": 92, "T3": 73.3}
    day = changed(study, "scenario", steps=24 * HOUR, faults=(), initial_outputs=start)
    return changed(day, "", inputs=inputs)


def costs(study: dk.Study, old: dk.Model, new: dk.Model) -> list[float]:
    plant = fouled(LOSS)
    controllers = (PerfectController(plant, study), *(dk.Controller(m, study) for m in (old, new)))
    perfect, before, after = (loop(each, plant, study, old).total for each in controllers)
    return [perfect, before, after, 100 * (before - after) / (before - perfect)]


def main() -> None:
    """An argument gives another seed."""
    logging.getLogger("dmpc_koopman").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    seed = int(sys.argv[1]) if sys.argv[1:] else 0
    with TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("study.toml").write_text(study_text(), encoding="utf-8")
        study = changed(dk.load_study(folder / "study.toml"), "data.step_tests", seed=seed)
        old = study.model("auto")
        old.save(folder / "model.npz")
        (_, clean), (source, dirty) = (week(folder, old, loss, seed) for loss in (0, LOSS))
        table(
            ["Loss, %", "In control, %", "Largest error ratio", "First alarm, h", ""],
            [clean, dirty],
        )
        found = refit(source, old, None, 24 * 3600, False)
    print(f"\nThe refit says: {'; '.join(found.objections) or 'switch'}")
    print("Its gains:", found.model.info.get("adjusted_gains"))
    scenarios = {"The next day": next_day(study, seed), "Cold start and fault": study}
    table(
        ["Cost", "Perfect model", "Old model", "Refitted", "Excess removed, % (target 50)"],
        ([name, *costs(each, old, found.model)] for name, each in scenarios.items()),
    )


if __name__ == "__main__":
    main()
