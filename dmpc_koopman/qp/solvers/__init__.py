"""QP solvers behind one small interface, chosen by name."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import casadi as ca

from dmpc_koopman._common import suggestion
from dmpc_koopman.qp.solvers.base import Solver, Structure
from dmpc_koopman.qp.solvers.conic import Conic, QpOases
from dmpc_koopman.qp.solvers.daqp_screened import plain_or_screened
from dmpc_koopman.qp.solvers.gurobi import Gurobipy, through_casadi
from dmpc_koopman.qp.solvers.piqp import own_or_casadi


@dataclass(frozen=True)
class Backend:
    build: Callable[[Structure], Solver]
    soft: bool = False  # takes soft constraints, and so needs no slack variables
    integers: bool = False
    prefers_sparse: bool = False  # is faster with the states left in
    multistage: bool = False  # is faster still with only the states of every few steps
    sparse_stand_in: str | None = None  # who takes over when a dense solver meets the sparse form


def _conic(name: str, **traits: bool) -> Backend:
    return Backend(partial(Conic, name), **traits)  # type: ignore[arg-type]


BACKENDS = {
    "daqp": Backend(plain_or_screened, soft=True, sparse_stand_in="piqp"),
    "piqp": Backend(own_or_casadi, prefers_sparse=True, multistage=True),
    "osqp": _conic("osqp"),
    "qpoases": Backend(QpOases),
    "proxqp": _conic("proxqp"),
    "qrqp": _conic("qrqp"),
    "ipqp": _conic("ipqp"),
    "highs": _conic("highs", integers=True),
    "cplex": _conic("cplex", integers=True, prefers_sparse=True),
    "mosek": _conic("mosek", integers=True, prefers_sparse=True),
    "xpress": _conic("xpress", integers=True, prefers_sparse=True),
    "gurobi": Backend(through_casadi, integers=True),
    "gurobipy": Backend(Gurobipy, integers=True),
}
SOLVERS = (*BACKENDS, "ipopt")


def backend(name: str) -> Backend:
    """A listed solver, or any other conic plugin that CasADi can load."""
    return BACKENDS.get(name) or _conic(name)


def check_solver(name: str) -> str:
    if name not in SOLVERS and not (str(name).isidentifier() and ca.has_conic(name)):
        raise ValueError(f"unknown solver {name!r}; {suggestion(str(name), SOLVERS)}")
    return name
