"""What a cycle writes, and whether the plant follows it."""

from collections.abc import Callable, Mapping
from math import inf, isfinite

from dmpc_koopman.control.problem import Problem
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.live.connections.link import LATE, Command, WritingLink
from dmpc_koopman.study.live_tables import Live

_TOLERANCE = 0.02  # of an input's range
_PATIENCE = 3  # cycles in which a read-back may lag


class Actuation:
    """The writes of the modes "advise" and "control".

    Attributes:
        sent: The moves that the plant took in the latest cycle, by input.
        refused: The tags that did not take their values, with the reasons.
        dropped: Whether some value came too late to be sent.
    """

    def __init__(self, link: WritingLink, live: Live, study: Problem) -> None:
        self._link, self._live, self._study = link, live, study
        self.sent: dict[str, float] = {}
        self.refused: dict[str, str] = {}
        self.dropped = False
        self._lagging: dict[str, int] = {}
        self._beats = 0

    def begin(self, read: Mapping[str, float]) -> dict[str, str]:
        """Compare the read-backs with the last moves, and return the alarms."""
        gaps = {name: abs(read[name] - sent) for name, sent in self.sent.items() if name in read}
        off = [name for name, gap in gaps.items() if gap > self._tolerance(name)]
        self._lagging = {name: self._lagging.get(name, 0) + 1 for name in off}
        alarms = {
            name: f"{name} does not follow: it reads {read[name]:.4g}, not {self.sent[name]:.4g}"
            for name in off
            if self._lagging[name] >= _PATIENCE
        }
        self.sent, self.refused, self.dropped = {}, {}, False
        return alarms

    def screened(self, readings: Mapping[str, Reading]) -> dict[str, Reading]:
        """With a fault on operators' limits that leave no value that an input's tag can hold."""
        screened = dict(readings)
        for name, spec in self._study.inputs.items():
            entries = {k: screened.get(f"tags.{name}.{k}") for k in ("min", "max")}
            entered = {key: entry for key, entry in entries.items() if entry and not entry.fault}
            low = max(spec.widest[0], entered["min"].value if "min" in entered else -inf)
            high = min(spec.widest[1], entered["max"].value if "max" in entered else inf)
            tag = f"tags.{name}.write"
            if 0 <= high - low < inf and not self._link.can_hold(tag, low, high):
                fault = f"its tag holds no value from {low:g} to {high:g}"
                screened |= {
                    f"tags.{name}.{k}": e._replace(fault=fault) for k, e in entered.items()
                }
        return screened

    def move(self, commands: Mapping[str, Command], in_time: Callable[[], bool]) -> str:
        """Returns what went wrong, if anything did."""
        keys = {f"tags.{name}.write": name for name in commands}
        taken, refused = self._write({key: commands[name] for key, name in keys.items()}, in_time)
        self.sent = {keys[key]: value for key, value in taken.items()}
        return next((f"{keys[key]} was not taken ({why})" for key, why in refused.items()), "")

    def advise(self, commands: Mapping[str, Command], in_time: Callable[[], bool]) -> None:
        advice = {f"tags.{n}.advice": c for n, c in commands.items() if self._live.tags[n].advice}
        self._write(advice, in_time)

    def show(self, active: bool) -> str:
        return self._set("active", active)

    def beat(self) -> str:
        self._beats += 1
        return self._set("heartbeat", self._link.wrapped("heartbeat", self._beats))

    def _set(self, key: str, value: float) -> str:
        refused = self._write({key: Command(value)}, lambda: True)[1]
        return f"{key} was not taken ({refused[key]})" if refused else ""

    def _write(
        self, commands: Mapping[str, Command], in_time: Callable[[], bool]
    ) -> tuple[dict[str, float], dict[str, str]]:
        taken, refused = self._link.write(commands, in_time)
        self.refused |= {key: why for key, why in refused.items() if why != LATE}
        self.dropped |= LATE in refused.values()
        return taken, refused

    def _tolerance(self, name: str) -> float:
        """Never less than the two tags can resolve."""
        value, (low, high) = self.sent[name], self._study.inputs[name].widest
        usual = _TOLERANCE * (high - low if isfinite(high - low) else abs(value))
        steps = sum(self._link.resolution(f"tags.{name}.{key}", value) for key in ("read", "write"))
        return max(self._live.tags[name].tolerance or usual, steps)
