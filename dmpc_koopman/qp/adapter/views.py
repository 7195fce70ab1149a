"""do-mpc's attributes for the latest solution, filled in when they are read."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array


def flat(value: Any) -> Array:
    """A copy of the numbers in a CasADi structure, a ``DM`` or anything like an array."""
    value = getattr(value, "master", value)
    if isinstance(value, ca.DM):
        return np.array(value.elements(), dtype=float)
    return np.array(value, dtype=float).ravel()


class View:
    """An attribute that holds a CasADi structure or ``DM``, and is brought up to date on access.

    Filling do-mpc's structures takes longer than solving the QP, and most steps read none.
    The owner lists the views that are out of date in ``_stale``.
    """

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        self._compute = compute

    def __set_name__(self, owner: type, name: str) -> None:
        self._name, self._slot = name, f"_{name}"

    def __get__(self, mpc: Any, owner: type | None = None) -> Any:
        if mpc is None:
            return self
        if self._name in mpc._stale:
            mpc._stale -= {self._name}
            value, held = ca.DM(self._compute(mpc)), getattr(mpc, self._slot, None)
            if held is not None and hasattr(held, "master"):
                held.master = value
            else:
                setattr(mpc, self._slot, value)
        return getattr(mpc, self._slot)

    def __set__(self, mpc: Any, value: Any) -> None:
        mpc._stale -= {self._name}
        setattr(mpc, self._slot, value)
