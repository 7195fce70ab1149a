"""Running a plant, in open loop for data and in closed loop with a controller."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller, StepStatus
from dmpc_koopman.control.estimation.readings import reading_periods
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.control.schedule import at
from dmpc_koopman.data.log import Log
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
    controller: Controller | PerfectController,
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
    inputs, outputs = list(problem.inputs), list(problem.outputs)
    usual = dict(zip(problem.model_inputs, typical, strict=True))
    y0 = np.array([scenario.initial_outputs.get(name, np.nan) for name in outputs])
    simulation = Simulation(plant, problem.model_inputs, outputs, problem.control.sample_time, y0)
    deviation = [scenario.noise.get(*pair) for pair in zip(outputs, simulation.noise, strict=True)]
    random = np.random.default_rng([scenario.seed, 1])  # apart from the step tests' noise
    stuck_at, w = scenario.stuck(inputs), _disturbances(problem, scenario, usual)
    du, dy = scenario.added(problem.model_inputs), scenario.added(outputs)
    if reading_intervals is None and isinstance(controller, Controller):
        reading_intervals = controller.model.reading_intervals
    periods = reading_periods(outputs, reading_intervals or {}, problem)

    u = [np.array([scenario.initial_inputs.get(name, usual[name]) for name in inputs])]
    y, measured, statuses, seconds = [simulation.y + dy[0]], [], [], []
    for k in range(scenario.steps):
        _announce_faults(controller, scenario, k)
        sensed = scenario.reading(k, outputs, random.normal(y[k], deviation))
        measured.append(np.where(k % periods < 1, sensed, np.nan))
        knows_all = isinstance(controller, PerfectController)
        seen = np.concatenate([simulation.state, du[k], dy[k]]) if knows_all else measured[k]
        with uninterrupted():
            start = perf_counter()
            wanted = controller.step(seen, u[-1], disturbances=w[k])
            seconds.append(perf_counter() - start)
            u.append(np.where(np.isnan(stuck_at[k]), wanted, stuck_at[k]))
            simulation.advance(np.append(u[-1], w[k]) + du[k])
        assert controller.status is not None
        statuses.append(controller.status)
        y.append(simulation.y + dy[k + 1])
    return Trajectory(
        u_before=u[0],
        u=np.array(u[1:]),
        disturbances=w,
        stuck=np.isfinite(stuck_at),
        y=np.array(y),
        measured=np.array(measured),
        statuses=statuses,
        seconds=np.array(seconds),
    )


def _disturbances(problem: Problem, scenario: Scenario, usual: dict[str, float]) -> Array:
    """As the scenario says, or else as forecast, or else at their usual values."""
    times = problem.control.sample_time * np.arange(scenario.steps)
    values = np.empty((len(times), len(problem.disturbances)))
    for i, (name, spec) in enumerate(problem.disturbances.items()):
        expected = usual[name] if spec.forecast is None else spec.forecast
        values[:, i] = at(scenario.disturbances.get(name, expected), times)
    return values


def _announce_faults(
    controller: Controller | PerfectController, scenario: Scenario, k: int
) -> None:
    known = [fault for fault in scenario.faults if fault.known]
    pins = {f.input: None for f in known if f.stop == k} | {
        f.input: f.stuck_at for f in known if f.start == k
    }
    for name, value in pins.items():
        controller.mpc.update(name, pinned=value)
