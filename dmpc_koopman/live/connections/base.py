"""What a connection to a plant has to do."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol


class Reading(NamedTuple):
    """The value of one tag, as it was just read.

    Attributes:
        value: The raw value, before the tag's ``scale`` and ``offset``.
        fault: Why the value must not be used, such as a bad quality. Empty for a good value.
        stamp: When the source took the value, in seconds since 1970.
        type: NumPy's name for the tag's type, such as "float32", "uint16" or "bool". Empty if the
            tag does not exist or is not a number.
        writable: Whether the tag can be written, or None if only writing would tell.
    """

    value: float
    fault: str = ""
    stamp: float | None = None
    type: str = "float64"
    writable: bool | None = None


class Connection(Protocol):
    """The four methods through which the live controller reaches a plant.

    A method should raise ``OSError`` if the link fails. After any exception the connection is
    closed, and it is opened again at the next cycle. No method may block for long, so the
    connection must apply its own timeouts.
    """

    def open(self) -> None:
        """Connect to the plant."""

    def read(self, addresses: Sequence[str]) -> Sequence[Reading]:
        """One reading for each address, in their order."""

    def write(self, values: Mapping[str, float]) -> Mapping[str, str]:
        """Write the values, by address. Return the refused addresses, each with the reason."""

    def close(self) -> None:
        """Disconnect from the plant. This is also called after a failure."""


def unusable(fault: str) -> Reading:
    """The reading of a tag that can never give a number."""
    return Reading(float("nan"), fault, type="")
