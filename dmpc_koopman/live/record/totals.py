"""What has added up since the start."""

from dataclasses import dataclass

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.record.files import Row
from dmpc_koopman.problem.signals import Signal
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
    latest_cost: float | None = None  # unknown while a reading is missing
    cycle_seconds: float = 0.0  # of the latest cycle
    step_seconds: float = 0.0  # the controller's part of them

    def add(self, row: Row, controller: Controller, time: float) -> None:
        specs, step = controller.mpc.preview.specs, controller.model.sample_time
        signals = {name: spec for name, spec in specs.items() if isinstance(spec, Signal)}
        read = [name for name in signals if name in row.sample.read]
        cost = sum(step_cost(signals[name], row.sample.read[name], time, step) for name in read)
        self.cycles, self.engaged = self.cycles + 1, self.engaged + row.engaged
        self.cost, self.latest_cost = self.cost + cost, cost if len(read) == len(signals) else None

    def timed(self, cycle: float, step: float) -> None:
        self.cycle_seconds, self.step_seconds = cycle, step
