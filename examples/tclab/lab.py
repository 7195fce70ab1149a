"""The Temperature Control Lab as a connection. Without TCLAB_PORT, the board is simulated.

The board has no PLC, so this file plays its part: the heaters are off unless the controller is
active. The operator's switch is a file named "request" beside this one.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tclab

from dmpc_koopman.live import Connection, Reading

REQUEST = Path(__file__).with_name("request")


class Lab:
    def __init__(self, board: Any) -> None:
        self.board = board
        self._written = {"Q1": 0.0, "Q2": 0.0, "active": 0.0, "heartbeat": 0.0}

    def open(self) -> None:
        pass

    def read(self, addresses: Sequence[str]) -> list[Reading]:
        measured = dict(zip(("T1", "T2", "Q1", "Q2"), self.board.scan(), strict=True))
        values = self._written | measured | {"request": REQUEST.exists()}
        return [Reading(values[address]) for address in addresses]

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        self._written |= values
        self.board.Q1(self._written["Q1"] * self._written["active"])
        self.board.Q2(self._written["Q2"] * self._written["active"])
        return {}

    def close(self) -> None:
        pass


def connect() -> Connection:
    port = os.environ.get("TCLAB_PORT")
    return Lab(tclab.TCLab(port) if port else tclab.TCLabModel())
