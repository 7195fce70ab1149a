"""A cost with maxima of affine terms, restated with slacks so that it is smooth.

Absolute values and minima are maxima too: |a| = max(a, −a) and min(a, b) = −max(−a, −b). A maximum
becomes ``base + s``, with s ≥ 0 and a row ``piece − base − s ≤ 0`` for each of its pieces. The base
is one of the pieces, with the slacks of any inner maxima at zero. So each row pushes up one slack,
and the least slacks that meet the rows give the stated cost. They are optimal as long as the cost
does not fall when a maximum rises.
"""

from typing import NamedTuple

import casadi as ca

_KINKS = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_FABS}
_MATRIX_KINKS = {ca.OP_MMAX, ca.OP_MMIN, ca.OP_NORM1, ca.OP_NORMINF}
# Derivatives tell all about these operations. They would miss a step or a rounding.
_ARITHMETIC = {ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV, ca.OP_SQ, ca.OP_TWICE}
_LONGEST_NAME = 70


class NoEpigraph(ValueError):
    """Slacks cannot stand for a maximum. The message names it and says why."""


class Epigraph(NamedTuple):
    """Equal to the stated cost wherever no weight is negative.

    Attributes:
        rows: At most zero.
        weights: Expressions of the parameters alone.
        names: For each weight, the term that it belongs to.
    """

    slacks: ca.SX
    cost: ca.SX
    rows: ca.SX
    weights: ca.SX
    names: list[str]


class _Maximum(NamedTuple):
    symbol: ca.SX
    pieces: list[ca.SX]  # may hold the symbols of earlier maxima
    floor: ca.SX | None  # a lower bound that depends on no variable
    stated: ca.SX

    @property
    def name(self) -> str:
        text = str(self.stated)
        return text if len(text) <= _LONGEST_NAME else f"{text[:_LONGEST_NAME]}..."


def has_kinks(function: ca.Function) -> bool:
    """A quick test, which expands no graph."""
    kinks = _KINKS | _MATRIX_KINKS
    return any(
        not kinks.isdisjoint(map(part.instruction_id, range(part.n_instructions())))
        for part in (function, *function.find_functions())
        if part.is_a("SXFunction") or part.is_a("MXFunction")
    )


def epigraph(cost: ca.SX, variables: ca.SX, parameters: ca.SX) -> Epigraph | None:
    """None if no maximum depends on the variables.

    Raises:
        NoEpigraph: If the cost's form does not show that it rises with each maximum.
    """
    cost, maxima = _with_symbols(ca.cse(ca.densify(cost)), variables)
    if not maxima:
        return None
    symbols = ca.vertcat(*(maximum.symbol for maximum in maxima))
    unknowns = ca.vertcat(variables, symbols)

    weights = _cost_weights(cost, maxima, variables, parameters)
    for maximum in maxima:
        slopes = _jacobian(ca.vertcat(*maximum.pieces), unknowns, parameters)
        if ca.depends_on(slopes, unknowns):
            raise NoEpigraph(f"{maximum.name} has an argument that is not affine")
        weights += [(weight, maximum) for weight in slopes[:, variables.numel() :].nonzeros()]

    slacks, rows = ca.SX.sym("slack", len(maxima)), []
    values = ca.SX.zeros(len(maxima))
    for i, maximum in enumerate(maxima):
        pieces = ca.substitute(maximum.pieces, [symbols], [values])
        chosen = pieces.pop(_base(pieces, ca.vertcat(variables, slacks)))
        base = chosen
        if ca.depends_on(chosen, slacks):
            base = ca.substitute(chosen, slacks, ca.SX.zeros(len(maxima)))
            pieces.append(chosen)
        rows += [piece - base - slacks[i] for piece in pieces]
        values[i] = base + slacks[i]

    weights = [(w, maximum) for w, maximum in weights if not (w.is_constant() and float(w) >= 0)]
    return Epigraph(
        slacks,
        ca.substitute(cost, symbols, values),
        ca.vertcat(*rows),
        ca.vertcat(ca.SX(0, 1), *(weight for weight, _ in weights)),
        [maximum.name for _, maximum in weights],
    )


def _cost_weights(
    cost: ca.SX, maxima: list[_Maximum], variables: ca.SX, parameters: ca.SX
) -> list[tuple[ca.SX, _Maximum]]:
    """The cost's slope in each maximum at the floors, and the rates at which that slope grows."""
    symbols = ca.vertcat(*(maximum.symbol for maximum in maxima))
    floors = ca.vertcat(*(ca.SX(0) if m.floor is None else m.floor for m in maxima))
    slopes = ca.densify(_jacobian(cost, symbols, parameters)).T
    curvatures = _jacobian(slopes, symbols, parameters)
    least_slopes, weights = ca.substitute(slopes, symbols, floors), []
    for i, maximum in enumerate(maxima):
        growth = curvatures[:, i]
        if ca.depends_on(slopes[i], variables) or ca.depends_on(growth, symbols):
            raise NoEpigraph(f"{maximum.name} has a factor that depends on the states or inputs")
        if maximum.floor is None and not growth.is_zero():
            raise NoEpigraph(f"{maximum.name} is squared, but may be negative")
        weights += [(weight, maximum) for weight in (least_slopes[i], *growth.nonzeros())]
    return weights


