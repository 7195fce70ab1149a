"""A nonlinear problem near one point, as the QP that scaling and the optimality check take."""

import casadi as ca
import numpy as np
from scipy.sparse import csc_array

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import QP
from dmpc_koopman.qp.forms.scaling import Converter, Scaling, cost_unit, fitted_to_maxima, scaling
from dmpc_koopman.qp.routes.optimality import fault
from dmpc_koopman.qp.solvers.base import Bounds, Result
from dmpc_koopman.qp.sparsity import pattern_of, with_entries

_LEEWAY = 100.0  # IPOPT stops at a complementarity of about 1e-9 in the problem's own units


class LocalQP:
    """From the derivatives that an IPOPT solver already has."""

    def __init__(self, solver: ca.Function, nlp: dict, layout: Layout) -> None:
        self._layout, size = layout, len(layout.states)
        gradient, jacobian = map(solver.get_function, ("nlp_grad_f", "nlp_jac_g"))
        if jacobian.numel_out(0) != nlp["g"].numel():  # some rows were turned into bounds
            x, p, g = nlp["x"], nlp["p"], ca.densify(nlp["g"])
            jacobian = ca.Function("jacobian", [x, p], [g, ca.jacobian(g, x)])
        self._gradient, self._jacobian = Buffered(gradient), Buffered(jacobian)
        self._A = pattern_of(jacobian.sparsity_out(1))
        self._upper, self._hessian = csc_array((size, size)), None
        if solver.has_function("nlp_hess_l"):  # a quasi-Newton method has none
            hessian = solver.get_function("nlp_hess_l")
            self._upper, self._hessian = pattern_of(hessian.sparsity_out(0)), Buffered(hessian)

    def __call__(self, x: Array, p: Array) -> QP:
        """Of the cost's Hessian, only the diagonal matters here."""
        g, slopes = self._jacobian(x, p)
        H, A = self._upper, with_entries(self._A, slopes)
        if self._hessian:
            H = with_entries(H, self._hessian(x, p, np.ones(1), np.zeros(1))[0])
        H = csc_array((H.diagonal(), np.arange(len(x)), np.arange(len(x) + 1)), H.shape)
        return QP(H, A, self._gradient(x, p)[1] - H @ x, g - A @ x)

    def units(self, x: Array, p: Array, bounds: Bounds) -> Scaling | None:
        qp = self(x, p)
        return scaling(qp, bounds, self._layout) if qp.is_finite() else None

    def is_optimal(self, answer: Result, p: Array, bounds: Bounds, units: Scaling) -> bool:
        """In these units of the variables and constraints, and in the cost's present one."""
        qp = self(answer.x, p)
        present = fitted_to_maxima(units.units, qp, self._layout)
        units = Scaling(present, cost_unit(qp, present, self._layout))
        scaled = Converter(qp, units)
        (H, A), (q, b) = scaled.matrices(qp), scaled.vectors(qp)
        offset, (lower, upper) = np.append(0 * q, b), units.of(bounds)
        answer = answer._replace(
            x=answer.x / units.units[: len(q)],
            multipliers=answer.multipliers * units.units / units.cost,
        )
        limits, hard = Bounds(lower - offset, upper - offset), np.full(len(offset), np.inf)
        return fault(H, A, q, limits, hard, answer, leeway=_LEEWAY) is None
