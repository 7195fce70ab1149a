"""Gurobi, through CasADi or through its own Python interface."""

import ctypes
import os
import re
from collections.abc import Iterator
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array
from dmpc_koopman.qp.solvers.base import Bounds, Result, SolverUnavailable, Structure
from dmpc_koopman.qp.solvers.conic import Conic

_LIBRARY = re.compile(r"(?:lib)?gurobi(\d+)\.(?:so|dylib|dll)")
_INSTEAD = 'solver="gurobipy" (free for 200 variables), "daqp" or "piqp"'


def through_casadi(structure: Structure) -> Conic:
    """CasADi's interface, which needs a full licence."""
    library = _load_library()
    try:
        return Conic("gurobi", structure)
    except SolverUnavailable as error:
        if re.search("10009|licen[sc]e", error.log, re.IGNORECASE):
            cause = (
                "Gurobi found no licence that is valid through CasADi (the one that comes with "
                "gurobipy is not); set GRB_LICENSE_FILE to a full licence"
            )
        elif "Failed to load" in error.log or "is not found" in error.log:
            cause = (
                f"CasADi could not open {library}; add its folder to LD_LIBRARY_PATH"
                if library
                else "Gurobi's library was not found; set GUROBI_HOME to where it is installed"
            )
        else:
            raise
        raise SolverUnavailable(f"{cause}, or use {_INSTEAD}") from error


def _load_library() -> Path | None:
    """CasADi opens ``libgurobi$GUROBI_VERSION`` by name, which works once it is in memory."""
    wanted = os.environ.get("GUROBI_VERSION")
    for folder in _library_folders():
        for path in sorted(folder.glob("*gurobi*"), reverse=True):
            if (match := _LIBRARY.fullmatch(path.name)) and wanted in (None, match[1]):
                if "gurobipy" in (folder.name, folder.parent.name):
                    import_module("gurobipy")  # its copy has no name of its own until then
                else:
                    ctypes.CDLL(str(path))
                os.environ["GUROBI_VERSION"] = match[1]
                return path
    return None


def _library_folders() -> Iterator[Path]:
    if home := os.environ.get("GUROBI_HOME"):
        yield from (Path(home, "lib"), Path(home, "bin"))
    yield from map(Path, filter(None, os.environ.get("LD_LIBRARY_PATH", "").split(os.pathsep)))
    if (package := find_spec("gurobipy")) and package.origin:
        yield from (Path(package.origin).parent / name for name in (".libs", "."))


class Gurobipy:
    def __init__(self, structure: Structure) -> None:
        try:
            import gurobipy
        except ImportError as error:
            raise SolverUnavailable(
                "gurobipy is not installed; run pip install gurobipy"
            ) from error
        self._gurobi, self._structure = gurobipy, structure
        parameters = {"OutputFlag": 0, "BarConvTol": 1e-11, "TimeLimit": structure.time_limit}
        parameters = {k: v for k, v in {**parameters, **structure.options}.items() if v is not None}
        try:
            self._environment = gurobipy.Env(params=parameters)
            self._check_licence()
        except gurobipy.GurobiError as error:
            too_large = error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED
            raise SolverUnavailable(
                f"this QP has {structure.M.shape[1]} variables and {structure.M.shape[0]} "
                "constraints, too many for Gurobi's free licence (200 variables); shorten the "
                'horizon, install a full licence, or use solver="daqp" or "piqp"'
                if too_large
                else f'gurobipy did not start: {error}; solver="daqp" and "piqp" need no licence'
            ) from error

    def _check_licence(self) -> None:
        """Gurobi checks the size only when it solves, so solve an easy problem of this size."""
        m, n = self._structure.M.shape
        self.set_matrices(sparse.eye_array(n) * min(self._structure.H.nnz, 1), self._structure.M)
        self._optimise(np.zeros(n), Bounds(np.repeat([0, -np.inf], [n, m]), np.ones(n + m)))

    def set_matrices(self, H: Any, M: Any) -> None:
        self._H, self._M = sparse.csr_matrix(H / 2), sparse.csr_matrix(M)
        self._H.eliminate_zeros()
        self._model: Any = None

    def solve(self, f: Array, bounds: Bounds) -> Result:
        try:
            self._optimise(f, bounds)
        except self._gurobi.GurobiError as error:
            self._model = None
            return Result.failure(str(error))
        model, codes = self._model, self._gurobi.GRB.Status
        if model.Status != codes.OPTIMAL:
            names = {getattr(codes, name): name for name in dir(codes) if name.isupper()}
            self._model = None
            return Result.failure(names[model.Status].lower().replace("_", " "))
        return Result(self._x.X, self._multipliers(len(f)), True, "optimal", model.BarIterCount)

    def _multipliers(self, n: int) -> Array:
        """NaN where Gurobi has none, as with integers and on some solved QPs."""
        multipliers = np.zeros(len(self._structure.equalities))
        try:
            multipliers[:n] = -self._x.RC
            for rows, _, constraint in self._constraints:
                multipliers[rows] -= constraint.Pi
        except (self._gurobi.GurobiError, AttributeError):
            multipliers[:] = np.nan
        return multipliers

    def _optimise(self, f: Array, bounds: Bounds) -> None:
        if self._model is None:
            self._state(bounds)
        self._x.LB, self._x.UB, self._x.Obj = bounds.lower[: len(f)], bounds.upper[: len(f)], f
        for rows, side, constraint in self._constraints:
            constraint.RHS = bounds[side][rows]
        self._model.optimize()

    def _state(self, bounds: Bounds) -> None:
        n, equal = self._M.shape[1], self._structure.equalities
        model = self._model = self._gurobi.Model(env=self._environment)
        self._x = model.addMVar(n, vtype=np.where(self._structure.integers, "I", "C"))
        model.setMObjective(self._H, None, 0.0, self._x, self._x)
        self._constraints = []
        for sense, side, chosen in (("=", 0, equal), (">", 0, ~equal), ("<", 1, ~equal)):
            rows = n + np.flatnonzero((chosen & np.isfinite(bounds[side]))[n:])
            if len(rows):
                constraint = model.addMConstr(self._M[rows - n], self._x, sense, bounds[side][rows])
                self._constraints.append((rows, side, constraint))
        model.update()
