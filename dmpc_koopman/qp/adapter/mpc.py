"""do-mpc's MPC with its set-up opened, so that another solver can take IPOPT's place."""

from dataclasses import asdict
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array, Indices
from dmpc_koopman._dompc import do_mpc, quietly
from dmpc_koopman.qp.adapter import maxima, slacks, stages
from dmpc_koopman.qp.adapter.limits import Limits
from dmpc_koopman.qp.adapter.views import View, flat
from dmpc_koopman.qp.forms.terms import Term, summed
from dmpc_koopman.qp.solution import Solution

_SET_UP_METHODS = ("prepare_nlp", "create_nlp", "_prepare_nlp", "_create_nlp")


class Further(NamedTuple):
    """Rows that span several steps and follow do-mpc's own, and a cost that goes with them."""

    rows: Any
    lower: Array
    upper: Array
    cost: Any = 0
    are_alike: bool = False  # whether the rows are of one size


class AdaptedMPC(do_mpc.controller.MPC):
    """Gives a subclass do-mpc's problem as ``_terms``, ``_layout`` and ``_limits``.

    do-mpc states every step of the horizon symbolically, which takes seconds. Where all steps are
    alike it is asked for the first alone, and the rest are repeats. Its expressions for the whole
    problem are then built only if they are read. So are its structures for a solution.
    """

    opt_x_num = View(lambda mpc: mpc._solution.x)
    opt_x_num_unscaled = View(lambda mpc: mpc._solution.x * mpc._scale)
    opt_p_num = View(lambda mpc: mpc._p)
    opt_g_num = View(lambda mpc: mpc._problem(mpc._solution.x, mpc._p)[1])
    opt_aux_num = View(lambda mpc: mpc._aux(mpc._solution.x, mpc._p)[0])
    lam_x_num = View(lambda mpc: mpc._solution.multipliers[: mpc.n_opt_x])
    lam_g_num = View(lambda mpc: mpc._solution.multipliers[mpc.n_opt_x :])
    _VIEWS = frozenset(name for name, value in locals().items() if isinstance(value, View))
    t0: Array
    _t0: Array
    _nlp_cons_lb: Any
    _nlp_cons_ub: Any
    solver_stats: dict[str, Any]

    def __init__(self, model: Any, settings: Any) -> None:
        self._stale: frozenset[str] = frozenset()
        self._first_step_only = False
        self._shared_slacks = 0  # how many ``_further`` needs
        self._added_slacks: list[int] = []  # the positions of those and of the maxima's
        super().__init__(model)
        self._settings = settings

    def setup(self) -> None:
        settings = self.settings
        settings.check_for_mandatory_settings()
        branches = settings.n_robust and getattr(self, "n_combinations", 1) > 1
        own = all(
            getattr(type(self), name) is getattr(AdaptedMPC, name) for name in _SET_UP_METHODS
        )
        self._first_step_only = (
            own and settings.n_horizon > 1 and not (branches or self._uses_ipopt)
        )
        super().setup()

    def set_initial_guess(self) -> None:
        """As do-mpc's, in one assignment where it has one for each variable."""
        self._require_setup()
        guess, layout = flat(self.opt_x_num), self._layout
        values = np.concatenate([flat(self._x0), flat(self._z0), flat(self._u0), [0]])
        guess = np.where(layout.slacks, guess, values[layout.signals] / self._scale)
        self.opt_x_num.master, self.flags["set_initial_guess"] = ca.DM(guess.tolist()), True

    # What a subclass provides

    @property
    def _uses_ipopt(self) -> bool:
        raise NotImplementedError

    def _start(self) -> None:
        """Make the solver, once the problem is stated."""
        raise NotImplementedError

    def _further(self, shared: Any) -> list[Further]:
        """Expressions in ``opt_x`` and ``opt_p``, which may hold the ``shared`` slacks."""
        return []

    def _yielding_rows(self) -> tuple[Indices, Indices]:
        """Rows that may give way though they involve no state, and rows that do so first of all."""
        return np.empty(0, dtype=np.intp), np.empty(0, dtype=np.intp)

    # What it may call

    def _require_setup(self) -> None:
        if not self.flags["setup"]:
            raise RuntimeError("the MPC is not set up; call setup() first")

    def _weight_checks(self) -> list[maxima.Weights]:
        """Each says for which ``opt_p`` the slacks of a cost's maxima misstate it."""
        return [cost.weights for cost in self._smooth_costs if cost.weights]

    def _show(self, solution: Solution, p: Array) -> None:
        """Make this the solution that ``opt_x_num`` and its like give."""
        self._solution, self._p, self._stale = solution, p, self._VIEWS

    def _advance(self, x0: Array, u0: Array, z0: Array) -> None:
        self._t0 = self._t0 + self.settings.t_step
        self._x0.master, self._u0.master = ca.DM(x0.tolist()), ca.DM(u0.tolist())
        if len(z0) and np.isfinite(z0).all():
            self._z0.master = ca.DM(z0)

    def _multipliers(self) -> tuple[Array, Array]:
        """Those of the inputs' bounds, as (horizon, inputs), and those of the rows."""
        multipliers, plan = self._solution.multipliers, self._layout.plan
        return multipliers[plan] / self._scale[plan], multipliers[self.n_opt_x :]

    def _rows_of(self, name: str) -> Indices:
        """For a discrete model: the rows of a scalar ``nl_cons``, one for each step."""
        n_x, horizon = self.model.n_x, self.settings.n_horizon
        steps = np.arange(n_x, self._own_rows).reshape(horizon, -1)
        return steps[:, n_x + self._nl_cons.f[name][0]]

    def _input_bounds(self) -> Array:
        """The lower and the upper ``bounds`` of the inputs."""
        return np.array([flat(self._u_lb), flat(self._u_ub)])

    def _set_plan_limits(self, lower: Array, upper: Array) -> None:
        """The inputs' limits at each step, as (horizon, inputs)."""
        places, scale = self._layout.plan.ravel().tolist(), self._scale[self._layout.plan]
        self._lb_opt_x.master[places] = (lower / scale).ravel()
        self._ub_opt_x.master[places] = (upper / scale).ravel()

    def _set_further_limits(self, lower: Array, upper: Array) -> None:
        """New limits for the first rows of ``_further``."""
        rows = list(range(self._layout.own_rows, self._layout.own_rows + len(lower)))
        self._nlp_cons_lb[rows], self._nlp_cons_ub[rows] = lower, upper

    # do-mpc's steps of a set-up

    def _setup_scenario_tree(self) -> tuple:
        """do-mpc states a step once for each of its branches, and so not at all with none."""
        branches, *rest = super()._setup_scenario_tree()
        return [1] + [0] * (len(branches) - 1) if self._first_step_only else branches, *rest

    def _setup_nl_cons(self, nl_cons_input: list[Any]) -> None:
        sizes = {cost.entry: cost.size for cost in self._smooth_costs}
        self._varying_penalties = slacks.set_up(self, super()._setup_nl_cons, nl_cons_input, sizes)

    def _update_bounds(self) -> None:
        """do-mpc calls this again whenever a script changes ``bounds``."""
        super()._update_bounds()
        if self._added_slacks:
            self._ub_opt_x.master[self._added_slacks] = np.inf

    def _prepare_nlp(self) -> None:
        self.settings.check_for_mandatory_settings()
        self._smooth_costs = maxima.smooth_costs(self, self._uses_ipopt)
        if self._smooth_costs and self.settings.nl_cons_single_slack:
            self._first_step_only = False  # a step's slacks are not the previous step's, moved on
        with maxima.standing_in(self, self._smooth_costs) as rows_of_maxima:
            self._state_steps()
        self._state_further()
        self._state_maxima(rows_of_maxima)
        if self._added_slacks:
            self._ub_opt_x.master[self._added_slacks] = np.inf

    def _state_steps(self) -> None:
        with quietly():
            super()._prepare_nlp()
        steps = 1 if self._first_step_only else self.settings.n_horizon
        self._nlp_obj += slacks.varying_cost(self, self._varying_penalties, steps)
        self._terms: list[Term] = []
        if self._first_step_only:
            self._terms, self._aux_term = stages.repeated(self, self._nlp_obj, self._nlp_cons)
            self._nlp_obj, self._nlp_cons = ca.DM(0), []
            for limits in (self._nlp_cons_lb, self._nlp_cons_ub):
                limits[1:] = [ca.repmat(ca.vertcat(*limits[1:]), self.settings.n_horizon)]
        self._own_rows = sum(limits.shape[0] for limits in self._nlp_cons_lb)

    def _state_further(self) -> None:
        shared = self._added_slacks = slacks.shared(self)
        self._alike: list[slice] = []
        for further in self._further(self.opt_x.cat[shared] if shared else ca.DM(0, 1)):
            if further.are_alike:
                first = sum(limits.shape[0] for limits in self._nlp_cons_lb)
                self._alike.append(slice(first, first + len(further.lower)))
            self._nlp_obj += further.cost
            self._nlp_cons.append(further.rows)
            self._nlp_cons_lb.append(further.lower)
            self._nlp_cons_ub.append(further.upper)

    def _state_maxima(self, rows: list[list[Any]]) -> None:
        """Their rows come last, so that all others are where they would be without them."""
        first_row = ca.vertcat(*self._nlp_cons_lb).shape[0] if rows else 0
        self._maxima = maxima.positions(self, self._smooth_costs, first_row)
        self._last_terms: list[Term] = []
        for cost, own in zip(self._smooth_costs, rows, strict=True):
            places = cost.places(self)
            self._added_slacks += places.ravel().tolist()
            if self._first_step_only:
                self._last_terms += stages.repeated_rows(self, own[0], len(places))
            else:
                self._nlp_cons += own
            self._nlp_cons_lb.append(np.full(len(places) * cost.n_rows, -np.inf))
            self._nlp_cons_ub.append(np.zeros(len(places) * cost.n_rows))

    def _create_nlp(self) -> None:
        self._layout = stages.layout(self, self._own_rows, self._maxima, self._first_step_only)
        self._limits, self._scale = Limits(self._layout), flat(self.opt_x_scaling)
        self._start()

    def _create_with_ipopt(self) -> None:
        """Finish the set-up as do-mpc does."""
        super()._create_nlp()
        self._problem = ca.Function("problem", self._symbols, [self._nlp_obj, self._nlp_cons])

    def _create_without_ipopt(self) -> None:
        self._nlp_cons_lb = ca.vertcat(*self._nlp_cons_lb)
        self._nlp_cons_ub = ca.vertcat(*self._nlp_cons_ub)
        self.n_opt_lagr = self._nlp_cons_lb.shape[0]
        rows = ca.vertcat(*self._nlp_cons)
        if rows.numel() or not self._nlp_obj.is_zero():
            self._terms.append(Term.of(self.opt_x.cat, self.opt_p.cat, self._nlp_obj, rows))
        self._terms += self._last_terms
        if self._first_step_only:
            del self._nlp_obj, self._nlp_cons  # for the properties below
        else:
            self._nlp_cons = rows
        self.S = SimpleNamespace(stats=self._stats)  # scripts ask it how a step went
        tree = self.scenario_tree["structure_scenario"]
        self.data.set_meta(**asdict(self.settings), structure_scenario=tree)
        self._prepare_data()

    def _stats(self) -> dict[str, Any]:
        return self.solver_stats

    @property
    def _symbols(self) -> list[Any]:
        return [self.opt_x.cat, self.opt_p.cat]

    @cached_property
    def _problem(self) -> ca.Function:
        return summed(self._terms, self.n_opt_x, self.n_opt_p)

    @cached_property
    def _nlp_obj(self) -> Any:
        return self._problem(*self._symbols)[0]

    @cached_property
    def _nlp_cons(self) -> Any:
        return self._problem(*self._symbols)[1]

    @cached_property
    def nlp(self) -> dict[str, Any]:
        return {"x": self.opt_x.cat, "p": self.opt_p.cat, "f": self._nlp_obj, "g": self._nlp_cons}

    @cached_property
    def opt_aux_expression_fun(self) -> ca.Function:
        if not self._first_step_only:
            return ca.Function("aux", self._symbols, [self._opt_aux.cat])
        x, p = ca.MX.sym("x", self.n_opt_x), ca.MX.sym("p", self.n_opt_p)
        return ca.Function("aux", [x, p], [self._aux_term(x, p)[1]])

    @cached_property
    def _aux(self) -> Buffered:
        return Buffered(self.opt_aux_expression_fun)
