"""Peaks and totals in do-mpc's problem: rows over many steps, whose numbers are parameters."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._common import Array, Mask
from dmpc_koopman.control.economics.accounts import Accounts
from dmpc_koopman.control.economics.outlook import outlook
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.period_term import Horizon, Pattern, Rows
from dmpc_koopman.qp.adapter.mpc import Further


class PeriodRows:
    """The numbers of all the terms' ``Rows`` are dealt out over the stages, after the preview's.

    Each term's rows end in one without limits. It shows the solver their size while all are idle.

    Args:
        sizes: Of the signals.

    Attributes:
        columns: How many parameters each stage gets.
        slacks: How many the terms need.
        sizes: That of each row's signal.
        is_hard: For each row, whether it has no slack.
    """

    def __init__(self, problem: Problem, preview: Preview, sizes: Mapping[str, float]) -> None:
        self._problem, self._preview, self._sizes = problem, preview, sizes
        self._horizon, step, terms = (
            problem.control.horizon,
            problem.control.sample_time,
            preview.period_terms,
        )
        self._patterns = patterns = [term.pattern(self._horizon, step) for term in terms]
        count = sum(len(_numbers(pattern, pattern.idle(0))) for pattern in patterns)
        self.columns = -(-count // (self._horizon + 1))
        self.slacks = sum(pattern.eased.shape[1] for pattern in patterns)
        self.sizes = np.repeat(
            [sizes[t.signal] for t in terms], [len(p.eased) + 1 for p in patterns]
        )
        eased = [np.append(pattern.eased.any(axis=1), False) for pattern in patterns]
        self.is_hard: Mask = ~np.concatenate([np.empty(0, dtype=bool), *eased])

    def table(self, accounts: Accounts, now: float) -> Array:
        """The parameters of each stage."""
        calendar, numbers = accounts.calendar(self._preview.origin), []
        starts = now + calendar.step * np.arange(self._horizon)
        for term, pattern in zip(self._preview.period_terms, self._patterns, strict=True):
            ahead = partial(outlook, self._problem, self._preview, term.signal)
            rows, tally = (
                pattern.idle(self._sizes[term.signal]),
                accounts.tally(term, calendar, now),
            )
            term.fill(rows, tally, Horizon(starts, calendar, ahead))
            numbers.append(_numbers(pattern, rows))
        return np.resize(np.concatenate(numbers), (self._horizon + 1, self.columns))

    def stated(self, mpc: Any, values: Mapping[str, Any], slacks: Any) -> list[Further]:
        """``values`` are those of the signals, in the symbols of the MPC's model."""
        model, first, stated = mpc.model, len(self._preview.columns), []
        x = ca.horzcat(*mpc.opt_x_unscaled["_x", :-1, 0, -1])
        u, tvp = ca.horzcat(*mpc.opt_x_unscaled["_u", :, 0]), ca.horzcat(*mpc.opt_p["_tvp"])
        numbers = ca.vec(tvp[first : first + self.columns, :])
        for term, pattern in zip(self._preview.period_terms, self._patterns, strict=True):
            count, width = pattern.eased.shape
            ends = np.cumsum([0, pattern.weights.sum(), count, pattern.eased.sum(), width]).tolist()
            weights, levels, eased, prices, numbers = ca.vertsplit(
                numbers, [*ends, numbers.numel()]
            )
            own, slacks = ca.vertsplit(slacks, [0, width, slacks.numel()])
            value = ca.Function("value", [model.x, model.u, model.tvp], [values[term.signal]])
            v = value.map(self._horizon)(x, u, tvp[:, :-1]).T
            rows = (
                _matrix(pattern.weights, weights) @ v - _matrix(pattern.eased, eased) @ own - levels
            )
            limits = np.full(count + 1, -np.inf), np.append(np.zeros(count), np.inf)
            stated.append(Further(ca.vertcat(rows, v[0]), *limits, ca.dot(prices, own), True))
        return stated


def _numbers(pattern: Pattern, rows: Rows) -> Array:
    weights, eased = rows.weights[pattern.weights], rows.eased[pattern.eased]
    return np.concatenate([weights, rows.levels, eased, rows.prices])


def _matrix(mask: Mask, entries: Any) -> Any:
    """With these entries row after row."""
    rows, columns = np.nonzero(mask)
    transposed = ca.Sparsity.triplet(*mask.T.shape, columns.tolist(), rows.tolist())
    return type(entries)(transposed, entries).T
