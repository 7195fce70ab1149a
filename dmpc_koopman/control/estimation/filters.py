"""The Kalman filter's equations, and do-mpc's two estimators in the same form."""

from collections import deque
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc, quietly
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.qp.routes.nonlinear import QUIET

_MOST_EKF_OUTPUTS = 4
_MOST_MHE_ITERATIONS = 50
_NEVER = 1e10  # a factor on a weight or variance that rules its term out


class Belief(NamedTuple):
    x: Array
    P: Array


class Step(NamedTuple):
    """The belief before a step, the input applied, and the measurement (NaN where skipped)."""

    x: Array
    P: Array
    u: Array
    y: Array


class Prediction(NamedTuple):
    x: Array
    P: Array
    y: Array
    C: Array
    S: Array  # the innovation's covariance


class Kalman:
    """The Kalman filter, extended where the model is not linear."""

    def __init__(self, model: OffsetFreeModel, Q: Array, R: Array, horizon: int) -> None:
        self.model, self.Q, self.R = model, Q, R
        self.window: deque[Step] = deque(maxlen=0)  # what the filter remembers besides its belief

    def predict(self, belief: Belief, u: Array) -> Prediction:
        x, (A, _) = self.model.advance(belief.x, u), self.model.advance_jacobians(belief.x, u)
        y, C = self.model.measure_jacobian(x)
        P = A @ belief.P @ A.T + self.Q
        return Prediction(x, P, y, C, C @ P @ C.T + self.R)

    def correct(self, step: Step, prediction: Prediction) -> Belief:
        x, P, y, C, S = prediction
        used = np.isfinite(step.y)
        if not used.all():
            y, C, S = y[used], C[used], S[np.ix_(used, used)]
        CP = C @ P
        gain = np.linalg.solve(S, CP).T
        P = P - gain @ CP
        return Belief(x + gain @ (step.y[used] - y), (P + P.T) / 2)


class DoMpcEKF(Kalman):
    """do-mpc's ``EKF``. A skipped channel reads its own prediction, with no weight.

    It inverts by minors, in a time that grows with the factorial of the outputs. With many, the
    same equations are therefore solved in NumPy.
    """

    def __init__(self, model: OffsetFreeModel, Q: Array, R: Array, horizon: int) -> None:
        super().__init__(model, Q, R, horizon)
        self._ekf = do_mpc.estimator.EKF(model)
        self._ekf.settings.t_step = model.identified.sample_time
        if model.n_tvp:  # the schedules of a TemplateModel, which its equations do not read
            unread = self._ekf.get_tvp_template()
            self._ekf.set_tvp_fun(lambda _: unread)
        self._ekf.setup()
        self._ekf.set_initial_guess()

    def correct(self, step: Step, prediction: Prediction) -> Belief:
        if len(step.y) > _MOST_EKF_OUTPUTS:
            return super().correct(step, prediction)
        used = np.isfinite(step.y)
        self._ekf.x0, self._ekf.P0 = step.x, step.P
        self._ekf.reset_history()
        y, R = np.where(used, step.y, prediction.y), self.R * np.where(used, 1, _NEVER)
        x = self._ekf.make_step(y[:, None], step.u[:, None], self.Q, R)
        return Belief(x.ravel(), (self._ekf.P0 + self._ekf.P0.T) / 2)


class DoMpcMHE(Kalman):
    """do-mpc's ``MHE``, with the filter's covariance as its arrival cost.

    For a linear model that gives the Kalman filter's estimate exactly. Should IPOPT fail, the
    step takes that estimate.
    """

    def __init__(self, model: OffsetFreeModel, Q: Array, R: Array, horizon: int) -> None:
        super().__init__(model, Q, R, horizon)
        self.window = deque(maxlen=horizon)
        windowed = _windowed(model)
        mhe = self._mhe = do_mpc.estimator.MHE(windowed)
        options = {**QUIET, "ipopt.max_iter": _MOST_MHE_ITERATIONS}
        mhe.set_param(n_horizon=horizon, t_step=model.identified.sample_time, nlpsol_opts=options)
        weights = ca.diag(windowed.tvp["weight"])
        arrival = ca.reshape(windowed.p["arrival"], model.n_x, model.n_x)
        stiffness = _NEVER - (_NEVER - 1) * windowed.tvp["active"]  # no noise in an idle stage
        mhe.set_default_objective(arrival, weights, None, stiffness * ca.DM(np.linalg.inv(Q)))
        self._tvp, self._p = mhe.get_tvp_template(), mhe.get_p_template()
        self._y = mhe.get_y_template()
        mhe.set_tvp_fun(lambda _: self._tvp)
        mhe.set_p_fun(lambda _: self._p)
        mhe.set_y_fun(lambda _: self._y)
        mhe.settings.store_solver_stats = []
        with quietly():
            mhe.setup()
        mhe.set_initial_guess()

    def correct(self, step: Step, prediction: Prediction) -> Belief:
        filtered, mhe = super().correct(step, prediction), self._mhe
        self.window.append(step)
        idle = mhe.settings.n_horizon - len(self.window)
        u, y = (np.array([getattr(past, name) for past in self.window]) for name in "uy")
        used: NDArray[np.bool_] = np.isfinite(y)
        stages = np.column_stack([np.ones(len(u)), u, used / np.diag(self.R)])
        self._tvp.master = ca.DM(np.pad(stages, ((idle, 1), (0, 0))).ravel())
        self._y.master = ca.DM(np.pad(np.where(used, y, 0), ((idle, 0), (0, 0))).ravel())
        self._p["arrival"] = np.linalg.inv(self.window[0].P).ravel()

        # do-mpc centres the arrival cost on the second state of its initial guess.
        guess = [self.window[0].x] * (idle + 1) + [*(past.x for past in self.window)][1:]
        mhe.opt_x_num.master = ca.DM.zeros(mhe.n_opt_x)
        mhe.opt_x_num["_x", :, -1] = [*guess, filtered.x]
        mhe.opt_x_num["_x", 1, -1] = self.window[0].x
        mhe.reset_history()
        x = mhe.make_step(np.nan_to_num(step.y)).ravel()
        return Belief(x, filtered.P) if mhe.solver_stats["success"] else filtered


def _windowed(model: OffsetFreeModel) -> Any:
    """The model with known inputs, a weight for each reading, and stages that can stand idle.

    Idle stages pad the window until it has filled.
    """
    windowed = do_mpc.model.Model("discrete", "MX")
    x = windowed.set_variable("_x", "x", model.n_x)
    active = windowed.set_variable("_tvp", "active")
    u = windowed.set_variable("_tvp", "u", model.n_u)
    windowed.set_variable("_tvp", "weight", model.n_y)
    windowed.set_variable("_p", "arrival", model.n_x**2)
    windowed.set_rhs("x", x + active * (model.transition(x, u) - x), process_noise=True)
    windowed.set_meas("y", model.observation(x))
    windowed.setup()
    return windowed


FILTERS: dict[str, type[Kalman]] = {"kalman": Kalman, "ekf": DoMpcEKF, "mhe": DoMpcMHE}
