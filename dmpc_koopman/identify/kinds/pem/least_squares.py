"""Levenberg–Marquardt steps for a likelihood of unknown noise, with a prior and with bounds."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array

NO_NOISE = 1e-8  # the least variance that is believed, in standardised signals


class Prior(NamedTuple):
    """Independent Gaussians, cut off at ``low`` and ``high``."""

    mean: Array
    spread: Array
    low: Array
    high: Array

    @classmethod
    def of(cls, *parameters: tuple[float, float, float, float]) -> "Prior":
        return cls(*np.reshape(parameters, (-1, 4)).T)

    @classmethod
    def joined(cls, *priors: "Prior") -> "Prior":
        return cls(*np.hstack(priors))

    def cost(self, x: Array) -> float:
        deviations = (x - self.mean) / self.spread
        return float(deviations @ deviations)


def variance(residuals: Array) -> float:
    return float(residuals @ residuals) / len(residuals) + NO_NOISE


def deviance(residuals: Array) -> float:
    """−2 log likelihood, up to a constant."""
    return len(residuals) * float(np.log(variance(residuals)))


def information(slopes: Array, residuals: Array, prior: Prior) -> Array:
    """The inverse of the parameters' covariance."""
    return slopes @ slopes.T / variance(residuals) + np.diag(prior.spread**-2.0)


def solved(matrix: Array, right: Array, damping: float = 1e-12) -> Array:
    """For a positive definite matrix, however unevenly it is scaled."""
    diagonal = matrix.diagonal()
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1))
    scaled = matrix / (scale[:, None] * scale)
    scaled.flat[:: len(scale) + 1] += damping
    return (np.linalg.solve(scaled, (right.T / scale).T).T / scale).T


def minimise(
    residuals: Callable[[Array], Array],
    slopes: Callable[[Array], Array],
    x: Array,
    prior: Prior,
    steps: int,
    to_beat: float = np.inf,
) -> tuple[Array, float]:
    """The parameters, and their deviance plus the prior's cost.

    Args:
        slopes: The derivatives of the prediction, which are minus those of the residuals.
        to_beat: The search ends early once this cost is out of reach.
    """
    x = x.clip(prior.low, prior.high)
    errors, damping, tolerance = residuals(x), 1e-5, 0.01 * max(len(x), 5)
    cost = deviance(errors) + prior.cost(x)
    for taken in range(steps):
        J = slopes(x)
        curvature = information(J, errors, prior)
        downhill = J @ errors / variance(errors) - (x - prior.mean) / prior.spread**2
        free = np.flatnonzero(np.where(downhill > 0, x < prior.high, x > prior.low))
        curvature, downhill = curvature[free[:, None], free], downhill[free]
        share = min(float(downhill @ solved(curvature, downhill)) / len(errors), 0.999)
        in_reach = -len(errors) * np.log1p(-share)
        if in_reach < 2 * tolerance or cost - (2 if taken else 3) * in_reach > to_beat:
            break
        before = cost
        for _ in range(7):
            trial = x.copy()
            trial[free] += solved(curvature, downhill, damping)
            trial = trial.clip(prior.low, prior.high)
            reached = deviance(left := residuals(trial)) + prior.cost(trial)
            if reached < cost:
                x, errors, cost, damping = trial, left, reached, damping / 10
                break
            damping = max(10 * damping, 1e-4)
        if before - cost < tolerance:
            break
    return x, cost
