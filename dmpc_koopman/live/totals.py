"""What has added up since the start."""

from dataclasses import dataclass

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.control.signals import Signal
from dmpc_koopman.live.record import Row
from dmpc_koopman.simulation.ledger import step_cost


@dataclass
class Totals:
    """Costs are the study's prices and penalties on the readings, whoever is in control."""

    cycles: int = 0
    engaged: int = 0
    missed: int = 0
    late: int = 0
    trips: int = 0
    cost: float = 0.0
    latest_cost: float = 0.0
    cycle_seconds: float = 0.0  # of the latest cycle
    step_seconds: float = 0.0  # the controller's part of them

    def add(self, row: Row, controller: Controller, time: float) -> None:
        specs, step = controller.mpc.preview.specs, controller.model.sample_time
        self.latest_cost = sum(
            step_cost(spec, value, time, step)
            for name, value in row.sample.read.items()
            if isinstance(spec := specs[name], Signal)
        )
        self.cycles, self.engaged = self.cycles + 1, self.engaged + row.engaged
        self.cost += self.latest_cost

    def timed(self, cycle: float, step: float) -> None:
        self.cycle_seconds, self.step_seconds = cycle, step
