"""Running a plant, in open loop for data and in closed loop with a controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller, StepStatus
from dmpc_koopman.control.conventional.regulator import Regulator
from dmpc_koopman.control.economics.mpc import EconomicMPC
from dmpc_koopman.data.log import Log
from dmpc_koopman.problem.schedule import Schedule
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.simulation.conditions import Conditions
from dmpc_koopman.simulation.interrupts import uninterrupted
from dmpc_koopman.simulation.perfect import PerfectController
from dmpc_koopman.simulation.plant import Plant, Simulation
from dmpc_koopman.simulation.scenario import Scenario


@dataclass(frozen=True)
class Trajectory:
    """One closed-loop run. Columns follow the study's order of signals."""

    u_before: Array  # the input before the first step
    u: Array  # as applied
    disturbances: Array  # the measured ones
    stuck: NDArray[np.bool_]  # True where a fault set the input
    y: Array  # true outputs; one row more than u
    measured: Array  # NaN between the readings of a slow output
    statuses: list[StepStatus]
    seconds: Array  # what each controller step took
    paid: Mapping[str, float] | None = None  # by signal, where a finer log tells it better


def open_loop(
    plant: Plant, u: Array, inputs: Sequence[str], outputs: Sequence[str], t_step: float, seed: int
) -> Log:
    """The log of a test on the plant, with its sensor noise."""
    simulation = Simulation(plant, inputs, outputs, t_step, np.full(len(outputs), np.nan))
    y = np.empty((len(u), len(outputs)))
    for k, u_k in enumerate(u):
        y[k] = simulation.y
        with uninterrupted():
            simulation.advance(u_k)
    y += simulation.noise * np.random.default_rng(seed).standard_normal(y.shape)
    return Log(u=u, y=y, sample_time=t_step, inputs=inputs, outputs=outputs, name="the step test")


def closed_loop(
    controller: Controller | PerfectController | Regulator,
    plant: Plant,
    problem: Problem,
    scenario: Scenario,
    typical: Array,
    reading_intervals: Mapping[str, float] | None = None,
) -> Trajectory:
    """The controller is told which input was really applied, and of faults that are ``known``.

    Args:
        typical: The inputs before the first step, then the disturbances, unless the study says.
        reading_intervals: The seconds between the readings of slow outputs, unless the study
            says. By default they are those of the controller's model.
    """
    if reading_intervals is None and isinstance(controller, Controller):
        reading_intervals = controller.model.reading_intervals
    given = Conditions.of(plant, problem, scenario, typical, reading_intervals or {})
    step, du, dy = problem.control.sample_time, given.input_upsets, given.output_upsets
    simulation = Simulation(plant, problem.model_inputs, list(problem.outputs), step, given.y0)
    if not isinstance(controller, Regulator):
        _recall_disturbances(controller.mpc, problem, scenario)

    u, y = [given.u_before], [simulation.y + dy[0]]
    measured, statuses, seconds = [], [], []
    for k in range(scenario.steps):
        if not isinstance(controller, Regulator):
            _announce_faults(controller.mpc, scenario, k)
        measured.append(given.reading(k, y[k]))
        knows_all = isinstance(controller, PerfectController)
        seen = np.concatenate([simulation.state, du[k], dy[k]]) if knows_all else measured[k]
        with uninterrupted():
            start = perf_counter()
            wanted = controller.step(seen, u[-1], disturbances=given.disturbances[k])
            seconds.append(perf_counter() - start)
            u.append(given.applied(k, wanted))
            simulation.advance(given.acting(k, u[-1]))
        assert controller.status is not None
        statuses.append(controller.status)
        y.append(simulation.y + dy[k + 1])
    return Trajectory(
        u_before=u[0],
        u=np.array(u[1:]),
        disturbances=given.disturbances,
        stuck=np.isfinite(given.stuck_at),
        y=np.array(y),
        measured=np.array(measured),
        statuses=statuses,
        seconds=np.array(seconds),
    )


def _recall_disturbances(mpc: EconomicMPC, problem: Problem, scenario: Scenario) -> None:
    """A periodic forecast starts with what the scenario tells of the time before the run."""
    for name, spec in problem.disturbances.items():
        if spec.period and isinstance(real := scenario.disturbances.get(name), Schedule):
            step = problem.control.sample_time
            for time in step * np.arange(-np.ceil(spec.period / step), 0):
                if real.period or time >= real.times[0]:
                    mpc.preview.read(name, float(real.at(time)), float(time))


def _announce_faults(mpc: EconomicMPC, scenario: Scenario, k: int) -> None:
    known = [fault for fault in scenario.faults if fault.known]
    released = {fault.input: None for fault in known if fault.stop == k}
    pinned = {fault.input: fault.stuck_at for fault in known if fault.start == k}
    for name, value in (released | pinned).items():
        mpc.update(name, pinned=value)
