"""The economic MPC, stated once through do-mpc's own interface."""

from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.control.problem import Problem, Signal
from dmpc_koopman.qp.mpc import QPMPC


def state_economics(mpc: Any, problem: Problem, outputs: dict[str, Any]) -> None:
    """Give any do-mpc MPC the problem's cost and limits.

    Step k pays for u(k), for its move, and for ``outputs``, the expressions of y(k + 1): no input
    can change y(0). Each tier of a soft limit has a slack, priced at the cost that it adds.
    """
    mpc.settings.t_step = problem.control.sample_time
    mpc.settings.n_horizon = problem.control.horizon
    cost = ca.DM(0)
    for name, spec in problem.inputs.items():
        mpc.bounds["lower", "_u", name], mpc.bounds["upper", "_u", name] = spec.min, spec.max
        cost += _price_and_soften(mpc, name, spec, mpc.model.u[name])
    for name, output in problem.outputs.items():
        for side, sign, limit in (("min", -1, output.min), ("max", 1, output.max)):
            if np.isfinite(limit):
                mpc.set_nl_cons(f"{name} {side}", sign * (outputs[name] - limit), ub=0)
        cost += _price_and_soften(mpc, name, output, outputs[name])
    mpc.set_objective(lterm=cost, mterm=ca.DM(0))
    mpc.set_rterm(**{name: spec.move_cost for name, spec in problem.inputs.items()})


def _price_and_soften(mpc: Any, name: str, spec: Signal, value: Any) -> Any:
    for i, hinge in enumerate(spec.hinges()):
        if hinge.slope > 0:
            excess = hinge.sign * (value - hinge.limit)
            mpc.set_nl_cons(
                f"{name} soft {i}", excess, 0, soft_constraint=True, penalty_term_cons=hinge.slope
            )
    return spec.price * value


class EconomicMPC(QPMPC):
    """A ``QPMPC`` that holds a study's economics. Change its settings, then call ``setup()``."""

    def __init__(self, model: OffsetFreeModel, study: Problem, solver: str | None = None) -> None:
        identified = model.identified
        if not identified.is_linear:
            raise ValueError(f"a {identified.kind} model cannot control; use a linear one")
        control = study.control
        own_solver = solver in (None, control.solver)
        super().__init__(
            model,
            solver or control.solver,
            solver_options=dict(control.solver_options) if own_solver else {},
            time_limit=control.time_limit,
            history=control.history,
            store_lagr_multiplier=False,
        )
        z, d = model.x["z"], model.x["d"]
        y_next = ca.vertsplit(model.output(model.next_latent(z, d, model.u.cat), d))
        state_economics(self, study, dict(zip(identified.outputs, y_next, strict=True)))
