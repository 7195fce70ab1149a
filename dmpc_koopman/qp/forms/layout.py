"""Where things are in do-mpc's vectors of variables and constraints."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csc_array

from dmpc_koopman.qp.solvers.base import Bounds, Indices, Mask


@dataclass(frozen=True)
class Layout:
    states: Mask  # differential and algebraic
    slacks: Mask
    integers: Mask
    signals: Indices  # the same for one state or input at all steps; slacks share the last
    plan: Indices  # (horizon, inputs), along the first scenario
    initial: Indices  # the states at the first step
    algebraic: Indices  # at the first step
    own_rows: int  # constraints after these were added to ``nlp_cons`` by hand

    @classmethod
    def of(cls, mpc: Any, own_rows: int) -> "Layout":
        """``opt_x`` holds ``_x``, ``_z``, ``_u`` and ``_eps``, each ordered by step."""
        horizon, n_u, size = mpc.settings.n_horizon, mpc.model.n_u, mpc.n_opt_x
        inputs = np.array(mpc.opt_x.f["_u"], dtype=np.intp)
        position = np.arange(size)
        kinds = [len(mpc.opt_x.f[name]) for name in ("_x", "_z", "_u", "_eps")]
        widths = [mpc.model.n_x, mpc.model.n_z, n_u, 1]
        firsts = np.cumsum([0, *widths[:-1]])
        signals = [
            f + np.arange(k) % max(w, 1) for f, k, w in zip(firsts, kinds, widths, strict=True)
        ]
        return cls(
            signals=np.concatenate(signals),
            states=position < inputs[0],
            slacks=position > inputs[-1],
            integers=np.array(getattr(mpc, "opt_x_integer_flag", np.zeros(size)), dtype=bool),
            plan=inputs.reshape(horizon, -1)[:, :n_u],
            initial=np.array(mpc.opt_x.f["_x", 0, 0, -1], dtype=np.intp),
            algebraic=np.array(mpc.opt_x.f["_z", 0, 0, 0], dtype=np.intp),
            own_rows=own_rows,
        )

    def dynamics(self, bounds: Bounds) -> Mask:
        """For each constraint, whether it is one of the model's equations."""
        equal = (bounds.lower == bounds.upper)[len(self.states) :]
        return equal & (np.arange(len(equal)) < self.own_rows)

    def elastic(self, jacobian: csc_array, bounds: Bounds) -> Mask:
        """The limits that may give way: those that involve a state. Ordered like ``Bounds``."""
        rows = (jacobian @ self.states.astype(float) > 0) & ~self.dynamics(bounds)
        return np.concatenate([self.states, rows]) & np.isfinite(bounds).any(axis=0)
