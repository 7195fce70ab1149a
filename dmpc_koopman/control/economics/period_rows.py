"""Peaks and totals in do-mpc's problem: rows over many steps, whose numbers are parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.problem.terms.period_term import Pattern, PeriodTerm, Rows
from dmpc_koopman.qp.adapter.mpc import Further


class PeriodRows:
    """The numbers of all the terms' ``Rows`` are dealt out over the stages, as parameters.

    Attributes:
        columns: How many each stage gets.
        slacks: How many the terms need.
        signals: That of each row.
        is_hard: For each row, whether it has no slack.
    """

    def __init__(self, terms: Sequence[PeriodTerm], horizon: int, step: float) -> None:
        self._terms, self._stages = terms, horizon + 1
        self.patterns = patterns = [term.pattern(horizon, step) for term in terms]
        count = sum(len(_numbers(pattern, pattern.idle(0))) for pattern in patterns)
        self.columns = -(-count // self._stages)
        self.slacks = sum(pattern.eased.shape[1] for pattern in patterns)
        self.signals = [t.signal for t, p in zip(terms, patterns, strict=True) for _ in p.eased]
        self.is_hard = np.array([not row.any() for p in patterns for row in p.eased], dtype=bool)

    def table(self, filled: Sequence[Rows]) -> Array:
        numbers = np.concatenate(list(map(_numbers, self.patterns, filled)))
        spare = self._stages * self.columns - len(numbers)
        return np.append(numbers, np.zeros(spare)).reshape(self._stages, -1)

    def stated(self, values: Mapping[str, Any], table: Any, slacks: Any) -> list[Further]:
        """From symbols: each signal over the horizon, the table row after row, and the slacks."""
        stated = []
        for term, pattern in zip(self._terms, self.patterns, strict=True):
            count, width = pattern.eased.shape
            sizes = [0, pattern.weights.sum(), count, pattern.eased.sum(), width]
            ends = np.cumsum(sizes).tolist()
            weights, levels, eased, prices, table = ca.vertsplit(table, [*ends, table.numel()])
            own, slacks = ca.vertsplit(slacks, [0, width, slacks.numel()])
            sums = _matrix(pattern.weights, weights) @ values[term.signal]
            rows = sums - _matrix(pattern.eased, eased) @ own - levels
            limits = np.full(count, -np.inf), np.zeros(count)
            stated.append(Further(rows, *limits, ca.dot(prices, own)))
        return stated


def _numbers(pattern: Pattern, rows: Rows) -> Array:
    weights, eased = rows.weights[pattern.weights], rows.eased[pattern.eased]
    return np.concatenate([weights, rows.levels, eased, rows.prices])


def _matrix(mask: Mask, entries: Any) -> Any:
    """With these entries row after row."""
    rows, columns = np.nonzero(mask)
    transposed = ca.Sparsity.triplet(*mask.T.shape, columns.tolist(), rows.tolist())
    return type(entries)(transposed, entries).T