def _base(pieces: list[ca.SX], unknowns: ca.SX) -> int:
    """Zero if it is a piece. Any other constant may be a huge stand-in for no limit."""
    zero = [i for i, piece in enumerate(pieces) if piece.is_zero()]
    moving = [i for i, piece in enumerate(pieces) if ca.depends_on(piece, unknowns)]
    return (zero or moving or [0])[0]


def _jacobian(expression: ca.SX, unknowns: ca.SX, parameters: ca.SX) -> ca.SX:
    """With symbols for what the parameters decide, as a lookup table's derivative hides zeros."""
    plain, symbols, values = ca.extract_parametric(expression, parameters)
    return ca.substitute([ca.jacobian(plain, unknowns)], symbols, values)[0]


class _Node(NamedTuple):
    value: ca.SX  # with symbols in place of the maxima
    moves: bool  # whether it depends on the variables
    holds: _Maximum | None = None  # one of the maxima in it


def _with_symbols(cost: ca.SX, variables: ca.SX) -> tuple[ca.SX, list[_Maximum]]:
    """The cost with a symbol for each maximum, and the maxima that it needs, inner ones first."""
    nodes = {v.element_hash(): _Node(v, True) for v in variables.nonzeros()}
    maxima: dict[int, _Maximum] = {}
    pending = [cost]  # a long sum is too deep for recursion
    while pending:
        node = pending.pop()
        if node.element_hash() in nodes:
            continue
        children = [node.dep(i) for i in range(node.n_dep())]
        if unseen := [child for child in children if child.element_hash() not in nodes]:
            pending += [node, *unseen]
        else:
            arguments = [nodes[child.element_hash()] for child in children]
            nodes[node.element_hash()] = _restated(node, arguments, maxima)

    cost = nodes[cost.element_hash()].value
    needed, used = [], {symbol.element_hash() for symbol in ca.symvar(cost)}
    for key, maximum in reversed(maxima.items()):
        if key in used:
            needed.append(maximum)
            used |= {symbol.element_hash() for symbol in ca.symvar(ca.vertcat(*maximum.pieces))}
    return cost, needed[::-1]


def _restated(node: ca.SX, arguments: list[_Node], maxima: dict[int, _Maximum]) -> _Node:
    """One operation on restated arguments. A new maximum is added to ``maxima``."""
    operation, moves = node.op(), any(argument.moves for argument in arguments)
    if moves and operation in _KINKS:
        return _maximum(node, arguments, maxima)
    held = next((argument.holds for argument in arguments if argument.holds), None)
    if held is None:
        return _Node(node, moves)
    is_switch = operation == ca.OP_IF_ELSE_ZERO and not arguments[0].moves
    if not (operation in _ARITHMETIC or is_switch):
        raise NoEpigraph(f"{held.name} is inside a function other than a sum, a weight or a square")
    build = ca.SX.unary if len(arguments) == 1 else ca.SX.binary
    return _Node(build(operation, *(argument.value for argument in arguments)), True, held)


def _maximum(node: ca.SX, arguments: list[_Node], maxima: dict[int, _Maximum]) -> _Node:
    """A maximum of maxima takes over their pieces, and so needs only one slack."""
    is_minimum, floors = node.op() == ca.OP_FMIN, []
    sides = [-argument.value if is_minimum else argument.value for argument in arguments]
    if node.op() == ca.OP_FABS:
        sides, floors = [sides[0], -sides[0]], [ca.SX(0)]
        for side in sides:
            if (inner := maxima.get(side.element_hash())) and _is_never_negative(inner):
                return _Node(side, True, inner)
    else:
        floors = [side for side, given in zip(sides, arguments, strict=True) if not given.moves]
    pieces = []
    for side in sides:
        inner = maxima.get(side.element_hash())
        pieces += inner.pieces if inner else [side]
        floors += [inner.floor] if inner and inner.floor is not None else []
    floor = ca.mmax(ca.vertcat(*floors)) if floors else None
    maximum = _Maximum(ca.SX.sym("maximum"), pieces, floor, node)
    maxima[maximum.symbol.element_hash()] = maximum
    return _Node(-maximum.symbol if is_minimum else maximum.symbol, True, maximum)


def _is_never_negative(maximum: _Maximum) -> bool:
    return maximum.floor is not None and maximum.floor.is_constant() and float(maximum.floor) >= 0
