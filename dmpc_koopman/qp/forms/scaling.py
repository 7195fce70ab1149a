"""Units in which a QP's numbers are near 1, whatever units it was stated in.

Solvers' tolerances are absolute, so they mean something only in such units. Every number of the
problem is a vote on a size or on the ratio of two, and a robust fit to the logarithms settles
them (after Curtis and Reid, 1972). A change of the user's units shifts the votes and the result
alike. Units are powers of two, so scaling rounds nothing.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dmpc_koopman._common import Array, Indices, Mask
from dmpc_koopman.qp.forms.layout import Layout
from dmpc_koopman.qp.forms.parametric import QP
from dmpc_koopman.qp.solvers.base import Bounds
from dmpc_koopman.qp.sparsity import with_entries

_NO_LIMIT = 1e19
_COST_SIZE = 512.0  # of the largest coefficient; PIQP stalls more often on a smaller cost
_TOO_LARGE = 2.5  # how much worse a unit is too large than too small, as it loosens tolerances
_COST_VOTE = 0.3
_LOAD_VOTE = 0.01  # a load takes its unit from the states that it pushes, and not the reverse
_MOST_PUSH = 64.0  # the units by which one unit of anything may move a state in a step
_LEAST_PUSH = 1 / 1024  # and those by which an input must move some state
_DWARFING = 1e6
_MOST_PASSES = 20


class Scaling(NamedTuple):
    """What one scaled unit is in the problem's own.

    Attributes:
        units: Of the variables and then of the constraints, like ``Bounds``.
    """

    units: Array
    cost: float

    def of(self, bounds: Bounds) -> Bounds:
        return Bounds(bounds.lower / self.units, bounds.upper / self.units)

    def is_near(self, other: "Scaling", loosely: Mask | bool = False) -> bool:
        """Within 16 times, or 256 times for the units that are compared ``loosely``."""
        octaves = np.abs(np.log2(self.units / other.units)) / (1 + loosely)
        return bool(max(octaves.max(), abs(np.log2(self.cost / other.cost))) <= 4)


class Converter:
    """Restates QPs of one sparsity pattern in the units of a ``Scaling``."""

    def __init__(self, pattern: QP, scaling: Scaling) -> None:
        variables, constraints = np.split(scaling.units, [len(pattern.q)])
        H, A, cost = pattern.H.tocoo(), pattern.A.tocoo(), scaling.cost
        self._H = variables[H.row] * variables[H.col] / cost
        self._A = variables[A.col] / constraints[A.row]
        self._q, self._b = variables / cost, 1 / constraints

    def matrices(self, qp: QP) -> tuple[sparse.csc_array, sparse.csc_array]:
        return with_entries(qp.H, qp.H.data * self._H), with_entries(qp.A, qp.A.data * self._A)

    def vectors(self, qp: QP) -> tuple[Array, Array]:
        return qp.q * self._q, qp.b * self._b


def scaling(qp: QP, bounds: Bounds, layout: Layout) -> Scaling:
    """A signal has one unit for all steps, and a slack has that of its row."""
    H, A, q, b = qp
    n, entries = len(q), A.tocoo()
    counted = (entries.data != 0) & ~layout.slacks[entries.col]
    rows, columns, sizes = entries.row[counted], entries.col[counted], np.abs(entries.data[counted])
    distances = _nearest(Bounds(bounds.lower[n:] - b, bounds.upper[n:] - b))
    equations = layout.dynamics(bounds)
    own = Bounds(bounds.lower[:n], bounds.upper[:n])

    def units_from(chosen: Mask, ranks: Array) -> Array:
        votes = _Entries(rows[chosen], columns[chosen], sizes[chosen], ranks[chosen])
        return _signal_units(H.diagonal(), q, votes, distances, own, equations, layout)

    # A row is led by its last state. In a limit that term may be a rounding error, which shows in
    # units that dwarf a limit. Each is then led by its largest term, as the equations tell it.
    every, last_state = np.ones(len(rows), dtype=bool), 1.0 * columns + n * layout.states[columns]
    variables, in_limit = units_from(every, last_state), ~equations[rows]
    dwarfed = (distances[rows] > 0) & (sizes * variables[columns] > _DWARFING * distances[rows])
    if (in_limit & dwarfed).any():
        terms = sizes * units_from(~in_limit, last_state)[columns]
        variables = units_from(every, np.where(in_limit, terms, last_state))
    variables[layout.integers] = 1

    constraints = _largest(rows, sizes * variables[columns], len(b))
    for group in layout.alike:
        constraints[group] = constraints[group].max()
    constraints = _rounded(np.where(constraints > 0, constraints, distances))
    softened = layout.slacks[entries.col]
    slacks = _largest(entries.col[softened], constraints[entries.row[softened]], n)
    variables = np.where(slacks > 0, slacks, variables)
    units = fitted_to_maxima(np.concatenate([variables, constraints]), qp, layout)
    return Scaling(units, cost_unit(qp, units, layout))


def fitted_to_maxima(units: Array, qp: QP, layout: Layout) -> Array:
    """These units, with those of the maxima's rows and slacks following the other variables'.

    Each has one unit for all steps, since a price in a row may be zero at some of them. If it is
    zero at all, the slack gets the largest unit in which it outweighs no cost and no other row.
    """
    places, groups, n = layout.maxima, layout.maxima_groups, len(qp.q)
    if not len(places):
        return units
    group, count, entries = np.full(len(units), -1), groups.max() + 1, qp.A.tocoo()
    group[places] = groups
    chosen = group[n + entries.row] >= 0
    rows, columns, slopes = n + entries.row[chosen], entries.col[chosen], entries.data[chosen]
    is_own = (group[columns] >= 0) & (slopes < 0)  # the slack that the row pushes up
    own_rows, own_slacks = rows[is_own], columns[is_own]
    rows, columns, slopes = rows[~is_own], columns[~is_own], np.abs(slopes[~is_own])

    def at_all_steps(positions: Indices, sizes: Array) -> Array:
        """For each position, the largest size in its group, or 0 if it is in none."""
        return np.where(group < 0, 0, _largest(group[positions], sizes, count + 1)[group])

    def outwards(known: Array) -> Array:
        known = np.maximum(known, at_all_steps(rows, slopes * known[columns]))
        return np.maximum(known, at_all_steps(own_slacks, known[own_rows]))

    def inwards(known: Array) -> Array:
        shares = np.maximum(in_cost, at_all_steps(columns, slopes * _inverse(known[rows])))
        known = np.where(known > 0, known, _inverse(shares))
        return np.where(known > 0, known, at_all_steps(own_rows, known[own_slacks]))

    fitted = _settled(outwards, np.where(group < 0, units, 0))
    in_cost = at_all_steps(np.arange(n), np.abs(qp.q) * _inverse(_cost_sizes(qp, fitted).max()))
    fitted = _settled(inwards, fitted)
    return np.where(fitted > 0, _rounded(fitted), units)


def cost_unit(qp: QP, units: Array, layout: Layout) -> float:
    """From the cost's largest coefficient. Penalties count only if there is nothing else."""
    sizes = _cost_sizes(qp, units)
    largest = sizes.max(where=~layout.slacks, initial=0) or sizes.max() or _COST_SIZE
    return float(_rounded(np.array(largest / _COST_SIZE)))


