"""DAQP, a dense dual active-set solver, set up once and hot-started."""

from typing import Any

import daqp
import numpy as np

from dmpc_koopman._common import Array, suggestion
from dmpc_koopman.qp.solvers.base import Bounds, Result, Structure, dense

_ACTIVE, _LOWER, _EQUALITY, _SOFT, _NO_SLACK = 1, 2, 5, 8, 32  # flags of a constraint
_MESSAGES = {
    -1: "infeasible",
    -2: "daqp cycles",
    -3: "unbounded",
    -4: "iteration limit",
    -5: "not convex",
    -6: "conflicting equalities",
    -7: "time limit",
}
_INTERRUPTED = (-4, -7)
# DAQP prices a violation s at w s + s² / 2ρ. With ρ = _FLATNESS / w that is linear to within
# one part in _FLATNESS for each unit of violation.
# It cannot be much flatter, as rounding errors in s grow with it.
_FLATNESS = 1e7
_TOLERANCES = {
    "dual_tol": 1e-16,  # it is magnified by ρ, so the default can keep a soft row that is slack
    "eta_prox": 1e-6,  # for a singular Hessian; by default it would follow dual_tol out of reach
}
_ZERO_ROW = 1e-20
_MOST_OVERCHARGE = 1e-5  # relative to w


class DAQP:
    """Takes slacks as soft constraints, which leaves the paper's problem only its inputs.

    Args:
        guess: Multipliers, whose nonzero ones give the first solve its active set.
    """

    def __init__(self, structure: Structure, guess: Array | None = None) -> None:
        self._guess = guess
        self._soft = np.isfinite(structure.prices)
        self._prices = np.where(self._soft, structure.prices, 1.0)
        self._ceiling = (1 + _MOST_OVERCHARGE) * structure.prices
        self._sense = (_SOFT * self._soft + _EQUALITY * structure.equalities).astype(np.intc)
        known = daqp.Model().settings
        for key in structure.options:
            if key not in known:
                raise ValueError(f"daqp has no option {key!r}; {suggestion(key, known)}")
        self._settings = {**_TOLERANCES, "time_limit": structure.time_limit or 0.0}
        self._settings["iter_limit"] = 200 + 2 * len(self._sense)  # more is a sign of cycling
        self._settings |= structure.options
        self._model: Any = None
        self._changed: dict[str, Array] = {}

    def set_matrices(self, H: Any, M: Any) -> None:
        self._H, self._M = np.ascontiguousarray(dense(H)), np.ascontiguousarray(dense(M))
        self._changed = {"H": self._H}
        # DAQP ignores a row that no variable moves, such as one within a dead time.
        squares = np.append(np.ones(len(self._H)), np.einsum("ij,ij->i", self._M, self._M))
        self._unmoved = np.flatnonzero(self._soft & (squares < _ZERO_ROW))
        if len(self._M):  # DAQP cannot update a matrix with no rows
            self._changed["A"] = self._M

    def solve(self, f: Array, bounds: Bounds) -> Result:
        hot = self._model is not None or self._guess is not None
        if self._model is not None:
            flag = self._model.update(
                f=f, bupper=bounds.upper, blower=bounds.lower, **self._changed
            )
        else:
            self._model, flag = self._set_up(f, bounds, _FLATNESS)
            if flag >= 0 and self._guess is not None:  # only now are the soft rows priced
                flag = self._model.update(sense=self._flags(self._guess))
        self._changed, self._guess = {}, None
        if flag >= 0:
            v, _, flag, info = self._model.solve()
        if flag > 0:
            result = Result(v, info["lam"], True, "optimal", info["iterations"])
            if (result.multipliers > self._ceiling).any():
                result = self._flattened(f, bounds, result)
            passed = self._unmoved[bounds.upper[self._unmoved] < 0]
            result.multipliers[passed] = self._prices[passed]
            return result
        if flag not in _INTERRUPTED:  # an interrupted working set is sound, and worth keeping
            self._model = None
            if hot:
                return self.solve(f, bounds)
        return Result.failure(_MESSAGES.get(flag, f"exit flag {flag}"))

    def _flags(self, multipliers: Array) -> Any:
        on_limit = self._soft & (multipliers < (1 - _MOST_OVERCHARGE) * self._prices)
        flags = _ACTIVE + _LOWER * (multipliers < 0) + _NO_SLACK * on_limit
        chosen = (multipliers != 0) & (self._sense != _EQUALITY)
        return (self._sense + flags * chosen).astype(np.intc)

    def _flattened(self, f: Array, bounds: Bounds, first: Result) -> Result:
        """Solve again after large violations, with each price flat over its row's violation."""
        violations = np.concatenate([first.x, self._M @ first.x]) - bounds.upper
        model, flag = self._set_up(f, bounds, _FLATNESS * np.maximum(violations, 1))
        if flag >= 0:
            v, _, flag, info = model.solve()
        if flag <= 0:
            return first
        return Result(v, info["lam"], True, "optimal", first.iterations + info["iterations"])

    def _set_up(self, f: Array, bounds: Bounds, flatness: float | Array) -> tuple[Any, int]:
        model = daqp.Model()
        model.settings = self._settings
        flag, _ = model.setup(self._H, f, self._M, bounds.upper, bounds.lower, self._sense.copy())
        if flag >= 0 and self._soft.any():
            model.soft_weights(rho_u=flatness / self._prices, w_u=self._prices)
        return model, flag
