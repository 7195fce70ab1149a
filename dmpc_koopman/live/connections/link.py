"""The plant's tags, by their keys and in physical units.

Each mode gets a link that can write only that mode's tags.
"""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from math import inf, isfinite, nan
from typing import Any, Literal, NamedTuple

import numpy as np

from dmpc_koopman.live.connections.base import Connection, Reading
from dmpc_koopman.study.file.live_schema import Live, is_written

Mode = Literal["shadow", "advise", "control"]
WRITES: dict[Mode, tuple[str, ...]] = {
    "shadow": (),
    "advise": ("heartbeat", "advice"),
    "control": ("heartbeat", "active", "write"),
}
LATE = "it was late"
_ABSURD = 1e20  # as from a wrong word order; some devices send 3.4e38 for a fault
_ROUNDING = 1e-6  # of an integer tag's step: 7 · 0.1 is above 0.7 in floating point


class LinkError(Exception):
    """The connection has failed, and is closed."""


class Command(NamedTuple):
    """A value to write, and the limits that rounding it to the tag's type must not cross.

    Where those allow, it also stays within ``reach`` of the value ``before``.
    """

    value: float
    low: float = -inf
    high: float = inf
    before: float = 0.0
    reach: float = inf


def role(key: str) -> str:
    """Such as "write" for "tags.Heat.write"."""
    return key.rpartition(".")[2]


class Link:
    """A link that only reads. It keeps no hold on its connection's ``write``.

    Attributes:
        tags: By their keys below ``live``, such as "request" and "tags.Heat.read".
        latest: The last reading of each.
    """

    def __init__(self, connection: Connection, live: Live) -> None:
        self._open, self._read, self._close = connection.open, connection.read, connection.close
        self.tags = dict(live.named_tags())
        self.latest: dict[str, Reading] = {}
        self.is_open = False

    def read(self, every: bool = False) -> dict[str, Reading]:
        """Tags that are only written are read after connecting, until their types are known."""
        fresh = every or not self.is_open
        keys = [
            key
            for key in self.tags
            if fresh or key == "active" or not is_written(key) or not self.latest[key].type
        ]
        with self._closing_on_failure():
            if not self.is_open:
                self._open()
                self.is_open = True
            readings = self._read([self.tags[key].address for key in keys])
            found = {key: self._physical(key, raw) for key, raw in zip(keys, readings, strict=True)}
        self.latest |= found
        return found

    def close(self) -> None:
        self.is_open = False
        with suppress(Exception):
            self._close()

    def resolution(self, key: str, value: float) -> float:
        """The step between the values that a tag can hold, near this one."""
        tag, kind = self.tags[key], self._type(key)
        raw = abs(value - tag.offset) / abs(tag.scale)
        return abs(tag.scale) * (raw * float(np.finfo(kind).eps) if kind.kind == "f" else 1)

    def span(self, key: str) -> tuple[float, float]:
        """The lowest and the highest physical value that a tag's type can hold."""
        low, high = sorted(map(self.tags[key].physical, _ends(self._type(key))))
        return low, high

    def _type(self, key: str) -> Any:
        return np.dtype(self.latest[key].type or float)

    def _physical(self, key: str, raw: Reading) -> Reading:
        value = self.tags[key].physical(float(raw.value))
        fault = raw.fault or ("" if abs(value) < _ABSURD else f"it reads {value:.3g}")
        return raw._replace(value=nan if fault else value, fault=fault)

    @contextmanager
    def _closing_on_failure(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # a user's driver, or a library, may raise anything
            self.close()
            raise LinkError(str(error) or type(error).__name__) from error


class WritingLink(Link):
    def __init__(self, connection: Connection, live: Live, mode: Mode) -> None:
        super().__init__(connection, live)
        self._write, self._batches = connection.write, live.connection.startswith("opc")
        self._allowed = {key for key in self.tags if role(key) in WRITES[mode]}

    def write(
        self, commands: Mapping[str, Command], in_time: Callable[[], bool] = lambda: True
    ) -> tuple[dict[str, float], dict[str, str]]:
        """The values that were taken, and the reasons for those that were not, by key.

        ``in_time`` is asked before each request, of which Modbus needs one for every tag.
        """
        if forbidden := commands.keys() - self._allowed:
            raise PermissionError(f"this mode does not write {', '.join(forbidden)}")
        raw = {key: self._raw(key, command) for key, command in commands.items()}
        refused = {key: self._why_not(key, commands[key]) for key in raw if raw[key] is None}
        values = {key: value for key, value in raw.items() if value is not None}
        for batch in [list(values)] if self._batches else [[key] for key in values]:
            if not in_time():
                refused |= dict.fromkeys(batch, LATE)
            elif batch:
                with self._closing_on_failure():
                    faults = (
                        self._write({self.tags[key].address: values[key] for key in batch}) or {}
                    )
                refused |= {
                    k: faults[self.tags[k].address] for k in batch if self.tags[k].address in faults
                }
        taken = {
            key: min(max(self.tags[key].physical(value), commands[key].low), commands[key].high)
            for key, value in values.items()
            if key not in refused
        }
        return taken, refused

    def can_hold(self, key: str, low: float, high: float) -> bool:
        """Whether the tag's type has a value between these."""
        return self._raw(key, Command((low + high) / 2, low, high)) is not None

    def wrapped(self, key: str, count: int) -> int:
        """A count that starts again at 0 where the tag's type ends, or stops counting in ones."""
        kind = self._type(key)
        if kind.kind == "f":
            return count % 2 ** (np.finfo(kind).nmant + 1)
        return count % (int(_ends(kind)[1]) + 1)

    def _raw(self, key: str, command: Command) -> float | None:
        """The nearest value of the tag's type that is within the limits."""
        tag, kind = self.tags[key], self._type(key)
        wanted = (command.value - tag.offset) / tag.scale
        if not (isfinite(wanted) and self.latest[key].type):
            return None
        if kind.kind == "f":
            with np.errstate(over="ignore"):
                nearest = kind.type(wanted)
            near = [float(nearest + k * np.spacing(nearest)) for k in (0, -1, 1, -2, 2)]
        else:
            least, most = _ends(kind)
            near = [v for v in (round(wanted) + k for k in (0, -1, 1)) if least <= v <= most]
        slack = 0 if kind.kind == "f" else _ROUNDING * abs(tag.scale)
        low, high = command.low - slack, command.high + slack
        within = [v for v in near if isfinite(v) and low <= tag.physical(v) <= high]
        gentle = [
            v for v in within if abs(tag.physical(v) - command.before) <= command.reach + slack
        ]
        return next(iter(gentle or within), None)

    def _why_not(self, key: str, command: Command) -> str:
        known, (low, high) = self.latest[key], self.span(key)
        if not known.type:
            return known.fault
        if not low <= command.value <= high:
            return f"its type runs from {low:g} to {high:g}, which leaves out {command.value:g}"
        return "its type holds no value within the limits"


def _ends(kind: Any) -> tuple[float, float]:
    if kind.kind == "f":
        return -inf, inf
    return (0, 1) if kind.kind == "b" else (np.iinfo(kind).min, np.iinfo(kind).max)
