"""do-mpc's MPC, solved as a quadratic program."""

import warnings
from dataclasses import asdict
from time import perf_counter
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc
from dmpc_koopman.qp.extraction import ParametricQP
from dmpc_koopman.qp.history import History
from dmpc_koopman.qp.layout import Layout, Mirror
from dmpc_koopman.qp.route import QPRoute
from dmpc_koopman.qp.solvers.base import Bounds
from dmpc_koopman.qp.views import View


class QPMPC(do_mpc.controller.MPC):
    """A ``do_mpc.controller.MPC`` for affine dynamics and a convex quadratic or linear cost."""

    opt_x_num = View(lambda mpc: mpc._solution.x)
    opt_x_num_unscaled = View(lambda mpc: mpc._solution.x * mpc._scale)
    opt_p_num = View(lambda mpc: mpc._p)
    opt_aux_num = View(lambda mpc: mpc._aux(mpc._solution.x, mpc._p)[0])
    lam_x_num = View(lambda mpc: mpc._solution.multipliers[: mpc.n_opt_x])
    lam_g_num = View(lambda mpc: mpc._solution.multipliers[mpc.n_opt_x :])
    _VIEWS = frozenset(name for name, value in locals().items() if isinstance(value, View))

    def __init__(self, model: Any, solver: str = "daqp") -> None:
        self._stale: frozenset[str] = frozenset()
        super().__init__(model)
        self.data = History(model)

    def _prepare_nlp(self) -> None:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", r"\s*casadi: a numpy function")  # do-mpc's own calls
            super()._prepare_nlp()
        self._own_rows = sum(rows.shape[0] for rows in self._nlp_cons)

    def _create_nlp(self) -> None:
        for name in ("_nlp_cons", "_nlp_cons_lb", "_nlp_cons_ub"):
            setattr(self, name, ca.vertcat(*getattr(self, name)))
        self.n_opt_lagr = self._nlp_cons.shape[0]
        x, p = self.opt_x.cat, self.opt_p.cat
        self.nlp = {"x": x, "p": p, "f": self._nlp_obj, "g": self._nlp_cons}
        self.opt_aux_expression_fun = ca.Function("aux", [x, p], [self._opt_aux.cat])
        self._aux = Buffered(self.opt_aux_expression_fun)
        self._scale = self.opt_x_scaling.cat.full().ravel()
        self._layout = Layout.of(self, self._own_rows)
        self._mirrors = [Mirror() for _ in range(4)]
        qp = ParametricQP(self.nlp)
        if not qp.is_qp:
            raise ValueError("QPMPC needs affine dynamics and a quadratic cost")
        self.S = QPRoute(qp, self._layout, self._parameters(self._x0), self._changed_bounds())
        self.data.set_meta(
            **asdict(self.settings), structure_scenario=self.scenario_tree["structure_scenario"]
        )
        self._prepare_data()
        self.flags["setup"] = True

    def _changed_bounds(self) -> Any:
        vectors = (self._lb_opt_x.cat, self._nlp_cons_lb, self._ub_opt_x.cat, self._nlp_cons_ub)
        if not any([mirror.refresh(v) for mirror, v in zip(self._mirrors, vectors, strict=True)]):
            return None
        values = [mirror.values for mirror in self._mirrors]
        return Bounds(np.concatenate(values[:2]), np.concatenate(values[2:]))

    def _parameters(self, x0: Any) -> Array:
        parts = (x0, self.tvp_fun(self._t0), self.p_fun(self._t0), self._u0)
        return np.concatenate([np.asarray(getattr(part, "cat", part)).ravel() for part in parts])

    def make_step(self, x0: Any) -> Array:
        start = perf_counter()
        model, p = self.model, self._parameters(x0)
        if bounds := self._changed_bounds():
            self.S.set_bounds(bounds)
        solution = self.S.solve(p)
        if solution is None:
            raise RuntimeError(f"the QP was not solved: {self.S.stats()['return_status']}")
        self._solution, self._p, self._stale = solution, p, self._VIEWS
        self.solver_stats = {**self.S.stats(), "t_wall_total": perf_counter() - start}
        u0 = solution.plan[0] * self._scale[self._layout.plan[0]]
        first_p = model.n_x + (self.settings.n_horizon + 1) * model.n_tvp
        self.data.append(
            _time=self._t0,
            _x=p[: model.n_x],
            _u=u0,
            _z=lambda: (solution.x * self._scale)[self._layout.algebraic],
            _tvp=p[model.n_x :][: model.n_tvp],
            _p=p[first_p:][: model.n_p],
            _aux=lambda: self._aux(solution.x, p)[0][: model.n_aux],
            opt_p_num=p,
            **{name: self.solver_stats[name] for name in self.settings.store_solver_stats},
        )
        if self.settings.store_full_solution:
            self.data.append(
                _opt_x_num=lambda: solution.x * self._scale,
                _opt_aux_num=lambda: self._aux(solution.x, p)[0],
            )
        if self.settings.store_lagr_multiplier:
            self.data.append(_lam_g_num=lambda: solution.multipliers[self.n_opt_x :])
        self._t0 = self._t0 + self.settings.t_step
        self._x0.master, self._u0.master = ca.DM(p[: model.n_x]), ca.DM(u0)
        return u0[:, None].copy()
