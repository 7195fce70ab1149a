"""The model and the Kalman filter as CasADi functions.

``drivers`` are the inputs and then the measured disturbances. Matrices are returned transposed,
because CasADi stores by columns and C by rows.
"""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.export import symbolic
from dmpc_koopman.models.analysis import resting_state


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
        model, held = self._identified, self._model.delayed_inputs
        y, known = ca.MX.sym("y", len(model.outputs)), ca.MX.sym("known", len(model.inputs))
        z = symbolic.encode(model, y) + ca.if_else(ca.mmin(known), self._encoder_bias(), 0)
        sources = np.maximum(held, 0).tolist()
        filled = known[self._places, 0][sources, 0] * ca.DM(1.0 * (held >= 0))
        z = ca.if_else(filled, symbolic.standardise(model.input_scaler, self._u)[sources, 0], z)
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


def _function(name: str, arguments: list[Any], results: dict[str, Any]) -> ca.Function:
    names = [argument.name() for argument in arguments]
    return ca.Function(name, arguments, list(results.values()), names, list(results), {"cse": True})


def _sparse(matrix: Any) -> ca.DM:
    return ca.sparsify(ca.DM(matrix))
