"""Where things are in do-mpc's vectors of variables and constraints."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman.qp.solvers.base import Indices, Mask


@dataclass(frozen=True)
class Layout:
    states: Mask  # differential and algebraic
    slacks: Mask
    integers: Mask
    plan: Indices  # (horizon, inputs), along the first scenario
    algebraic: Indices  # at the first step
    own_rows: int  # constraints after these were added to ``nlp_cons`` by hand

    @classmethod
    def of(cls, mpc: Any, own_rows: int) -> "Layout":
        """``opt_x`` holds ``_x``, ``_z``, ``_u`` and ``_eps``, each ordered by step."""
        horizon, n_u, size = mpc.settings.n_horizon, mpc.model.n_u, mpc.n_opt_x
        inputs = np.array(mpc.opt_x.f["_u"], dtype=np.intp)
        position = np.arange(size)
        return cls(
            states=position < inputs[0],
            slacks=position > inputs[-1],
            integers=np.array(getattr(mpc, "opt_x_integer_flag", np.zeros(size)), dtype=bool),
            plan=inputs.reshape(horizon, -1)[:, :n_u],
            algebraic=np.array(mpc.opt_x.f["_z", 0, 0, 0], dtype=np.intp),
            own_rows=own_rows,
        )


class Mirror:
    """A NumPy copy of a ``DM`` vector that is converted again only after it has changed."""

    def __init__(self) -> None:
        self._seen = ca.DM()
        self.values = np.empty(0)

    def refresh(self, vector: ca.DM) -> bool:
        """Catch up with ``vector``, and tell whether it had changed."""
        if self.values.size and ca.is_equal(vector, self._seen):
            return False
        self._seen, self.values = ca.DM(vector), vector.full().ravel()
        return True
