"""The matrices and vectors of do-mpc's problem, as functions of its parameters."""

from contextlib import suppress

import casadi as ca
import numpy as np
from scipy import sparse

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array

Matrix = sparse.csc_array


class ParametricQP:
    """The problem ``nlp`` of ``casadi.nlpsol``, whose cost is quadratic and constraints affine::

        f = ½ xᵀ H(p) x + q(p)ᵀ x + constant        g = A(p) x + b(p)

    ``H`` and ``A`` hold the sparsity patterns, with ones as entries.
    """

    def __init__(self, nlp: dict) -> None:
        x, p = nlp["x"], nlp["p"]
        function = ca.Function("problem", [x, p], [nlp["f"], nlp["g"]])
        with suppress(RuntimeError):  # an MX graph with a lookup table, say, stays as it is
            function = function.expand()
        symbols = ca.SX if function.is_a("SXFunction") else ca.MX
        x, p = symbols.sym("x", x.numel()), symbols.sym("p", p.numel())
        f, g = function(x, p)
        (H, gradient), A = ca.hessian(f, x), ca.jacobian(g, x)
        self.is_qp = not ca.depends_on(ca.veccat(H.nz[:], A.nz[:]), x)
        self.matrices_vary = ca.depends_on(ca.veccat(H.nz[:], A.nz[:]), p)

        terms = ca.Function("terms", [x, p], [ca.densify(gradient), ca.densify(g), H, A])
        q, b, H, A = terms(symbols.zeros(x.numel()), p)
        self._vectors = Buffered(ca.Function("vectors", [p], [q, b]))
        self._matrices = Buffered(ca.Function("matrices", [p], [H, A]))
        self.H, self.A = _pattern(H.sparsity()), _pattern(A.sparsity())
        self.in_cost = np.array(ca.which_depends(f, x, 1, False), dtype=bool)
        self.q_varies, self.b_varies = (
            np.array(ca.which_depends(ca.densify(v), p, 1, True), dtype=bool) for v in (q, b)
        )

    def vectors(self, p: Array) -> list[Array]:
        """q and b."""
        return self._vectors(p)

    def matrices(self, p: Array) -> tuple[Matrix, Matrix]:
        """H and A, always with the same sparsity patterns."""
        H, A = self._matrices(p)
        return with_entries(self.H, H), with_entries(self.A, A)


def with_entries(pattern: Matrix, entries: Array) -> Matrix:
    return Matrix((entries, pattern.indices, pattern.indptr), shape=pattern.shape)


def _pattern(sparsity: ca.Sparsity) -> Matrix:
    rows, starts = (np.array(v, dtype=np.intc) for v in (sparsity.row(), sparsity.colind()))
    return Matrix((np.ones(sparsity.nnz()), rows, starts), shape=sparsity.shape)
