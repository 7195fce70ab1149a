"""What a connection to a plant has to do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol


class Reading(NamedTuple):
    """One tag, as it was just read.

    Attributes:
        fault: Why the value must not be used, such as a bad quality. Empty for a good one.
        stamp: When the source took it, in seconds since 1970.
        type: NumPy's name for the tag's type, such as "float32", "uint16" or "bool". Empty if the
            tag does not exist or is no number.
        writable: None if only writing would tell.
    """

    value: float
    fault: str = ""
    stamp: float | None = None
    type: str = "float64"
    writable: bool | None = None


class Connection(Protocol):
    """Each method raises ``OSError`` if the link fails, and none may block for long.

    After a failure the connection is closed, and opened again at the next cycle.
    """

    def open(self) -> None: ...

    def read(self, addresses: Sequence[str]) -> Sequence[Reading]:
        """One reading for each address, in their order."""

    def write(self, values: Mapping[str, float]) -> Mapping[str, str]:
        """Return the addresses that refused their values, each with the reason."""

    def close(self) -> None: ...


def unusable(fault: str) -> Reading:
    """The reading of a tag that can never give a number."""
    return Reading(float("nan"), fault, type="")