def _cost_sizes(qp: QP, units: Array) -> Array:
    own = units[: len(qp.q)]
    return np.maximum(np.abs(qp.H.diagonal()) * own**2, np.abs(qp.q) * own)


def _settled(step: Callable[[Array], Array], units: Array) -> Array:
    """Each step reaches one level further through nested maxima."""
    for _ in range(_MOST_PASSES):
        units, previous = step(units), units
        if np.array_equal(units, previous):
            break
    return units


def _inverse(sizes: Array) -> Array:
    """Zero stands for an unknown size, and stays zero."""
    return 1 / np.where(sizes > 0, sizes, np.inf)


class _Entries(NamedTuple):
    """Of the constraints' matrix. The one with the highest rank in a row is that row's lead."""

    rows: Indices
    columns: Indices
    sizes: Array
    ranks: Array


def _signal_units(
    curvatures: Array,
    q: Array,
    entries: _Entries,
    distances: Array,
    bounds: Bounds,
    equations: Mask,
    layout: Layout,
) -> Array:
    """Each row is read against its lead."""
    rows, columns, sizes, ranks = entries
    signals, count = layout.signals, layout.signals.max() + 1
    leads = np.zeros(len(distances), dtype=np.intp)
    order = np.argsort(ranks, kind="stable")
    leads[rows[order]] = order
    led = signals[columns[leads[rows]]]
    pairs, which = np.unique(led * count + signals[columns], return_inverse=True)
    ratios = np.bincount(which, np.log2(sizes / sizes[leads[rows]])) / np.bincount(which)
    leaders, others = np.divmod(pairs, count)
    pushes = _largest(which, equations[rows] * sizes / sizes[leads[rows]], len(pairs))
    pushed = (pushes > 0) & (leaders != others)
    couplings = _Couplings(leaders[pushed], others[pushed], pushes[pushed])
    is_state = np.isin(np.arange(count), signals[layout.states])
    is_load = couplings.out_of_reach(is_state)

    votes = _Votes(count + 1)  # the last unknown is the cost's unit
    weights = (leaders != others) / np.bincount(leaders)[leaders]
    weights[pushed & is_load[others] & ~is_load[leaders]] *= _LOAD_VOTE
    votes.add([(leaders, 1), (others, -1)], ratios, weights)
    widths = _largest(signals, np.where(layout.slacks, 0, _widths(bounds)), count)
    reaches = _largest(led, distances[rows] / sizes[leads[rows]], count)
    for values in (widths, reaches):
        chosen = np.flatnonzero(values)
        votes.add([(chosen, 1)], np.log2(values[chosen]), 1.0, lopsided=True)
    costs = {
        power: _largest(signals, np.abs(terms) * ~layout.slacks, count)
        for power, terms in ((1, q), (2, curvatures))
    }
    for power, values in costs.items():
        chosen = np.flatnonzero(values)
        votes.add([(chosen, power), (0 * chosen + count, -1)], -np.log2(values[chosen]), _COST_VOTE)
    units = couplings.with_room(2 ** votes.outcome()[:count], np.where(is_load, reaches, np.inf))
    felt = np.minimum(couplings.least_felt(units), _affordable(costs, units))
    units = np.where(is_state, units, np.maximum(units, felt))
    return _rounded(np.minimum(units, np.where(widths > 0, widths, np.inf)))[signals]


