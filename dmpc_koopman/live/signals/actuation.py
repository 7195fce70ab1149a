"""What a cycle writes: the moves or the advice, ``active`` and the heartbeat."""

from collections.abc import Callable, Mapping
from math import inf

from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.live.connections.link import LATE, Command, WritingLink
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.study.file.live_schema import Live


class Actuation:
    """The writes of the modes "advise" and "control". Each returns what went wrong, if anything.

    Attributes:
        sent: The moves that the plant took in the latest cycle, by input.
        refused: The tags that did not take their values, with the reasons.
        dropped: Whether some value came too late to be sent.
        cleared: Whether the plant has taken a false ``active``, and no true one was sent since.
    """

    def __init__(self, link: WritingLink, live: Live, study: Problem) -> None:
        self._link, self._live, self._study = link, live, study
        self.cleared, self._beats = False, 0
        self.begin(lambda: True)

    def begin(self, in_time: Callable[[], bool]) -> None:
        """Start a cycle. Once it is late, it can only clear ``active``."""
        self.sent: dict[str, float] = {}
        self.refused: dict[str, str] = {}
        self.dropped, self._in_time = False, in_time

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

    def move(self, commands: Mapping[str, Command]) -> str:
        keys = {name: f"tags.{name}.write" for name in commands}
        taken, failure = self._write({keys[name]: commands[name] for name in keys}, self._in_time)
        self.sent = {name: taken[key] for name, key in keys.items() if key in taken}
        return failure

    def advise(self, commands: Mapping[str, Command]) -> str:
        advice = {f"tags.{n}.advice": c for n, c in commands.items() if self._live.tags[n].advice}
        return self._write(advice, self._in_time)[1]

    def set_active(self) -> str:
        self.cleared = False
        return self._write({"active": Command(True)}, self._in_time)[1]

    def clear_active(self) -> str:
        failure = self._write({"active": Command(False)}, lambda: True)[1]
        self.cleared = not failure
        return failure

    def beat(self) -> str:
        count = self._link.wrapped("heartbeat", self._beats + 1)
        failure = self._write({"heartbeat": Command(count)}, self._in_time)[1]
        self._beats += not failure
        return failure

    def _write(
        self, commands: Mapping[str, Command], in_time: Callable[[], bool]
    ) -> tuple[dict[str, float], str]:
        taken, refused = self._link.write(commands, in_time)
        self.refused |= {key: why for key, why in refused.items() if why != LATE}
        self.dropped |= LATE in refused.values()
        names = {key: key.removeprefix("tags.").removesuffix(".write") for key in refused}
        return taken, next((f"{names[k]} was not taken ({why})" for k, why in refused.items()), "")
