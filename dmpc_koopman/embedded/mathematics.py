"""The model and the Kalman filter as CasADi functions, and those as C.

``drivers`` are the inputs and then the measured disturbances. Matrices are returned transposed,
because CasADi stores by columns and C by rows.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.export import symbolic
from dmpc_koopman.export.c_code import NO_WARNINGS
from dmpc_koopman.models.analysis import resting_state

# CasADi's dense product runs along rows. Along columns, compilers can vectorise it.
_PRODUCT = """void casadi_mtimes_dense(const casadi_real* x, casadi_int nrow_x, casadi_int ncol_x,
    const casadi_real* y, casadi_int ncol_y, casadi_real* z, casadi_int tr) {
"""
_BY_COLUMNS = """  for (casadi_int c = 0; c < ncol_y && !tr; ++c)
    accumulate(z + c * nrow_x, nrow_x, y + c * ncol_x, ncol_x, x, nrow_x);
  if (!tr) return;
"""
_WRAPPER = """
{signature} {{
  const casadi_real *arg[{most_arguments}] = {{{arguments}}};
  casadi_real *res[{most_results}] = {{{results}}};
  {inner}(arg, res, integer_work, real_work, 0);
}}
"""


class Mathematics:
    """All that the hand-written C needs of a controller's model."""

    def __init__(self, controller: Controller) -> None:
        self._estimator, self._model = controller.estimator, controller.estimator.model
        self._identified = identified = controller.model
        order = [*controller.inputs, *controller.disturbances]
        self._places = [order.index(name) for name in identified.inputs]
        self._n, self._moved = identified.latent_size, len(controller.inputs)
        self._x, self._drivers = ca.MX.sym("x", self._model.n_x), ca.MX.sym("drivers", len(order))
        self._P, self._u = ca.MX.sym("P", *[self._model.n_x] * 2), self._drivers[self._places]

    def functions(self) -> list[ca.Function]:
        x, drivers = self._x, self._drivers
        following = self._model.transition(x, self._u)
        advance = {"x_next": following, "y_next": self._model.observation(following)}
        y, C = self._output(following)
        B = ca.jacobian(following[: self._n], drivers)[:, : self._moved]
        slopes = {"A": self._state_matrix().T, "B": B.T, "C": C[:, : self._n].T}
        return [
            _function("advance", [x, drivers], advance),
            _function("linearise", [x, drivers], {"x_next": following, "y_next": y, **slopes}),
            self._start(),
            self._predict(),
            self._correct(),
        ]

    def _state_matrix(self) -> Any:
        return symbolic.state_matrix(self._identified, self._u)

    def _output(self, x: Any) -> tuple[Any, Any]:
        """The outputs and their Jacobian."""
        y = self._model.observation(self._x)
        return tuple(ca.Function("output", [self._x], [y, ca.jacobian(y, self._x)]).call([x], True))

    def _start(self) -> ca.Function:
        """As ``OffsetFreeModel.initial_state``."""
        model, scaler, held = (
            self._identified,
            self._identified.input_scaler,
            self._model.delayed_inputs,
        )
        y, known = ca.MX.sym("y", len(model.outputs)), ca.MX.sym("known", len(model.inputs))
        z = symbolic.encode(model, y) + ca.if_else(ca.mmin(known), self._encoder_bias(), 0)
        sources = np.maximum(held, 0).tolist()
        filled = known[self._places, 0][sources, 0] * ca.DM(1.0 * (held >= 0))
        z = ca.if_else(filled, ((self._u - scaler.mean) / scaler.scale)[sources, 0], z)
        x = ca.vertcat(z, ca.DM.zeros(y.numel()))
        x = self._shifted(x, y - self._model.observation(x))
        results = {"x": x, "P": ca.MX(_sparse(self._estimator.P0))}
        return _function("start", [y, self._drivers, known], results)

    def _encoder_bias(self) -> Any:
        model, scaler = self._identified, self._identified.output_scaler
        under_feedback = model.evidence and model.evidence.feedback
        if not under_feedback or resting_state(model, model.input_scaler.mean) is None:
            return ca.MX.zeros(self._n)
        pushed = symbolic.step(model, ca.MX.zeros(self._n), self._u)
        rest = ca.solve(ca.densify(ca.MX.eye(self._n) - self._state_matrix()), pushed, "qr")
        y, (low, high) = symbolic.decode(model, rest), scaler.known_range
        inside = ca.mmin(ca.logic_and(y >= low, y <= high))
        return ca.if_else(inside, rest - symbolic.encode(model, y), 0)

    def _predict(self) -> ca.Function:
        kalman, p = self._estimator.filter, len(self._identified.outputs)
        x = self._model.transition(self._x, self._u)
        below = ca.horzcat(ca.DM(p, self._n), ca.DM.eye(p))
        A = ca.vertcat(ca.horzcat(self._state_matrix(), _sparse(self._model.disturbance.E)), below)
        P = A @ self._P @ A.T + _sparse(kalman.Q)
        y, C = self._output(x)
        variance = ca.sum2((C @ P) * C) + kalman.R.diagonal()
        results = {"x_next": x, "P_next": P, "y": y, "C": C.T, "variance": variance}
        return _function("predict", [self._x, self._P, self._drivers], results)

    def _correct(self) -> ca.Function:
        """One reading after another, which equals all at once, as their noises are independent."""
        p, noises = len(self._identified.outputs), self._estimator.filter.R.diagonal()
        C = ca.MX.sym("C", self._model.n_x, p)
        errors, used, jumps = (ca.MX.sym(name, p) for name in ("errors", "used", "jumps"))
        change, P = ca.MX.zeros(self._model.n_x), self._P
        for i, (c, noise) in enumerate(zip(ca.horzsplit(C), noises, strict=True)):
            spread = P @ c
            gain = used[i] * spread / (ca.dot(c, spread) + noise)
            change, P = change + gain * (errors[i] - ca.dot(c, change)), P - gain @ spread.T
        results = {"x_next": self._shifted(self._x + change, jumps), "P_next": (P + P.T) / 2}
        return _function("correct", [self._x, self._P, C, errors, used, jumps], results)

    def _shifted(self, x: Any, jump: Any) -> Any:
        return x + _sparse(self._model.disturbance.shift) @ jump


def c_source(functions: Sequence[ca.Function], name: str) -> tuple[str, list[str]]:
    """C with a plain ``<name>_math_<function>`` for each, and their signatures.

    They share one static work space, so that the stack stays small.
    """
    generator, signatures, wrappers = (
        ca.CodeGenerator(f"{name}_math", {"casadi_int": "int"}),
        [],
        [],
    )
    inners = [_renamed(function, f"{name}_casadi_{function.name()}") for function in functions]
    for function, inner in zip(functions, inners, strict=True):
        generator.add(inner)
        arguments, results = function.name_in(), function.name_out()
        parameters = [
            *(f"const double *{n}" for n in arguments),
            *(f"double *{n}" for n in results),
        ]
        signatures.append(f"void {name}_math_{function.name()}({', '.join(parameters)})")
        wrappers.append(
            _WRAPPER.format(
                signature=signatures[-1],
                inner=inner.name(),
                most_arguments=inner.sz_arg(),
                most_results=inner.sz_res(),
                arguments=", ".join(arguments),
                results=", ".join(results),
            )
        )
    work = (
        f"\nstatic casadi_int integer_work[{1 + max(inner.sz_iw() for inner in inners)}];"
        f"\nstatic casadi_real real_work[{1 + max(inner.sz_w() for inner in inners)}];\n"
    )
    code = generator.dump().replace(_PRODUCT, _PRODUCT + _BY_COLUMNS)
    return "".join(
        [f'#include "{name}_private.h"\n\n', NO_WARNINGS, code, work, *wrappers]
    ), signatures


def _function(name: str, arguments: list[Any], results: dict[str, Any]) -> ca.Function:
    names = [argument.name() for argument in arguments]
    return ca.Function(name, arguments, list(results.values()), names, list(results), {"cse": True})


def _renamed(function: ca.Function, name: str) -> ca.Function:
    """With dense results, as C expects."""
    arguments = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
    return ca.Function(name, arguments, [ca.densify(r) for r in function.call(arguments, True)])


def _sparse(matrix: Any) -> ca.DM:
    return ca.sparsify(ca.DM(matrix))
