"""``mpc.data`` at a constant cost for each step."""

from collections import deque
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._dompc import do_mpc


class History(do_mpc.data.MPCData):
    """do-mpc's ``MPCData``, which stacks its rows when they are read and not at every step.

    A row may be a function, which is called if the row is ever read. With a ``limit``, only that
    many of the latest steps are kept.
    """

    def __init__(self, model: Any, limit: int | None = None) -> None:
        self.limit = limit
        super().__init__(model)
        self.dtype = "MPC"

    def init_storage(self) -> None:
        self._rows: dict[str, deque] = {name: deque(maxlen=self.limit) for name in self.data_fields}
        self._stacked: dict[str, np.ndarray] = {}

    def append(self, **rows: Any | Callable[[], Any]) -> None:
        """Add a row to each named field. The rows must not change afterwards."""
        self._stacked.clear()
        for name, row in rows.items():
            self._rows[name].append(row)

    def update(self, **values: Any) -> None:
        """do-mpc's way to add rows, which may be CasADi structures."""
        self.append(**{k: ca.DM(getattr(v, "cat", v)).full() for k, v in values.items()})

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self.__dict__.get("_rows", ()):
            raise AttributeError(name)
        if name not in self._stacked:
            rows = self._evaluated(name)
            shape = (len(rows), self.data_fields[name])
            stacked = np.array(rows).reshape(shape)
            self._stacked[name] = stacked if stacked.dtype.kind == "U" else stacked.astype(float)
        return self._stacked[name]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_rows": {name: self._evaluated(name) for name in self._rows}}

    def _evaluated(self, name: str) -> deque:
        rows = (np.ravel(row() if callable(row) else row) for row in self._rows[name])
        self._rows[name] = deque(rows, maxlen=self.limit)
        return self._rows[name]
