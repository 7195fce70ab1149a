"""Whether each input follows its commands."""

from collections import Counter
from collections.abc import Mapping
from math import inf, isfinite

from dmpc_koopman.control.problem import Problem
from dmpc_koopman.live.connections.link import Link
from dmpc_koopman.study.live_tables import Live

_TOLERANCE = 0.02  # of an input's range
_PATIENCE = 3  # cycles in which a read-back may lag


class Following:
    """An input is stuck once its read-back has been away from its command for some cycles.

    It is free again when it has moved and agrees with its command. Agreement alone proves nothing,
    since the command may have come to the place where the input is stuck.

    Attributes:
        stuck: For each such input, its read-back when it was found stuck.
        alarms: For each of them, what the operator is told.
    """

    def __init__(self, link: Link, live: Live, study: Problem) -> None:
        self._link, self._live, self._study = link, live, study
        self._lagging = Counter[str]()
        self.stuck: dict[str, float] = {}
        self.alarms: dict[str, str] = {}

    def compare(self, sent: Mapping[str, float], read: Mapping[str, float]) -> None:
        """The last cycle's moves with this cycle's read-backs. Without both, a verdict stays."""
        for name in (name for name in sent if name in read):
            tolerance, value = self._tolerance(name, sent[name]), read[name]
            if abs(value - sent[name]) > tolerance:
                self._lagging[name] += 1
            elif abs(value - self.stuck.get(name, inf)) > tolerance:
                self.forget(name)
            if self._lagging[name] >= _PATIENCE:
                self.stuck.setdefault(name, value)
                self.alarms[name] = (
                    f"{name} does not follow: it reads {value:.4g}, and its command is "
                    f"{sent[name]:.4g}, so the plan holds it where it is"
                )

    def forget(self, name: str) -> None:
        for verdicts in (self._lagging, self.stuck, self.alarms):
            verdicts.pop(name, None)

    def _tolerance(self, name: str, value: float) -> float:
        """Never less than the two tags can resolve.

        A command starts from the read-back, so a rate limit also limits how far apart they get.
        """
        spec = self._study.inputs[name]
        span = spec.widest[1] - spec.widest[0]
        usual = _TOLERANCE * (span if isfinite(span) else abs(value))
        usual = min(usual, (spec.rate_limit or inf) / 2)
        steps = sum(self._link.resolution(f"tags.{name}.{key}", value) for key in ("read", "write"))
        return max(self._live.tags[name].tolerance or usual, steps)
