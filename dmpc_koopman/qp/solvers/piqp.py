"""PIQP, a sparse interior-point solver, through its own package."""

from dataclasses import replace
from typing import Any

import numpy as np
import piqp
from scipy import sparse

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.qp.solvers.base import Bounds, Result, Solver, Structure
from dmpc_koopman.qp.solvers.conic import Conic, entries
from dmpc_koopman.qp.solvers.screening import Screened
from dmpc_koopman.qp.sparsity import Block, with_entries

_TOLERANCES = {
    "eps_abs": 1e-8,
    "eps_rel": 1e-9,
    "eps_duality_gap_abs": 1e-8,
    "eps_duality_gap_rel": 1e-11,
}
_MESSAGES = {
    piqp.PIQP_PRIMAL_INFEASIBLE: "infeasible",
    piqp.PIQP_DUAL_INFEASIBLE: "unbounded",
    piqp.PIQP_MAX_ITER_REACHED: "iteration limit",
}
_MANY_LIMITS = 1000
_WIDE_ROWS = 6  # entries in a row, on average, from which dense blocks factorise faster


def own_or_casadi(structure: Structure) -> Solver:
    """Options are PIQP's settings, under "piqp" or not. Any others are left to CasADi's plugin."""
    options = dict(structure.options)
    options |= options.pop("piqp", {})
    known = piqp.SparseSolver().settings
    if all(hasattr(known, key) and not isinstance(v, str) for key, v in options.items()):
        limits = (~structure.equalities[structure.H.shape[0] :]).sum()
        large = structure.staged and limits > _MANY_LIMITS
        return (ScreenedPIQP if large else PIQP)(replace(structure, options=options))
    return Conic("piqp", structure)


class PIQP:
    """Set up once. It factorises a staged problem block by block (Schwan et al., 2025)."""

    def __init__(self, structure: Structure) -> None:
        self._structure, M = structure, structure.M
        n = self._size = M.shape[1]
        self._equal = np.flatnonzero(structure.equalities[n:])
        self._unequal = np.flatnonzero(~structure.equalities[n:])
        self._A, self._G = (Block(M, rows, np.arange(n)) for rows in (self._equal, self._unequal))
        blocks = structure.staged and M.nnz > _WIDE_ROWS * M.shape[0]
        factorisation = {"kkt_solver": piqp.KKTSolver.sparse_multistage} if blocks else {}
        self._settings = _TOLERANCES | factorisation | dict(structure.options)
        self._solver: Any = None

    def set_matrices(self, H: Any, M: Any) -> None:
        H, M = (
            sparse.csc_matrix(
                (entries(matrix, pattern), pattern.indices, pattern.indptr), pattern.shape
            )
            for matrix, pattern in ((H, self._structure.H), (M, self._structure.M))
        )
        matrices = {"P": H, "A": self._A(M), "G": self._G(M)}
        self._matrices = self._changed = {k: sparse.csc_matrix(v) for k, v in matrices.items()}

    def solve(self, f: Array, bounds: Bounds) -> Result:
        n, (lower, upper) = self._size, bounds
        equal, unequal = n + self._equal, n + self._unequal
        vectors = {"c": f, "b": upper[equal], "h_l": lower[unequal], "h_u": upper[unequal]}
        vectors |= {"x_l": lower[:n], "x_u": upper[:n]}
        if self._solver is None:
            self._solver = piqp.SparseSolver()
            for key, value in self._settings.items():
                setattr(self._solver.settings, key, value)
            self._solver.setup(**self._matrices, **vectors)
        else:
            self._solver.update(**self._changed, **vectors)
        self._changed, status, result = {}, self._solver.solve(), self._solver.result
        if status != piqp.PIQP_SOLVED:
            self._solver = None
            return Result.failure(_MESSAGES.get(status, "numerical trouble"))
        multipliers = np.empty(len(lower))
        multipliers[:n] = result.z_bu - result.z_bl
        multipliers[equal], multipliers[unequal] = result.y, result.z_u - result.z_l
        return Result(result.x.copy(), multipliers, True, "optimal", result.info.iter)


class ScreenedPIQP(Screened):
    """PIQP on the nearest rows. The slacks of the others stay at their lower bounds."""

    def __init__(self, structure: Structure) -> None:
        super().__init__(structure, np.arange(len(structure.prices)) < structure.H.shape[0])

    def set_matrices(self, H: Any, M: Any) -> None:
        super().set_matrices(H, M)
        if self._chosen is not None:
            self._inner.set_matrices(self._cost(H), self._rows(M))

    def solve(self, f: Array, bounds: Bounds) -> Result:
        """Without some rows the problem may be unbounded, so a failure is tried with all."""
        screened, result = self._room is not None, super().solve(f, bounds)
        retry = screened and not result.success and result.message != "infeasible"
        return super().solve(f, bounds) if retry else result

    def _set_up(self, chosen: Mask) -> None:
        whole, rows = self._structure, chosen[self._size :]
        self._used = ~whole.slacks | (with_entries(whole.M, np.ones(whole.M.nnz)).T @ rows > 0)
        self._kept, columns = np.append(self._used, rows), np.flatnonzero(self._used)
        self._cost = Block(whole.H, columns, columns)
        self._rows = Block(whole.M, np.flatnonzero(rows), columns)
        H, M = self._cost(self._H), self._rows(self._M)
        self._inner = PIQP(replace(whole, H=H, M=M, equalities=whole.equalities[self._kept]))
        self._inner.set_matrices(H, M)

    def _solve(self, chosen: Mask, f: Array, bounds: Bounds) -> Result:
        used, kept = self._used, self._kept
        result = self._inner.solve(f[used], Bounds(bounds.lower[kept], bounds.upper[kept]))
        if not result.success:
            return result
        x, multipliers = bounds.lower[: self._size].copy(), np.pad(-f, (0, len(kept) - len(f)))
        x[used], multipliers[kept] = result.x, result.multipliers
        return result._replace(x=x, multipliers=multipliers)
