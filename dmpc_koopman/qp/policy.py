"""What to do when a solve fails."""

from time import perf_counter

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.qp.nlp_route import NLPRoute
from dmpc_koopman.qp.relaxation import COST_IGNORED
from dmpc_koopman.qp.route import QPRoute
from dmpc_koopman.qp.solution import Attempt, Status

_OPTIMAL = Status("optimal")


def solve_safely(
    route: QPRoute | NLPRoute, p: Array, time_limit: float | None
) -> tuple[Attempt, Status]:
    """Solve as stated, or else with relaxed limits. An attempt with no solution is a fallback.

    Any failure is checked for infeasibility, as few solvers tell that from their other troubles.
    """
    deadline = perf_counter() + (time_limit or np.inf)
    attempt = route.solve(p)
    if attempt.solution is None and perf_counter() < deadline:
        attempt = route.solve_relaxed(p) or attempt
    if perf_counter() > deadline:
        attempt = Attempt(None, f"the time limit of {time_limit:g} s passed")
    if attempt.solution is None:
        return attempt, Status("fallback", f"{attempt.message}; the previous plan goes on")
    if attempt.violation:
        detail = f"infeasible; hard limits gave way by up to {attempt.violation:.3g}"
        if attempt.message == COST_IGNORED:
            detail += f", and {COST_IGNORED}"
        return attempt, Status("relaxed", detail)
    return attempt, _OPTIMAL
