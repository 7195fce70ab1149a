"""Running a plant, in open loop for data and in closed loop with a controller."""

from collections.abc import Sequence
from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller, StepStatus
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.data.log import Log
from dmpc_koopman.simulation.perfect import PerfectController
from dmpc_koopman.simulation.plant import Plant, Simulation
from dmpc_koopman.simulation.scenario import Scenario


@dataclass(frozen=True)
class Trajectory:
    """One closed-loop run. Columns follow the study's order of signals."""

    u_before: Array  # the input before the first step
    u: Array  # as applied
    stuck: NDArray[np.bool_]  # True where a fault set the input
    y: Array  # true outputs; one row more than u
    measured: Array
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
        simulation.advance(u_k)
    y += simulation.noise * np.random.default_rng(seed).standard_normal(y.shape)
    return Log(u=u, y=y, sample_time=t_step, inputs=inputs, outputs=outputs, name="step test")


def closed_loop(
    controller: Controller | PerfectController,
    plant: Plant,
    problem: Problem,
    scenario: Scenario,
    u_before: Array,
) -> Trajectory:
    """The controller is told which input was really applied, but not of a fault."""
    inputs, outputs, steps = list(problem.inputs), list(problem.outputs), scenario.steps
    y0 = np.array([scenario.initial_outputs.get(name, np.nan) for name in outputs])
    simulation = Simulation(plant, inputs, outputs, problem.control.sample_time, y0)
    random = np.random.default_rng([scenario.seed, 1])  # apart from the step tests' noise
    noise = simulation.noise * random.standard_normal((steps, len(outputs)))
    stuck_at = scenario.stuck(inputs)
    stuck = np.isfinite(stuck_at)

    u, y, statuses, seconds = [u_before], [simulation.y], [], []
    for k in range(steps):
        seen = simulation.state if isinstance(controller, PerfectController) else y[k] + noise[k]
        start = perf_counter()
        wanted = controller.step(seen, u[-1])
        seconds.append(perf_counter() - start)
        assert controller.status is not None
        statuses.append(controller.status)
        u.append(np.where(stuck[k], stuck_at[k], wanted))
        simulation.advance(u[-1])
        y.append(simulation.y)
    true = np.array(y)
    return Trajectory(
        u_before, np.array(u[1:]), stuck, true, true[:-1] + noise, statuses, np.array(seconds)
    )
