"""A simulated battery, and two ways to control it. Steps are one hour, so kW and kWh agree."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dmpc_koopman as dk

STUDY = Path(__file__).with_name("study.toml")
CAPACITY, POWER, EFFICIENCY = 6.4, 5.0, 0.93  # kWh, kW at the terminals, and each way

# From the stored energy, the last hour's power, and this hour's load and solar power, a control
# gives the power that it asks for. That is positive to charge, and negative to discharge.
Control = Callable[[float, float, float, float], float]


class Run(NamedTuple):
    power: np.ndarray  # into the battery
    stored: np.ndarray  # at the start of each hour, and at the end
    grid: np.ndarray  # the import, which is negative for an export


def simulate(control: Control, home: np.ndarray) -> Run:
    """The battery starts empty, and does only what its power and its charge allow."""
    power, stored = [0.0], [0.0]
    for load, solar in home:
        asked = control(stored[-1], power[-1], load, solar)
        least = -min(POWER, stored[-1] * EFFICIENCY)
        most = min(POWER, (CAPACITY - stored[-1]) / EFFICIENCY)
        power.append(float(np.clip(asked, least, most)))
        gain = power[-1] * EFFICIENCY if power[-1] > 0 else power[-1] / EFFICIENCY
        stored.append(float(np.clip(stored[-1] + gain, 0, CAPACITY)))
    applied = np.array(power[1:])
    return Run(applied, np.array(stored), home[:, 0] - home[:, 1] + applied)


def self_consumption(stored: float, power: float, load: float, solar: float) -> float:
    """The usual rule: store any surplus, and cover any shortfall."""
    return solar - load


class MPC:
    """The controller of study.toml. It keeps each step's status and inputs."""

    def __init__(self) -> None:
        model = dk.build_model(
            A=[[1]],
            B=[[EFFICIENCY, -1 / EFFICIENCY]],
            C=[[1]],
            sample_time=3600,
            inputs=["charge", "discharge"],
            outputs=["stored"],
        )
        self.controller = dk.Controller(model, dk.load_study(STUDY))
        self.statuses: list[Any] = []
        self.inputs: list[np.ndarray] = []

    def __call__(self, stored: float, power: float, load: float, solar: float) -> float:
        applied = [max(power, 0), max(-power, 0)]
        u = self.controller.step([stored], applied, disturbances={"load": load, "solar": solar})
        self.statuses.append(self.controller.status)
        self.inputs.append(u)
        return float(u[0] - u[1])
