"""do-mpc's MPC, solved as a quadratic program and safe on failure."""

import logging
from dataclasses import asdict
from time import perf_counter
from typing import Any

import numpy as np

from dmpc_koopman._arrays import as_vector, labelled
from dmpc_koopman._common import Array
from dmpc_koopman.qp.adapter.diagnosis import convex_qp
from dmpc_koopman.qp.adapter.model import entry_names, equations
from dmpc_koopman.qp.adapter.mpc import AdaptedMPC
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.history import History
from dmpc_koopman.qp.routes.nonlinear import QUIET, NLPRoute
from dmpc_koopman.qp.routes.policy import solve_safely
from dmpc_koopman.qp.routes.quadratic import QPRoute
from dmpc_koopman.qp.settings import QPSettings
from dmpc_koopman.qp.solution import Attempt, Solution, Status
from dmpc_koopman.qp.solvers import check_solver

_log = logging.getLogger("dmpc_koopman")


class QPMPC(AdaptedMPC):
    """A ``do_mpc.controller.MPC`` for affine dynamics and a convex quadratic or linear cost.

    It is configured, set up and stepped like do-mpc's own. The input that it returns is always
    finite and within its bounds, and ``status`` says how it came about. The cost may also hold
    a convex ``fmax`` or ``fabs`` of affine terms, for which slacks are added.

    Args:
        model: A do-mpc model that is set up.
        solver: A name that ``dmpc-koopman solvers`` lists. "ipopt" takes any problem.
        settings: do-mpc's ``MPCSettings`` to start from.
        **options: ``solver_options``, ``time_limit``, ``form``, ``history`` or any other setting.

    Attributes:
        status: How the latest step went; None before the first.
        plan: The planned inputs as (horizon, inputs); None before the first step.
    """

    _route: QPRoute | NLPRoute
    data: Any

    def __init__(
        self, model: Any, solver: str = "daqp", *, settings: Any = None, **options: Any
    ) -> None:
        given = asdict(settings) if settings else {}
        super().__init__(model, QPSettings.of({**given, **options, "solver": check_solver(solver)}))
        self.data = History(model)
        self.status: Status | None = None
        self.plan: Array | None = None

    @property
    def route(self) -> str:
        """The solver at work and the form that it gets, such as ``"daqp, condensed"``."""
        return f"{self._route.solver}, {self._route.form}"

    def make_step(self, x0: Any) -> Array:
        """The input to apply at the state ``x0``, as a column."""
        self._require_setup()
        start = perf_counter()
        if labelled(x0):
            x0 = as_vector(x0, entry_names(self.model.x), "x0")
        p, attempt, status = self._optimise(x0, self._deadline(start))
        self._adopt(p, attempt, status, start)
        assert self.plan is not None
        u0 = self.plan[0].copy()
        self._record(p, u0)
        self._advance(p[: self.model.n_x], u0, self._algebraic()[0])
        return u0[:, None].copy()

    def solve(self) -> None:
        """Solve for the parameters in ``opt_p_num``, as do-mpc's low-level interface does."""
        self._require_setup()
        start, p = perf_counter(), flat(self.opt_p_num)
        self._adopt(p, *self._solve(p, self._deadline(start)), start)

    def reset_history(self) -> None:
        super().reset_history()
        self.status = self.plan = None

    def compile_nlp(self, *args: Any, **kwargs: Any) -> None:
        """Compile IPOPT's functions. A QP solver calls none, so there it does nothing."""
        if isinstance(self._route, NLPRoute):
            super().compile_nlp(*args, **kwargs)
            self._route = self._through_own_solver()

    def _deadline(self, start: float) -> float:
        return start + (self.settings.time_limit or np.inf)

    def _optimise(self, x0: Any, deadline: float) -> tuple[Array, Attempt, Status]:
        """The parameters that were solved for, the answer, and how it came about."""
        p = self._parameters(x0)
        return p, *self._solve(p, deadline)

    def _solve(self, p: Array, deadline: float) -> tuple[Attempt, Status]:
        self._follow_bounds()
        return solve_safely(self._route, p, deadline)

    def _follow_bounds(self) -> None:
        if self._limits.refresh(self):
            self._route.set_bounds(self._limits.bounds)

    def _adopt(self, p: Array, attempt: Attempt, status: Status, start: float) -> None:
        if attempt.solution:
            self.plan = self._limits.admissible(attempt.solution.plan * self._input_scale)
        else:
            self.plan = self._limits.admissible(self._shifted_plan(p[-self.model.n_u :]))
        self._show(attempt.solution or self._unsolved(p, self.plan), p)
        if not status.ok and status.outcome != getattr(self.status, "outcome", None):
            _log.warning("MPC at t = %g: %s", self.t0[0], status)
        self.status = status
        self.flags["initial_run"] |= attempt.solution is not None
        self.solver_stats = {
            "success": status.ok,
            "return_status": attempt.message if status.ok else str(status),
            "iter_count": attempt.iterations,
            "t_wall_total": perf_counter() - start,
        }

    def _shifted_plan(self, u_prev: Array) -> Array:
        """What is left of the previous plan, or without one the previous input, held."""
        if self.plan is not None:
            return np.vstack([self.plan[1:], self.plan[-1]])
        previous = np.nan_to_num(u_prev, posinf=0, neginf=0)
        return np.tile(previous, (len(self._layout.plan), 1))

    def _unsolved(self, p: Array, plan: Array) -> Solution:
        """A fallback knows the present state and its plan. All else is NaN."""
        x, unknown = np.full(self.n_opt_x, np.nan), np.full(self.n_opt_x + self.n_opt_lagr, np.nan)
        x[self._layout.initial], x[self._layout.plan] = p[: self.model.n_x], plan
        x /= self._scale
        return Solution(x[self._layout.plan], lambda: x, lambda _: unknown)

    def _parameters(self, x0: Any) -> Array:
        """The values of ``opt_p``."""
        model, parts = self.model, [flat(x0)]
        if parts[0].size != model.n_x:
            raise ValueError(f"x0 has {parts[0].size} values, but the model has {model.n_x} states")
        if model.n_tvp:
            parts.append(flat(self.tvp_fun(self.t0)))
        if model.n_p:
            parts.append(flat(self.p_fun(self.t0)))
        p = np.concatenate([*parts, flat(self.u0)])
        if p.size != self.n_opt_p:
            raise ValueError(
                "tvp_fun or p_fun returned the wrong number of values; fill in and return "
                "the template from get_tvp_template() or get_p_template()"
            )
        return p

    def _record(self, p: Array, u0: Array) -> None:
        model, settings, solution = self.model, self.settings, self._solution
        x0, tvp, fixed = np.split(p, np.cumsum([model.n_x, (settings.n_horizon + 1) * model.n_tvp]))
        tvp, z = tvp[: model.n_tvp], self._algebraic()
        # In a scenario tree, do-mpc records the first branch's parameters and the last one's aux.
        branch = self.n_combinations - 1 if settings.n_robust else 0
        of_aux = x0, u0, z[-1], tvp, fixed[branch * model.n_p :][: model.n_p]
        derived: dict[str, Any] = {}
        if settings.store_full_solution:
            aux = self._aux
            derived["_opt_x_num"] = lambda: solution.x * self._scale
            derived["_opt_aux_num"] = lambda: aux(solution.x, p)[0]
        if settings.store_lagr_multiplier:
            derived["_lam_g_num"] = lambda: solution.multipliers[self.n_opt_x :]
        if self._route.matrices_vary:  # a row that waits would keep this step's matrices alive
            derived = {name: row() for name, row in derived.items()}
        self.data.append(
            _time=self.t0.copy(),
            _x=x0,
            _u=u0,
            _z=z[0],
            _tvp=tvp,
            _p=fixed[: model.n_p],
            _aux=lambda: flat(equations(model).aux(*of_aux)),
            opt_p_num=p,
            **derived,
            **{name: self.solver_stats.get(name, np.nan) for name in settings.store_solver_stats},
        )

    def _algebraic(self) -> Array:
        """The algebraic states of the first step, at each collocation point."""
        if not self.model.n_z:
            return np.empty((1, 0))
        return (self._solution.x * self._scale)[self._layout.algebraic]

    def _guess(self) -> Array:
        return flat(self.opt_x_num)

    @property
    def _uses_ipopt(self) -> bool:
        return bool(self.settings.solver == "ipopt")

    def _start(self) -> None:
        self.data.limit = self.settings.history
        self._input_scale = self._scale[self._layout.plan]
        self._route = self._ipopt_route() if self._uses_ipopt else self._qp_route()
        self.flags["setup"] = True

    def _ipopt_route(self) -> NLPRoute:
        settings = self.settings
        limit = {"ipopt.max_wall_time": settings.time_limit} if settings.time_limit else {}
        defaults = {"print_time": False} if self.flags["MINLP"] else {**QUIET, **limit}
        settings.nlpsol_opts = {**defaults, **settings.nlpsol_opts, **settings.solver_options}
        self._create_with_ipopt()
        self._limits.refresh(self)
        return self._through_own_solver()

    def _through_own_solver(self) -> NLPRoute:
        options, bounds = self.settings.nlpsol_opts, self._limits.bounds
        checks = self._weight_checks()
        return NLPRoute(self.S, self.nlp, options, self._layout, self._guess, bounds, checks)

    def _qp_route(self) -> QPRoute:
        self._create_without_ipopt()
        x0 = (
            flat(self.x0) if flat(self.x0).any() else np.ones(self.model.n_x)
        )  # zeros give no scale
        problem, qp = convex_qp(self, self._terms, self._parameters(x0))
        self._limits.refresh(self)
        bounds, checks = self._limits.bounds, self._weight_checks()
        return QPRoute(problem, self._layout, self.settings, qp, bounds, checks)
