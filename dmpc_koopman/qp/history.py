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
        for name in self._rows:
            _attributes(self).pop(name, None)

    def append(self, **rows: Any | Callable[[], Any]) -> None:
        """Add a row to each named field. The rows must not change afterwards."""
        attributes = _attributes(self)
        for name, row in rows.items():
            if name in attributes:  # it was read or assigned, and may have been changed
                self._rows[name] = deque(attributes.pop(name), maxlen=self.limit)
            self._rows[name].append(row)

    def update(self, **values: Any) -> None:
        """do-mpc's way to add rows, which may be CasADi structures."""
        self.append(**{k: ca.DM(getattr(v, "cat", v)).full() for k, v in values.items()})

    def __getattr__(self, name: str) -> np.ndarray:
        """Stack a field. It is then a plain attribute, until its next row comes."""
        if name not in _attributes(self).get("_rows", ()):
            raise AttributeError(name)
        rows = [np.ravel(row() if callable(row) else row) for row in self._rows[name]]
        stacked = np.array(rows).reshape(len(rows), self.data_fields[name])
        setattr(self, name, stacked if stacked.dtype.kind == "U" else stacked.astype(float))
        self._rows[name].clear()
        return getattr(self, name)

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        """With every field, as scripts and do-mpc's own tests read ``vars(mpc.data)``."""
        for name in _attributes(self).get("_rows", ()):
            getattr(self, name)
        return _attributes(self)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_rows": {name: deque(maxlen=self.limit) for name in self._rows}}


_attributes = vars(do_mpc.data.Data)["__dict__"].__get__  # an instance's, without that property
