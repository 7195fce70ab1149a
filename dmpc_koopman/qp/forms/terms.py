"""A problem as a sum of small terms, each of which may hold at many steps of the horizon.

CasADi then differentiates one step instead of all, which is most of a set-up's work.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

from dmpc_koopman._common import Indices, Mask


class Term(NamedTuple):
    """A cost f and constraints g of a few variables and parameters.

    Attributes:
        function: Maps those variables and parameters to f and g.
        variables, parameters: Their positions in the whole problem, with a row for each place
            at which the term holds.
    """

    function: ca.Function
    variables: Indices
    parameters: Indices

    @classmethod
    def of(cls, x: Any, p: Any, f: Any, g: Any) -> Self:
        """From expressions in all of the problem's variables x and parameters p."""
        whole = ca.Function("whole", [x, p], [ca.densify(f), ca.densify(g)])
        if not whole.is_a("SXFunction"):
            with suppress(RuntimeError):  # a graph with a lookup table, say, stays MX
                whole = whole.expand()
        kind = ca.SX if whole.is_a("SXFunction") else ca.MX
        x, p = kind.sym("x", x.numel()), kind.sym("p", p.numel())
        expressions = ca.vertcat(*whole(x, p))
        places = [np.flatnonzero(held(expressions, symbols)) for symbols in (x, p)]
        own = [kind.sym("own", len(chosen)) for chosen in places]
        function = ca.Function(
            "term", own, whole(*map(spread, own, places, (x.numel(), p.numel())))
        )
        return cls(function, places[0][None], places[1][None])

    def repeated(self, count: int, variable_strides: Indices, parameter_strides: Indices) -> Self:
        """At this and the next steps. A stride is how far a position moves with each step."""
        steps = np.arange(count)[:, None]
        return self._replace(
            variables=self.variables + steps * variable_strides[self.variables],
            parameters=self.parameters + steps * parameter_strides[self.parameters],
        )

    def restricted(self, used: Mask) -> "Term":
        """With the other parameters at zero. Positions then count only those that are ``used``."""
        kind = ca.SX if self.function.is_a("SXFunction") else ca.MX
        kept = np.flatnonzero(used[self.parameters[0]])
        x, p = kind.sym("x", self.variables.shape[1]), kind.sym("p", len(kept))
        results = self.function(x, spread(p, kept, self.parameters.shape[1]))
        places = (np.cumsum(used) - 1)[self.parameters[:, kept]]
        return Term(ca.Function("term", [x, p], results), self.variables, places)

    def __call__(self, x: Any, p: Any) -> tuple[Any, Any]:
        """The summed cost and the stacked constraints, for symbols of the whole problem."""
        arguments = [
            ca.reshape(symbols[places.ravel().tolist(), 0], places.shape[::-1])
            for symbols, places in ((x, self.variables), (p, self.parameters))
        ]
        f, g = self.function.map(len(self.variables))(*arguments)
        return ca.sum2(f), ca.vec(g)


def summed(terms: Sequence[Term], variables: int, parameters: int) -> ca.Function:
    """The whole problem's cost and constraints, as a function of its variables and parameters."""
    x, p = ca.MX.sym("x", variables), ca.MX.sym("p", parameters)
    costs, constraints = zip(*(term(x, p) for term in terms), strict=True)
    return ca.Function("problem", [x, p], [sum(costs), ca.vertcat(*constraints)])


def held(expression: Any, symbols: Any) -> Mask:
    """For each symbol, whether the expression holds it."""
    if expression.nnz() == 0 or symbols.numel() == 0:
        return np.zeros(symbols.numel(), dtype=bool)
    return np.array(ca.which_depends(expression, symbols, 1, False), dtype=bool)


def spread(values: Any, places: Indices, size: int) -> Any:
    """A column of zeros, with the symbolic ``values`` at their places."""
    column = type(values).zeros(size)
    if len(places):
        column[places.tolist()] = values
    return column
