"""CasADi's conic plugins."""

import io
from collections.abc import Mapping
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import replace
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array
from dmpc_koopman.qp.solvers.base import Bounds, Result, SolverUnavailable, Structure

# Quiet, and accurate enough to agree with IPOPT.
_DEFAULTS: dict[str, dict[str, Any]] = {
    "piqp": {"piqp": {"eps_abs": 1e-9, "eps_rel": 1e-10, "eps_duality_gap_abs": 1e-10,
                      "eps_duality_gap_rel": 1e-12}},
    "osqp": {"osqp": {"verbose": False, "eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 100_000}},
    "qpoases": {"printLevel": "none"},
    "proxqp": {"proxqp": {"eps_abs": 1e-8, "eps_rel": 0.0}},
    "qrqp": {"print_header": False, "print_iter": False, "print_info": False},
    "ipqp": {"print_header": False, "print_iter": False, "print_info": False},
    "highs": {"highs": {"output_flag": False}},
    "gurobi": {"gurobi": {"OutputFlag": 0}},
}  # fmt: skip
_FIRST_ITERATIONS = 5
_TIME_LIMITS = {
    "highs": lambda seconds: {"highs": {"time_limit": seconds}},
    "gurobi": lambda seconds: {"gurobi": {"TimeLimit": seconds}},
}


class Conic:
    def __init__(self, name: str, structure: Structure) -> None:
        self._name, self._structure = name, structure
        self._options = {"error_on_fail": False, **_DEFAULTS.get(name, {})}
        if structure.integers.any():
            self._options["discrete"] = structure.integers.tolist()
        if structure.time_limit and name in _TIME_LIMITS:
            self._options = _merged(self._options, _TIME_LIMITS[name](structure.time_limit))
        self._options = _merged(self._options, structure.options)
        self._solver: Buffered | None = self._build()

    def _build(self) -> Buffered:
        patterns = {"h": _sparsity(self._structure.H), "a": _sparsity(self._structure.M)}
        self._start = [np.zeros(size) for size in np.array(self._structure.M.shape)[[1, 1, 0]]]
        said = io.StringIO()  # banners, and the only account of why a library did not load
        try:
            with redirect_stdout(said), redirect_stderr(said):
                return Buffered(ca.conic("qp", self._name, patterns, self._options))
        except RuntimeError as error:
            cause = f"{self._name} did not start: {_gist(error)}"
            if "is not found" in cause:
                cause = f"CasADi could not load {self._name}, whose library is installed separately"
            raise SolverUnavailable(cause, said.getvalue() + str(error)) from error

    def set_matrices(self, H: Any, M: Any) -> None:
        self._H, self._M = entries(H, self._structure.H), entries(M, self._structure.M)

    def solve(self, f: Array, bounds: Bounds) -> Result:
        solver, self._solver = self._solver or self._build(), None  # kept only if it succeeds
        n, (lower, upper), unused = len(f), bounds, np.empty(0)
        limits = lower[n:], upper[n:], lower[:n], upper[:n]
        try:
            x, _, rows, own = solver(self._H, f, self._M, *limits, *self._start, unused, unused)
        except RuntimeError as error:
            return Result.failure(_gist(error))
        stats = solver.stats()
        if not stats["success"]:
            return Result.failure(str(stats.get("return_status", "failed")))
        self._solver, self._start = solver, [x, own, rows]
        return Result(x, np.concatenate([own, rows]), True, "optimal", stats.get("iter_count", 0))


class QpOases(Conic):
    """CasADi's qpOASES ignores its clock, so a time limit becomes one on the iterations.

    It cannot resume, so each try starts again, with as many as seem to fit in the time left.
    """

    def __init__(self, structure: Structure) -> None:
        self._timed = bool(structure.time_limit) and "nWSR" not in structure.options
        options = {"nWSR": _FIRST_ITERATIONS, **structure.options}
        super().__init__(
            "qpoases", replace(structure, options=options) if self._timed else structure
        )

    def solve(self, f: Array, bounds: Bounds) -> Result:
        deadline = perf_counter() + (self._structure.time_limit or np.inf)
        while True:
            start = perf_counter()
            result = super().solve(f, bounds)
            if not self._timed or "Maximum number of working set" not in result.message:
                return result
            growth = min((deadline - perf_counter()) / (perf_counter() - start), 8)
            if growth < 1.2:
                return Result.failure("time limit")
            self._options["nWSR"] = int(growth * self._options["nWSR"]) + 1


def _gist(error: RuntimeError) -> str:
    """CasADi's message without the trace of its source files."""
    lines = [line for line in str(error).splitlines() if ".cpp:" in line or ".hpp:" in line]
    return (lines or [str(error)])[-1].split(": ", 1)[-1].strip()


def _merged(base: Mapping[str, Any], extra: Mapping[str, Any]) -> dict[str, Any]:
    nested = {k: {**base[k], **v} for k, v in extra.items() if isinstance(base.get(k), dict)}
    return {**base, **extra, **nested}


def _sparsity(pattern: sparse.csc_array) -> ca.Sparsity:
    return ca.Sparsity(*pattern.shape, pattern.indptr.tolist(), pattern.indices.tolist())


def entries(matrix: Any, pattern: sparse.csc_array) -> Array:
    """The values of a dense or sparse matrix at the places of its pattern."""
    if sparse.issparse(matrix):
        return matrix.data
    return matrix[pattern.indices, np.repeat(np.arange(pattern.shape[1]), np.diff(pattern.indptr))]
