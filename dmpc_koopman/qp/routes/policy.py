"""What to do when a solve fails."""

from time import perf_counter

from dmpc_koopman._common import Array
from dmpc_koopman.qp.routes.nonlinear import NLPRoute
from dmpc_koopman.qp.routes.quadratic import QPRoute
from dmpc_koopman.qp.routes.relaxation import COST_IGNORED
from dmpc_koopman.qp.solution import Attempt, Status

_OPTIMAL = Status("optimal")
_UNCONFIRMED = Status("unconverged", "IPOPT's answer does not meet the optimality conditions")


def solve_safely(route: QPRoute | NLPRoute, p: Array, deadline: float) -> tuple[Attempt, Status]:
    """Solve as stated, or else with a second solver or with relaxed limits.

    Both are tried, the likelier first, as few solvers tell infeasibility from their other troubles.
    An attempt with no solution is a fallback.

    If the parameters fail one of the route's ``checks``, the cost is not convex. A QP solver is
    then not asked, and IPOPT's answer is not called optimal.
    """
    complaint = next(filter(None, (check(p) for check in route.checks)), None)
    if complaint and isinstance(route, QPRoute):
        attempt, remedies = Attempt(None, complaint), []
    else:
        attempt, remedies = route.solve(p), [route.solve_again, route.solve_relaxed]
    for remedy in reversed(remedies) if "infeasible" in attempt.message.lower() else remedies:
        if attempt.solution is None and perf_counter() < deadline:
            further = remedy(p)
            attempt = further if further and further.solution else attempt
    if perf_counter() > deadline:
        attempt = Attempt(None, "the time limit passed")
    if attempt.solution is None:
        return attempt, Status("fallback", f"{attempt.message}; the previous plan goes on")
    if attempt.violation:
        detail = f"infeasible; hard limits gave way by up to {attempt.violation:.3g}"
        if attempt.message == COST_IGNORED:
            detail += f", and {COST_IGNORED}"
        return attempt, Status("relaxed", detail)
    if complaint:
        return attempt, Status("unconverged", f"{complaint}, so a better plan may exist")
    return attempt, _OPTIMAL if attempt.converged else _UNCONFIRMED
