"""The tags that say who is in charge."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple, Self

from dmpc_koopman.live.connections.base import Reading


class Switches(NamedTuple):
    """One cycle's view of them. ``request`` and ``active`` are None if they could not be read.

    Attributes:
        local: The inputs that are not in remote.
        unsure: Those whose ``remote`` tag could not be read.
        faults: Why ``active`` or a ``remote`` tag could not be read, by its name.
    """

    request: bool | None
    active: bool | None
    local: list[str]
    unsure: list[str]
    faults: dict[str, str]

    @classmethod
    def of(cls, readings: Mapping[str, Reading], inputs: Iterable[str]) -> Self:
        remotes = {n: readings[key] for n in inputs if (key := f"tags.{n}.remote") in readings}
        needed = {"active": readings.get("active")} | {f"{n}.remote": r for n, r in remotes.items()}
        return cls(
            request=_state(readings.get("request")),
            active=_state(readings.get("active")),
            local=[name for name, remote in remotes.items() if _state(remote) is False],
            unsure=[name for name, remote in remotes.items() if _state(remote) is None],
            faults={name: r.fault for name, r in needed.items() if r and r.fault},
        )

    @property
    def held(self) -> list[str]:
        """The inputs that the controller must not write."""
        return [*self.local, *self.unsure]


def _state(reading: Reading | None) -> bool | None:
    return None if reading is None or reading.fault else bool(reading.value)
