"""The matrices and vectors of do-mpc's problem, as functions of its parameters."""

from contextlib import suppress
from copy import copy
from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import csc_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array


class NotQuadratic(ValueError):
    """The cost is not quadratic, or a constraint is not affine."""


class ParametricQP:
    """A cost f and constraints g of the variables x and parameters p, in the form::

        f = ½ xᵀ H(p) x + q(p)ᵀ x + constant        g = A(p) x + b(p)

    Attributes:
        H, A: The sparsity patterns.
        in_cost: For each variable, whether the cost holds it.
        in_matrices: The parameters that H or A depend on.
        q_varies: For each variable, whether its entry of q depends on the parameters.
    """

    def __init__(self, x: Any, p: Any, f: Any, g: Any) -> None:
        problem = ca.Function("problem", [x, p], [f, ca.densify(g)])
        if not problem.is_a("SXFunction"):
            with suppress(RuntimeError):  # a graph with a lookup table, say, stays MX
                problem = problem.expand()
            symbols = ca.SX if problem.is_a("SXFunction") else ca.MX
            x, p = symbols.sym("x", x.numel()), symbols.sym("p", p.numel())
        f, g = problem(x, p)
        (H, gradient), A = ca.hessian(f, x), ca.jacobian(g, x)
        if ca.depends_on(_entries(H, A), x):
            raise NotQuadratic
        terms = ca.Function("terms", [x, p], [ca.densify(gradient), g, H, A])
        q, b, H, A = terms(type(x).zeros(x.numel()), p)
        self._factors: tuple[Array | float, ...] = (1.0,) * 4  # on q, b, H and A
        self._vectors = Buffered(ca.Function("vectors", [p], [q, b]))
        self._matrices = Buffered(ca.Function("matrices", [p], [H, A]))
        self.H, self.A = pattern_of(H.sparsity()), pattern_of(A.sparsity())
        self.in_cost = _held(f, x)
        self.in_matrices = np.flatnonzero(_held(_entries(H, A), p))
        self.cost_varies = bool(_held(_entries(H), p).any())
        self.q_varies = np.array(ca.which_depends(q, p, 1, True), dtype=bool)
        self._probe(Buffered(problem), p.numel())

    def vectors(self, p: Array) -> tuple[Array, Array]:
        """q and b."""
        q, b = self._vectors(p)
        return q * self._factors[0], b * self._factors[1]

    def matrices(self, p: Array) -> tuple[csc_array, csc_array]:
        """H and A, always with the same sparsity patterns."""
        H, A = self._matrices(p)
        return with_entries(self.H, H * self._factors[2]), with_entries(
            self.A, A * self._factors[3]
        )

    def scaled(self, units: Array, cost: float) -> "ParametricQP":
        """The same QP in the units of a ``Scaling``."""
        variables, constraints = np.split(units, [self.A.shape[1]])
        H, A, other = self.H.tocoo(), self.A.tocoo(), copy(self)
        other._factors = (
            variables / cost,
            1 / constraints,
            variables[H.row] * variables[H.col] / cost,
            variables[A.col] / constraints[A.row],
        )
        return other

    def _probe(self, problem: Buffered, parameters: int) -> None:
        """Steps, signs and rounding have no derivative to show, so compare values as well."""
        random = np.random.default_rng(0)
        p = random.uniform(0.5, 1.5, parameters)
        (q, b), (H, A) = self.vectors(p), self.matrices(p)
        direction = random.uniform(0.5, 1.5, len(q))
        constant = problem(0 * direction, p)[0].sum()
        for size in (0.1, -0.1, 3, -3, 100, -100, 1e4, -1e4):
            x = size * direction
            f, g = problem(x, p)
            rounding = 1e-9 * (abs(x) @ (abs(H) @ abs(x) + abs(q)) + abs(constant))
            if abs(f.sum() - x @ (H @ x / 2 + q) - constant) > rounding + 1e-12:
                raise NotQuadratic
            if (abs(g - A @ x - b) > 1e-9 * (abs(A) @ abs(x) + abs(b)) + 1e-12).any():
                raise NotQuadratic


def is_convex(H: csc_array) -> bool:
    """Whether H is positive semidefinite, told by the pivots of its symmetric factorisation."""
    diagonal = np.abs(H.diagonal())
    scale = diags_array(1 / np.sqrt(np.where(diagonal > 0, diagonal, 1e-30)))
    shifted = (scale @ H @ scale + 1e-8 * eye_array(H.shape[0])).tocsc()
    try:
        factors = splu(shifted, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.U.diagonal() > 0).all())


def with_entries(pattern: csc_array, entries: Array) -> csc_array:
    return csc_array((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


def pattern_of(sparsity: ca.Sparsity) -> csc_array:
    rows, starts = (np.array(v, dtype=np.intc) for v in (sparsity.row(), sparsity.colind()))
    return csc_array((np.ones(sparsity.nnz()), rows, starts), shape=sparsity.shape)


def _entries(*matrices: Any) -> Any:
    return ca.veccat(*(matrix.nz[:] for matrix in matrices))


def _held(expression: Any, symbols: Any) -> Any:
    """For each symbol, whether the expression holds it."""
    if expression.nnz() == 0:
        return np.zeros(symbols.numel(), dtype=bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)
