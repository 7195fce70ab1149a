"""An offset-free model whose equations the user writes, as ``template_model.py`` does."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.control.prediction import Linearisation, PredictionModel
from dmpc_koopman.models.model import Model
from dmpc_koopman.problem.schedule import schedules
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.qp.adapter.model import equations, shapes


class _Blank(PredictionModel):
    """Takes the place of the constructor that would declare the variables and equations."""

    def __init__(
        self, states: dict[str, int], inputs: Sequence[str], outputs: Sequence[str]
    ) -> None:
        do_mpc.model.Model.__init__(self, "discrete", "SX")
        self.states, self.inputs, self.outputs = states, list(inputs), list(outputs)


class TemplateModel(OffsetFreeModel, _Blank):
    """An ``OffsetFreeModel`` that starts as an empty do-mpc model, for you to write its equations.

    Declare the states ``z`` and ``d``, a ``_u`` for each of ``inputs``, and a measurement for each
    of ``outputs``. Then call ``setup()``. The controller and the estimator use what you wrote.

    Attributes:
        identified (Model): The identified model at the study's sample time.
        E (Array): How the offsets ``d`` enter the next state.
        D (Array): How they enter the outputs.
    """

    def __init__(self, model: Model, study: Problem) -> None:
        super().__init__(model, study)
        self.E, self.D = self.disturbance.E, self.disturbance.D
        self._scheduled = len(list(schedules(study.signals)))

    def setup(self) -> None:
        """If the study has schedules, this adds a ``_tvp`` that ``Study.bind`` fills."""
        if self._scheduled:
            self.set_variable("_tvp", "schedules", self._scheduled)
        super().setup()
        self._check_variables()
        x, u, own = self.x.cat, self.u.cat, equations(self)
        x_next, y = own.rhs(x, u, 0, 0, 0, 0), own.outputs(x, u, 0, 0, 0, 0)
        if ca.depends_on(y, u):
            raise ValueError("a measurement may depend only on the states z and d")
        self.is_linear = self.is_linear and ca.is_linear(ca.vertcat(x_next, y), ca.vertcat(x, u))
        self._transition = ca.Function("transition", [x, u], [x_next])
        self._observation = ca.Function("observation", [x], [y])
        self._advance, self._measure = _Rowwise([x, u], [x_next]), _Rowwise([x], [y])
        self._advance_jacobians = _Rowwise([x, u], [ca.jacobian(x_next, v) for v in (x, u)])
        self._measure_jacobian = _Rowwise([x], [y, ca.jacobian(y, x)])

    def transition(self, x: Any, u: Any) -> Any:
        return self._transition(x, u)

    def observation(self, x: Any) -> Any:
        return self._observation(x)

    def define(self, model: Any, x_next: Any, y: Any) -> None:
        """That model also gets the user's own expressions."""
        x = ca.vertcat(*(model.x[name] for name in self.states))
        u = ca.vertcat(*(model.u[name] for name in self.inputs))
        for name in shapes(self.aux):
            if name not in ("default", *self.outputs):
                expression = ca.Function("aux", [self.x.cat, self.u.cat], [self.aux[name]])
                model.set_expression(name, expression(x, u))
        super().define(model, x_next, y)

    def advance(self, x: Array, u: Array) -> Array:
        return self._advance(x, u)[0][..., 0]

    def measure(self, x: Array) -> Array:
        return self._measure(x)[0][..., 0]

    def advance_jacobians(self, x: Array, u: Array) -> tuple[Array, Array]:
        A, B = self._advance_jacobians(x, u)
        return A, B

    def measure_jacobian(self, x: Array) -> tuple[Array, Array]:
        y, C = self._measure_jacobian(x)
        return y[..., 0], C

    def simulate(self, x0: Array, plans: Array) -> tuple[Array, Array]:
        x = np.array([self._trajectory(x0, plan) for plan in plans])
        return x, self.measure(x)

    def linearise(self, x0: Array, u: Array) -> Linearisation:
        x = self._trajectory(x0, u)
        return Linearisation(x, *self.advance_jacobians(x[:-1], u), *self.measure_jacobian(x))

    def _trajectory(self, x0: Array, plan: Array) -> Array:
        states = [x0]
        for u in plan:
            states += self._advance.function(states[-1], u)
        return np.array(states)

    def _check_variables(self) -> None:
        for kind, declared, needed in (
            ("states", self.x, self.states),
            ("inputs", self.u, dict.fromkeys(self.inputs, 1)),
            ("measurements", self.y, dict.fromkeys(self.outputs, 1)),
        ):
            if list(shapes(declared).items()) != [(n, (size, 1)) for n, size in needed.items()]:
                raise ValueError(f"the model's {kind} must have these sizes and order: {needed}")
        if self.n_z or self.n_p or self.n_tvp != self._scheduled:
            raise ValueError(
                "the model can have no _z, _p or _tvp of its own; state what varies in the study, "
                "as a schedule or a measured disturbance"
            )


class _Rowwise:
    """Evaluates matrices at one point, or at a batch with one point in each row."""

    def __init__(self, symbols: list[Any], matrices: list[Any]) -> None:
        by_rows = [ca.densify(matrix).T for matrix in matrices]
        self.function = Buffered(ca.Function("rowwise", symbols, by_rows))
        self._shapes = [matrix.shape for matrix in matrices]

    def __call__(self, *arguments: Array) -> list[Array]:
        batch = np.broadcast_shapes(*(np.shape(argument)[:-1] for argument in arguments))
        rows = [
            np.broadcast_to(a, (*batch, a.shape[-1])).reshape(-1, a.shape[-1]) for a in arguments
        ]
        results = zip(*map(self.function, *rows), strict=True)
        return [
            np.reshape(values, (*batch, *shape))
            for values, shape in zip(results, self._shapes, strict=True)
        ]