def _affordable(costs: dict[int, Array], units: Array) -> Array:
    """The units up to which each signal's costs, by their powers, do not outgrow the largest."""
    largest = max((values * units**power).max() for power, values in costs.items())
    with np.errstate(all="ignore"):
        limits = [
            np.where(v > 0, (largest / v) ** (1 / power), np.inf) for power, v in costs.items()
        ]
    return np.min(limits, axis=0)


class _Couplings(NamedTuple):
    """In a step, one unit of each source moves its state by its push."""

    states: Indices
    sources: Indices
    pushes: Array

    def out_of_reach(self, is_state: Mask) -> Mask:
        """The states that no input moves, such as loads."""
        is_load = is_state.copy()
        while is_load[moved := self.states[~is_load[self.sources]]].any():
            is_load[moved] = False
        return is_load

    def with_room(self, voted: Array, at_most: Array) -> Array:
        """Units in which no state vanishes from its own equation, though it is near 0 by chance.

        A load is ``at_most`` its present size. Its negligible couplings vote for a far larger
        unit, which must not inflate the states that it pushes.
        """
        (states, sources, pushes), count = self, len(voted)
        units, room = np.minimum(voted, at_most), voted.copy()
        for _ in range(min(count, _MOST_PASSES)):
            units = np.maximum(units, _largest(states, pushes * units[sources], count) / _MOST_PUSH)
        for _ in range(min(count, _MOST_PASSES)):
            np.minimum.at(room, sources, _MOST_PUSH * np.maximum(units, room)[states] / pushes)
        return np.maximum(units, room)

    def least_felt(self, units: Array) -> Array:
        """For each source, the unit below which it vanishes from every equation, or else 0."""
        effects = _largest(self.sources, self.pushes / units[self.states], len(units))
        return _LEAST_PUSH / np.where(effects > 0, effects, np.inf)


class _Votes:
    """Linear equations in the logarithms of the units, met in the sense of least deviations."""

    def __init__(self, unknowns: int) -> None:
        self._unknowns = unknowns
        self._parts: list[tuple[sparse.csr_array, Array, Array, Array]] = []

    def add(
        self,
        terms: list[tuple[Indices, int]],
        targets: Array,
        weights: Array | float,
        lopsided: bool = False,
    ) -> None:
        """One equation for each target: Σ factor · unknown = target."""
        identity, ones = sparse.eye_array(self._unknowns, format="csr"), np.ones(len(targets))
        matrix = sum(factor * identity[places] for places, factor in terms)
        self._parts.append(
            (matrix, targets, weights * ones, ones * (_TOO_LARGE if lopsided else 1))
        )

    def outcome(self) -> Array:
        """By iteratively reweighted least squares. An unknown with no votes comes out as 0."""
        matrices, *rest = zip(*self._parts, strict=True)
        matrix, (targets, weights, above) = sparse.vstack(matrices).tocsr(), map(np.hstack, rest)
        rows = matrix.toarray() if self._unknowns < 60 else matrix  # whichever is quicker
        present = weights
        for _ in range(12):
            weighted = rows.T * present
            gram = weighted @ rows + 1e-9 * np.eye(self._unknowns)
            misses = rows @ (solution := np.linalg.solve(gram, weighted @ targets)) - targets
            present = weights * np.where(misses > 0, above, 1) / np.maximum(np.abs(misses), 1)
        return solution.astype(float)


def _nearest(bounds: Bounds) -> Array:
    """The size of each pair's nearer limit that is neither zero nor absent, or else 0."""
    sizes = np.abs(bounds)
    nearest = np.where((sizes > 0) & (sizes < _NO_LIMIT), sizes, np.inf).min(axis=0)
    return np.where(np.isfinite(nearest), nearest, 0).astype(float)


def _widths(bounds: Bounds) -> Array:
    widths = np.clip(bounds.upper, None, _NO_LIMIT) - np.clip(bounds.lower, -_NO_LIMIT, None)
    return np.where((widths > 0) & (widths < _NO_LIMIT / 2), widths, _nearest(bounds))


def _largest(groups: Indices, values: Array, count: int) -> Array:
    largest = np.zeros(count)
    np.maximum.at(largest, groups, values)
    return largest


def _rounded(sizes: Array) -> Array:
    return np.exp2(np.round(np.log2(np.where(sizes > 0, sizes, 1))), dtype=np.float64)
