"""From do-mpc's parameters and bounds to a solution, through a QP solver."""

from typing import Any

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array
from dmpc_koopman.qp.condensing import Condensed
from dmpc_koopman.qp.extraction import ParametricQP
from dmpc_koopman.qp.layout import Layout
from dmpc_koopman.qp.reduction import Reduction, signature
from dmpc_koopman.qp.solution import Solution
from dmpc_koopman.qp.solvers.base import Bounds, Structure
from dmpc_koopman.qp.solvers.daqp import DAQP


class QPRoute:
    def __init__(self, qp: ParametricQP, layout: Layout, p: Array, bounds: Bounds) -> None:
        self._qp, self._layout, self._p = qp, layout, p
        self._signature = b""
        self._stats: dict[str, Any] = {}
        self.set_bounds(bounds)

    def stats(self) -> dict[str, Any]:
        return self._stats

    def set_bounds(self, bounds: Bounds) -> None:
        qp = self._qp
        if signature(bounds, self._layout) != self._signature:
            self._signature = signature(bounds, self._layout)
            r = Reduction(qp, self._layout, bounds, qp.vectors(self._p)[0], True, True)
            c = self._condensed = Condensed(r, *qp.matrices(self._p))
            equal = (bounds.lower == bounds.upper)[r.kept]
            self._solver = DAQP(
                Structure(
                    sparse.csc_array(c.H),
                    sparse.csc_array(c.M),
                    r.prices,
                    equal,
                    self._layout.integers[r.free],
                )
            )
            self._solver.set_matrices(c.H, c.M)
            self._plan = np.searchsorted(r.free, self._layout.plan)
        self._bounds, self._limits = bounds, self._condensed.reduction.limits(bounds)

    def solve(self, p: Array) -> Solution | None:
        qp, bounds = self._qp, self._bounds
        if qp.matrices_vary:
            self._condensed = Condensed(self._condensed.reduction, *qp.matrices(p))
            self._solver.set_matrices(self._condensed.H, self._condensed.M)
        c = self._condensed
        f, offset = c.vectors(*qp.vectors(p))
        result = self._solver.solve(
            f, Bounds(self._limits.lower - offset, self._limits.upper - offset)
        )
        self._stats = {
            "success": result.success,
            "return_status": result.message,
            "iter_count": result.iterations,
        }
        if not result.success:
            return None
        return Solution(
            result.x[self._plan],
            lambda: c.variables(result.x, qp.vectors(p)[1], bounds),
            lambda x: c.multipliers(result.multipliers, x, qp.vectors(p)[0]),
        )
