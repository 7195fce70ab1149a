"""Whether each input follows its commands."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf, isfinite, nan
from typing import NamedTuple

from dmpc_koopman.live.connections.link import Link
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.study.file.live_schema import Live

_TOLERANCE = 0.02  # of an input's range
_PATIENCE = 3  # cycles in a row, after which a verdict changes


class Stuck(NamedTuple):
    """The latest command of an input that does not follow, and the range for its next one."""

    command: float
    low: float
    high: float


@dataclass
class _Input:
    command: float
    read: float = nan
    stuck_at: tuple[float, float] | None = None  # the read-back and the command when it last moved
    contrary: int = 0  # cycles in a row that speak against the verdict


class Following:
    """An input is stuck after some cycles away from its command, and free after some at it."""

    def __init__(self, link: Link, live: Live, study: Problem) -> None:
        self._link, self._live, self._study = link, live, study
        self._inputs: dict[str, _Input] = {}

    def compare(self, sent: Mapping[str, float], read: Mapping[str, float]) -> None:
        """The last cycle's moves, and this cycle's read-backs."""
        for name, command in sent.items():
            self._inputs.setdefault(name, _Input(command)).command = command
        for name in self._inputs.keys() & read.keys():
            state, tolerance = self._inputs[name], self._tolerance(name)
            state.read, is_stuck = read[name], state.stuck_at is not None
            agrees = abs(state.read - state.command) <= tolerance
            state.contrary = state.contrary + 1 if agrees == is_stuck else 0
            if state.contrary >= _PATIENCE:
                state.stuck_at = None if is_stuck else (state.read, state.command)
                state.contrary = 0
            elif state.stuck_at and abs(state.read - state.stuck_at[0]) > tolerance:
                state.stuck_at = state.read, state.command

    def forget(self, name: str) -> None:
        self._inputs.pop(name, None)

    @property
    def obeyed(self) -> dict[str, float]:
        """The commands of the inputs that are not stuck, which count as applied.

        A move that started from the read-back would take over its offset, noise and glitches in
        every cycle, and small moves would never add up to show that an input is stuck.
        """
        return {name: s.command for name, s in self._inputs.items() if s.stuck_at is None}

    @property
    def stuck(self) -> dict[str, Stuck]:
        return {n: self._stuck(n, s) for n, s in self._inputs.items() if s.stuck_at is not None}

    @property
    def alarms(self) -> dict[str, str]:
        return {
            name: f"{name} does not follow: it reads {state.read:.4g}, and its command is "
            f"{state.command:.4g}, so the plan takes it to stay there"
            for name, state in self._inputs.items()
            if state.stuck_at is not None
        }

    def _stuck(self, name: str, state: _Input) -> Stuck:
        """Anti-windup: an input with a rate limit must not jump far when it comes free."""
        assert state.stuck_at is not None
        lead = self._tolerance(name) + (self._study.inputs[name].rate_limit or inf)
        return Stuck(state.command, min(state.stuck_at) - lead, max(state.stuck_at) + lead)

    def _tolerance(self, name: str) -> float:
        """Never less than the two tags can resolve."""
        value, (low, high) = self._inputs[name].command, self._study.inputs[name].widest
        usual = _TOLERANCE * (high - low if isfinite(high - low) else abs(value))
        steps = sum(self._link.resolution(f"tags.{name}.{key}", value) for key in ("read", "write"))
        return max(self._live.tags[name].tolerance or usual, steps)
