"""How far to go from a plan towards the answer of the QP that was linearised along it.

The QP knows nothing of the model's curvature, so its whole step can overshoot, and the next one
overshoot back. So steps are judged by do-mpc's cost on the nonlinear model, plus a penalty on
hard limits (Nocedal and Wright, *Numerical Optimization*, chapter 18). What a step shows of the
curvature damps the next QP, as in the Levenberg–Marquardt method.
"""

from collections.abc import Callable

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.economics.merit import Merit

SHORTENING, SHORTER_STEPS = 0.6, 12
TRUSTED = 0.25  # the share of the promised gain by which the real one may differ
EASING = 0.8
SETTLED = 1e-3  # of the turnover
TOLERATED = 1e-3  # a violation, relative to the outputs' sizes


class LineSearch:
    """Judges each QP's answer, and learns from it.

    Attributes:
        damping: The weight that the next QP should put on ‖(u − plan) / sizes‖².
    """

    def __init__(self, sizes: Array) -> None:
        self.sizes, self.damping, self._penalty = sizes, 0.0, 0.0

    def next_sample(self) -> None:
        self._penalty = 0.0

    def step(
        self,
        start: Array,
        target: Array,
        merits: Merit,
        judge: Callable[[Array], Merit],
    ) -> tuple[Array, bool]:
        """Take the full step if the cost fell as the QP predicted, and otherwise search along it.

        Also return whether the plan has converged.

        Args:
            merits: Of ``start``, of ``target`` by the linearised model, and of ``target``.
            judge: The true merits of several plans.
        """
        at_start, promised, whole = map(Merit._make, np.transpose(merits)[..., None])
        if (removed := float(at_start.violation[0] - promised.violation[0])) > TOLERATED:
            price = float(promised.cost[0] - at_start.cost[0]) / removed
            self._penalty = max(self._penalty, 2 * price)  # so that removing it counts as a gain

        def gain(merit: Merit) -> Array:
            relief = self._penalty * (at_start.violation - merit.violation)
            return np.nan_to_num(at_start.cost - merit.cost + relief, nan=-np.inf)

        def within_limits(merit: Merit, plan: int) -> bool:
            return bool(merit.violation[plan] <= promised.violation[0] + TOLERATED)

        distance = np.sum(((target - start) / self.sizes) ** 2)
        real, undamped, small = gain(whole)[0], gain(promised)[0], SETTLED * at_start.turnover[0]
        expected = undamped - self.damping * distance
        if abs(real - expected) <= TRUSTED * abs(expected) + 1e-4 * small:
            self.damping *= EASING
            return target, within_limits(whole, 0)
        if np.isfinite(real) and distance > 0:
            self.damping = max(float((undamped - real) / distance), self.damping / 4)
        if real > expected:
            return target, bool(real <= small) and within_limits(whole, 0)
        plans = start + (SHORTENING ** np.arange(SHORTER_STEPS + 1))[:, None, None] * (
            target - start
        )
        best = int(np.argmax(gains := gain(tried := judge(plans))))
        if gains[best] <= 0 and within_limits(at_start, 0):
            return start, bool(expected <= small)
        return plans[best], bool(expected <= small) and within_limits(tried, best)
