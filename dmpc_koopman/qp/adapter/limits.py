"""do-mpc's bounds as NumPy arrays."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.solvers.base import Bounds


class Limits:
    """Follows an MPC's bounds, which a script may change in place between any two steps."""

    bounds: Bounds
    inputs: list[Array]  # the plan's lower and upper limits, unscaled

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._seen: list[ca.DM] = []

    def refresh(self, mpc: Any) -> bool:
        """Catch up with the MPC, and tell whether anything had changed."""
        held = (mpc._lb_opt_x.master, mpc._nlp_cons_lb, mpc._ub_opt_x.master, mpc._nlp_cons_ub)
        if self._seen and all(map(ca.is_equal, held, self._seen)):  # far quicker than converting
            return False
        lower, upper = (np.concatenate([flat(v) for v in pair]) for pair in (held[:2], held[2:]))
        if not (lower <= upper).all():
            first = int(np.argmin(lower <= upper))
            name = mpc.opt_x.labels()[first] if first < mpc.n_opt_x else "a constraint"
            raise ValueError(f"the lower bound of {name} is not below its upper bound")
        self.bounds, self._seen = Bounds(lower, upper), [ca.DM(vector) for vector in held]

        plan, self.inputs = self._layout.plan, []
        for scaled, stated in zip(self.bounds, (mpc._u_lb, mpc._u_ub), strict=True):
            limit = scaled[plan] * flat(mpc._u_scaling)  # may miss the stated one by a rounding
            self.inputs.append(
                np.where(np.isclose(limit, flat(stated), 1e-12, 0), flat(stated), limit)
            )
        return True

    def admissible(self, plan: Array) -> Array:
        """The nearest plan within the inputs' bounds."""
        lower, upper = self.inputs
        if self._layout.integers.any():
            whole = self._layout.integers[self._layout.plan]
            plan = np.where(whole, np.clip(plan.round(), np.ceil(lower), np.floor(upper)), plan)
        return np.minimum(np.maximum(plan, lower), upper)
