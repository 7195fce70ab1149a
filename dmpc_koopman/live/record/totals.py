"""What has added up since the start."""

from dataclasses import dataclass

import numpy as np

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.record.files import Row
from dmpc_koopman.live.signals.measurements import Sample
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.problem.terms import charges
from dmpc_koopman.problem.terms.period_term import PeriodTerm


@dataclass
class Totals:
    """Costs are the study's terms on the readings, whoever is in control."""

    cycles: int = 0
    engaged: int = 0
    missed: int = 0
    late: int = 0
    trips: int = 0
    cost: float = 0.0
    latest_cost: float | None = None  # without a rise of a peak; unknown while a reading is missing
    cycle_seconds: float = 0.0  # of the latest cycle
    step_seconds: float = 0.0  # the controller's part of them

    def add(self, row: Row, last: Row | None, controller: Controller, source: LiveStudy) -> None:
        self.cycles, self.engaged = self.cycles + 1, self.engaged + row.engaged
        self.cost += controller.mpc.accounts.take_charges()
        if last:
            cost, is_whole = _step_cost(last.sample, row.sample, controller, source)
            self.cost, self.latest_cost = self.cost + cost, cost if is_whole else None

    def timed(self, cycle: float, step: float) -> None:
        self.cycle_seconds, self.step_seconds = cycle, step


def _step_cost(
    begin: Sample, end: Sample, controller: Controller, source: LiveStudy
) -> tuple[float, bool]:
    """What the step that has just ended cost, and whether all its readings are there."""
    study = source.study
    read = {name: (begin if name in study.disturbances else end).read for name in study.named}
    values = {name: np.array([own[name]]) for name, own in read.items() if name in own}
    steps = study.steps(values, begin.read, source.time(end.date) - study.control.sample_time)
    terms = (term for term in controller.mpc.preview.terms if not isinstance(term, PeriodTerm))
    return sum(charges(terms, steps).values()), len(steps) == len(study.signals)
