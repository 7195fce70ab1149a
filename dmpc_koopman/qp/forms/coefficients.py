"""One term's coefficients as a quadratic cost and affine constraints."""

from typing import Any

import casadi as ca
import numpy as np
from scipy.sparse import coo_array

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array, Indices
from dmpc_koopman.qp.forms.terms import Term, held, spread


class NotQuadratic(ValueError):
    """The cost is not quadratic, or a constraint is not affine."""


class Coefficients:
    """``f = ½ xᵀ H x + qᵀ x + constant`` and ``g = A x + b``, at all of the term's places.

    Attributes:
        vectors, matrices: Give the entries of q and b, and of H and A, for the parameters.
        H_places, A_places: The rows and columns of those entries. A's rows count from the term's.
        rows: How many constraints the term adds.
        in_cost, q_varies: The variables that the cost holds, and whose q depends on parameters.
    """

    def __init__(self, term: Term) -> None:
        kind = ca.SX if term.function.is_a("SXFunction") else ca.MX
        variables, parameters = term.variables, term.parameters
        x, p = kind.sym("x", variables.shape[1]), kind.sym("p", parameters.shape[1])
        f, g = term.function(x, p)
        (H, gradient), A = ca.hessian(f, x), ca.jacobian(g, x)
        if held(_entries(H, A), x).any() and not _is_quadratic(f, g, x, p):
            raise NotQuadratic
        at_origin = ca.Function("parts", [x, p], [ca.densify(gradient), g, H, A])
        q, b, H, A = at_origin(kind.zeros(x.numel()), p)
        _probe(Buffered(term.function), ca.Function("coefficients", [p], [q, b, H, A]))

        self.variables, self.rows = variables, len(variables) * g.numel()
        self.vectors = _Mapped([q, b], p, parameters)
        self.matrices = _Mapped([H, A], p, parameters)
        self.H_places = [variables[:, side].ravel() for side in _coordinates(H.sparsity())]
        rows, columns = _coordinates(A.sparsity())
        first_rows = g.numel() * np.arange(len(variables))[:, None]
        self.A_places = [(first_rows + rows).ravel(), variables[:, columns].ravel()]
        self.in_cost = variables[:, held(f, x)]
        self.cost_varies = bool(held(_entries(H), p).any())
        varying = ca.which_depends(q, p, 1, True) if p.numel() and q.numel() else [0] * q.numel()
        self.q_varies = variables[:, np.array(varying, dtype=bool)]


class _Mapped:
    """Evaluates expressions of one place's parameters at every place.

    Attributes:
        parameters: The positions of those that the expressions hold.
    """

    def __init__(self, expressions: list[Any], p: Any, parameters: Indices) -> None:
        chosen = np.flatnonzero(held(_entries(*expressions), p))
        own = type(p).sym("p", len(chosen))
        whole = ca.Function("whole", [p], expressions)
        function = ca.Function("own", [own], whole(spread(own, chosen, p.numel())))
        self.parameters, self._constant = parameters[:, chosen].ravel(), None
        if len(chosen):
            self._function = Buffered(function.map(len(parameters)))
        else:
            once = Buffered(function)(np.empty(0))
            self._constant = [np.tile(entries, len(parameters)) for entries in once]

    def __call__(self, p: Array) -> list[Array]:
        return self._constant or self._function(p[self.parameters])


def _is_quadratic(f: Any, g: Any, x: Any, p: Any) -> bool:
    """With symbols for what depends on p alone, as a lookup table's derivative hides its zeros."""
    plain = ca.extract_parametric(ca.vertcat(f, g), p)[0]
    return not held(_entries(ca.hessian(plain[0], x)[0], ca.jacobian(plain[1:, 0], x)), x).any()


def _probe(term: Buffered, coefficients: ca.Function) -> None:
    """Steps, signs and rounding have no derivative to show, so compare values as well."""
    random = np.random.default_rng(0)
    p = random.uniform(0.5, 1.5, coefficients.numel_in(0))
    q, b, *entries = Buffered(coefficients)(p)
    H, A = (
        coo_array((values, _coordinates(pattern)), shape=pattern.shape).tocsr()
        for values, pattern in zip(entries, map(coefficients.sparsity_out, (2, 3)), strict=True)
    )
    H_sizes, A_sizes, direction = abs(H), abs(A), random.uniform(0.5, 1.5, len(q))
    constant = term(0 * direction, p)[0].sum()
    for size in (0.1, -0.1, 3, -3, 100, -100, 1e4, -1e4):
        x = size * direction
        f, g = term(x, p)
        rounding = 1e-9 * (abs(x) @ (H_sizes @ abs(x) + abs(q)) + abs(constant))
        if abs(f.sum() - x @ (H @ x / 2 + q) - constant) > rounding + 1e-12:
            raise NotQuadratic
        if (abs(g - A @ x - b) > 1e-9 * (A_sizes @ abs(x) + abs(b)) + 1e-12).any():
            raise NotQuadratic


def _coordinates(sparsity: ca.Sparsity) -> tuple[Indices, ...]:
    return tuple(np.array(side, dtype=np.intp) for side in sparsity.get_triplet())


def _entries(*matrices: Any) -> Any:
    return ca.veccat(*(matrix.nz[:] for matrix in matrices))
