"""A do-mpc model's equations as CasADi functions."""

from typing import Any, NamedTuple

import casadi as ca


class Equations(NamedTuple):
    """Each takes x, u, z, tvp and p, and all but ``aux`` also the noise."""

    rhs: ca.Function
    algebraic: ca.Function
    outputs: ca.Function
    aux: ca.Function


def equations(model: Any) -> Equations:
    return Equations(model._rhs_fun, model._alg_fun, model._meas_fun, model._aux_expression_fun)


def by_state(model: Any, values: Any) -> Any:
    """A column with one value for each state, as a structure that takes the states' names."""
    return model._x(values)
