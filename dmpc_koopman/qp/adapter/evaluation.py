"""do-mpc's problem at given states and inputs, with all that a user has added to it."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array, Indices, Mask
from dmpc_koopman.qp.forms.terms import summed
from dmpc_koopman.qp.sparsity import pattern_of


class Evaluator:
    """Each slack takes the least value that meets its rows. The model's equations are not checked.

    Args:
        mpc: A discrete one that is set up for a QP solver.
        used: The parameters that will be given. The others are zero, which saves their work.

    Attributes:
        of_inputs: For each variable and row, whether it is a hard limit on the inputs alone.
    """

    def __init__(self, mpc: Any, used: Mask) -> None:
        self._layout, self._limits, self._scale = mpc._layout, mpc._limits, mpc._scale
        terms = [term.restricted(used) for term in mpc._terms]
        x, p = ca.SX.sym("x", mpc.n_opt_x), ca.SX.sym("p", int(used.sum()))
        f, g = summed(terms, x.numel(), p.numel())(x, p)
        self._slacks = np.flatnonzero(self._layout.slacks)
        slopes = ca.jacobian(g, x[self._slacks.tolist(), 0])
        self._function = Buffered(ca.Function("problem", [x, p], [f, g, slopes]))
        rows, columns = slopes.sparsity().get_triplet()
        self._rows: Indices = np.array(rows, dtype=np.intp)
        self._columns: Indices = self._slacks[columns]

        self._equations = np.append(0 * self._scale, self._layout.dynamics(self._limits.bounds)) > 0
        whole = pattern_of(mpc._problem.jac_sparsity(1, 0))
        on_inputs = whole @ (self._layout.states | self._layout.slacks) == 0
        self.of_inputs = np.append(0 * self._scale, on_inputs) > 0

    def __call__(self, states: Array, plans: Array, parameters: Array) -> tuple[Array, Array]:
        """The cost of each plan, and how far it passes the limits of each variable and row."""
        x = np.zeros((len(plans), len(self._scale)))
        x[:, self._layout.states] = states.reshape(len(x), -1)
        x[:, self._layout.plan] = plans
        costs, values = zip(*map(self._with_slacks, x / self._scale, parameters), strict=True)
        lower, upper = self._limits.bounds
        excess = np.maximum(np.maximum(lower - values, values - upper), 0)
        return np.array(costs), np.where(self._equations, 0, excess)

    def _with_slacks(self, x: Array, p: Array) -> tuple[float, Array]:
        """A slack may stand in another's row, so they are raised until none has to rise further."""
        upper = self._limits.bounds.upper
        for _ in range(1 + len(self._slacks)):
            f, g, slopes = self._function(x, p)
            eased = slopes < 0
            rows, columns = self._rows[eased], self._columns[eased]
            raised = x.copy()
            np.maximum.at(
                raised, columns, x[columns] + (upper[len(x) + rows] - g[rows]) / slopes[eased]
            )
            raised[columns] = np.minimum(raised[columns], upper[columns])
            if not (raised[columns] > x[columns] * (1 + 1e-9)).any():
                break
            x = raised
        return float(f[0]), np.concatenate([x, g])
