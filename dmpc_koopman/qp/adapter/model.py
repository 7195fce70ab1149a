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


def shapes(struct: Any) -> dict[str, tuple[int, int]]:
    every = {name: struct[name].shape for name in struct.keys()}  # noqa: SIM118  (not a dict)
    return {name: shape for name, shape in every.items() if all(shape)}


def entry_names(struct: Any) -> list[str]:
    """Those of a vector go by names such as ``x[0]``."""
    sizes = {name: rows * columns for name, (rows, columns) in shapes(struct).items()}
    return [name if n == 1 else f"{name}[{i}]" for name, n in sizes.items() for i in range(n)]
