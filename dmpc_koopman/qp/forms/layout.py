"""Where things are in do-mpc's vectors of variables and constraints."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from dmpc_koopman._common import Indices, Mask
from dmpc_koopman.qp.solvers.base import Bounds


@dataclass(frozen=True)
class Layout:
    states: Mask  # differential and algebraic
    slacks: Mask
    integers: Mask
    signals: Indices  # the same for one state or input at all steps; slacks share the last
    steps: Indices  # of each variable
    plan: Indices  # (horizon, inputs), along the first scenario
    initial: Indices  # the states at the first step
    algebraic: Indices  # at the first step, with a row for each collocation point
    own_rows: int  # constraints after these were added to ``nlp_cons`` by hand
    yielding: Indices  # constraints that may give way, though they involve no state
    lenient: Indices  # those among them that give way before any other limit
    alike: tuple[slice, ...]  # constraints that share a unit, as each may be empty for a while
    maxima: Indices  # the slacks and constraints for the cost's maxima, ordered like ``Bounds``
    maxima_groups: Indices  # for each of those, a number that is the same at all steps
    is_chain: bool  # whether each step's states follow from the previous step alone, explicitly

    def dynamics(self, bounds: Bounds) -> Mask:
        """For each constraint, whether it is one of the model's equations."""
        equal = (bounds.lower == bounds.upper)[len(self.states) :]
        return equal & (np.arange(len(equal)) < self.own_rows)

    def fixed(self, bounds: Bounds) -> Mask:
        """The inputs that their bounds decide, unless that would leave a solver none."""
        inputs = ~self.states & ~self.slacks
        fixed = inputs & (bounds.lower == bounds.upper)[: len(inputs)]
        return fixed & bool((~fixed[self.plan]).any())

    def movable(self, bounds: Bounds) -> Mask:
        """The other inputs."""
        return ~(self.states | self.slacks | self.fixed(bounds))

    def elastic(self, jacobian: csc_array, bounds: Bounds) -> Mask:
        """The limits that may give way, as all do that involve a state. Ordered like ``Bounds``."""
        rows = (jacobian @ self.states.astype(float) > 0) & ~self.dynamics(bounds)
        rows[self.yielding] = True
        elastic = np.concatenate([self.states, rows]) & np.isfinite(bounds).any(axis=0)
        elastic[self.maxima] = False
        return elastic

    def ranked(self, elastic: Mask) -> list[Mask]:
        """Those limits in groups, from the firmest to the first to give way."""
        lenient = np.isin(np.arange(len(elastic)) - len(self.states), self.lenient)
        return [elastic & ~lenient, elastic & lenient] if len(self.lenient) else [elastic]
