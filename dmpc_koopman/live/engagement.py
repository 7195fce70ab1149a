"""When the controller is in charge, as a state machine without I/O.

A cycle calls ``before_move`` with what it has read, sends its move only if the result is engaged,
and calls ``after_move`` with how that went. The tag ``active`` is set once in each engagement, and
only from false, so that the controller can never undo a trip by the PLC.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self


class Rules(NamedTuple):
    coast: int  # the cycles for which a reading may be missing
    failures: int  # the cycles in a row that may fail


class Seen(NamedTuple):
    """What a cycle has read. A switch that could not be read is None.

    ``doubted`` are readings that came, but that the estimator took for spikes.
    """

    request: bool | None
    active: bool | None = None
    missing: frozenset[str] = frozenset()
    doubted: frozenset[str] = frozenset()
    link_fault: str = ""


@dataclass(frozen=True)
class Engagement:
    """Whether it is engaged, and why or why not.

    Attributes:
        armed: Whether the request was last seen false, so that its going true is an edge.
        tripped: Whether it is off for another reason than that the operator wants it so.
        announced: Whether it has set ``active`` since it engaged.
        confirmed: Whether the plant has shown ``active`` since it engaged.
        waited: The cycles for which it has not.
        missing: For each signal, the cycles in a row without a reading.
    """

    rules: Rules
    engaged: bool = False
    reason: str = "it has just started"
    armed: bool = False
    tripped: bool = False
    announced: bool = False
    confirmed: bool = False
    waited: int = 0
    missing: Mapping[str, int] = field(default_factory=dict)
    failures: int = 0

    @property
    def lost(self) -> list[str]:
        """The signals that have been missing for too long to coast."""
        return [name for name, cycles in self.missing.items() if cycles > self.rules.coast]

    def counting(self, seen: Seen) -> Self:
        names = sorted(seen.missing | seen.doubted)
        return replace(self, missing={name: self.missing.get(name, 0) + 1 for name in names})

    def before_move(self, seen: Seen) -> Self:
        state = replace(self.counting(seen), armed=seen.request is False and not seen.link_fault)
        if seen.link_fault or seen.request is None:
            cause = f"the link failed: {seen.link_fault}" if seen.link_fault else "request is bad"
            return state.trip(cause)
        if not seen.request:
            return state if self.tripped else state._off("the operator's switch is off")
        if not self.engaged:
            return state._on_edge(seen) if self.armed else state
        if self.confirmed and seen.active is False:
            return state.trip("the plant has cleared active")
        if state.lost:
            return state.trip(f"no reading of {', '.join(state.lost)}")
        if self.confirmed or seen.active:
            return replace(state, announced=True, confirmed=True)
        if self.waited >= self.rules.failures:
            return state.trip("the plant does not keep active set")
        return replace(state, waited=self.waited + 1)

    def announce(self, failure: str) -> Self:
        """There is one attempt to set ``active``, as one that seems to fail may have worked."""
        return self.trip(failure) if failure else replace(self, announced=True)

    def after_move(self, failure: str) -> Self:
        """``failure`` says why the move was a fallback, was late or was refused, if it was."""
        if not (self.engaged and failure):
            return replace(self, failures=0)
        if self.failures + 1 >= self.rules.failures:
            return self.trip(f"{self.failures + 1} cycles in a row failed: {failure}")
        return replace(self, failures=self.failures + 1)

    def trip(self, cause: str) -> Self:
        """Off until the next edge. If it was off already, a trip keeps its first cause."""
        state = replace(self, armed=False)
        if self.engaged:
            return replace(state._off(cause), tripped=True)
        return state if self.tripped else state._off(cause)

    def _on_edge(self, seen: Seen) -> Self:
        if seen.missing:
            reason = f"it cannot engage without a reading of {', '.join(sorted(seen.missing))}"
            return replace(self._off(reason), tripped=True)
        if seen.active:
            return replace(self._off("it cannot engage while active is still set"), tripped=True)
        return replace(self, engaged=True, tripped=False, reason="the operator asked for it")

    def _off(self, reason: str) -> Self:
        off = replace(self, engaged=False, announced=False, confirmed=False)
        return replace(off, waited=0, failures=0, reason=reason)
