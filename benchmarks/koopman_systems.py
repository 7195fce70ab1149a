"""Simulated systems from the Koopman literature, and the error by which models of them are judged.

The steps, ranges and amounts of data are ours. Defaults were tuned on the systems marked so, and
the others played no part in that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import dmpc_koopman as dk
from dmpc_koopman._common import Array

NOISE = 0.02  # of each output's standard deviation
PAST = 10  # logged samples before a prediction, where the outputs are not the whole state
_SUBSTEPS = 5
_TESTS = 300

Simulate = Callable[[Array, Array, dk.Log | None], Array]  # as Model.simulate


@dataclass(frozen=True, kw_only=True)
class System:
    """ẋ = rates(x, u), from states drawn evenly from a box, under random held inputs."""

    rates: Callable[[Array, Any], Sequence[Any]]
    step: float
    box: Sequence[tuple[float, float]]
    push: float  # the largest input; 0 for a system without one
    hold: int = 4
    logs: int = 150
    samples: int = 100
    horizon: int = 40
    measured: Sequence[int] | None = None  # by default the whole state
    lead: int = 0  # samples that a test runs before its prediction starts
    tuned_on: bool = False

    def advance(self, x: Array, u: Any) -> Array:
        """One step by the classical Runge–Kutta method. The first axis of x is the states."""
        h = self.step / _SUBSTEPS
        for _ in range(_SUBSTEPS):
            a = np.array(self.rates(x, u))
            b = np.array(self.rates(x + h / 2 * a, u))
            c = np.array(self.rates(x + h / 2 * b, u))
            x = x + h / 6 * (a + 2 * b + 2 * c + np.array(self.rates(x + h * c, u)))
        return x

    def runs(self, count: int, samples: int, seed: int) -> list[dk.Log]:
        random = np.random.default_rng(seed)
        states = [random.uniform(*np.transpose(self.box), (count, len(self.box))).T]
        levels = random.uniform(-self.push, self.push, (samples, count))
        u = np.repeat(levels, self.hold, axis=0)[:samples]
        for row in u[:-1]:
            states.append(self.advance(states[-1], row))
        y = np.transpose(states, (2, 0, 1))[..., self.measured or slice(None)]
        inputs = u.T[..., None][..., : int(self.push > 0)]
        return [dk.Log(u=u, y=y, sample_time=self.step) for u, y in zip(inputs, y, strict=True)]

    def training(self, noisy: bool, seed: int = 0) -> list[dk.Log]:
        logs = self.runs(self.logs, self.samples, 2 * seed)
        return _with_noise(logs, 2 * seed) if noisy else logs

    def error(self, simulate: Simulate, noisy: bool, seed: int = 0) -> float:
        """The mean of ‖ŷ − y‖ / ‖y‖ over new free runs, in per cent.

        They start from what the sensor read, and are compared with the true outputs.
        """
        true = self.runs(_TESTS, self.lead + self.horizon, 2 * seed + 1)
        read, k, errors = _with_noise(true, 2 * seed + 1) if noisy else true, self.lead, []
        for log, y in zip(read, (log.y[k:] for log in true), strict=True):
            with np.errstate(all="ignore"):
                predicted = simulate(log.u[k:], log.y[k], log[:k] if k else None)
                errors.append(np.linalg.norm(predicted - y) / np.linalg.norm(y))
        return float(100 * np.mean(errors))


def _with_noise(logs: list[dk.Log], seed: int) -> list[dk.Log]:
    random, size = np.random.default_rng([seed, 1]), np.vstack([g.y for g in logs]).std(axis=0)
    return [replace(g, y=g.y + NOISE * size * random.normal(size=g.y.shape)) for g in logs]


_SQUARE = [(-1.0, 1.0)] * 2

SYSTEMS = {
    # Brunton, Brunton, Proctor and Kutz (2016). x₁, x₁² and x₂ span an invariant subspace.
    "Slow manifold": System(
        rates=lambda x, u: [-0.1 * x[0], x[0] ** 2 - x[1] + u],
        step=0.1,
        box=_SQUARE,
        push=0.3,
        horizon=100,
        tuned_on=True,
    ),
    # Korda and Mezić (2018).
    "Van der Pol": System(
        rates=lambda x, u: [2 * x[1], -0.8 * x[0] + 2 * x[1] - 10 * x[0] ** 2 * x[1] + u],
        step=0.05,
        box=_SQUARE,
        push=1,
        tuned_on=True,
    ),
    # Korda and Mezić (2020). It has two stable equilibria.
    "Duffing": System(
        rates=lambda x, u: [x[1], -0.5 * x[1] - x[0] * (4 * x[0] ** 2 - 1) + 0.5 * u],
        step=0.05,
        box=_SQUARE,
        push=1,
        horizon=60,
        tuned_on=True,
    ),
    # FitzHugh (1961), on its limit cycle: three long logs of the voltage alone.
    "FitzHugh–Nagumo": System(
        rates=lambda x, u: [
            x[0] - x[0] ** 3 / 3 - x[1] + 0.8 + u,
            0.08 * (x[0] + 0.7 - 0.8 * x[1]),
        ],
        step=0.5,
        box=[(-2, 2), (0, 1.5)],
        push=0.3,
        logs=3,
        samples=2000,
        measured=[0],
        lead=100,
        tuned_on=True,
    ),
    # A damped pendulum with a torque, swinging out to nearly upright.
    "Pendulum": System(
        rates=lambda x, u: [x[1], -np.sin(x[0]) - 0.2 * x[1] + u],
        step=0.1,
        box=[(-2.2, 2.2), (-1, 1)],
        push=0.5,
        horizon=60,
        tuned_on=True,
    ),
    # The bilinear motor of Korda and Mezić (2018), of which only the speed is measured.
    "DC motor": System(
        rates=lambda x, u: [
            (60 - 12.345 * x[0] - 0.253 * x[1] * u) / 0.314,
            (0.253 * x[0] * u - 0.00732 * x[1] - 1.47) / 0.00441,
        ],
        step=0.01,
        box=[(-10, 10), (-100, 100)],
        push=4,
        measured=[1],
        lead=PAST,
    ),
    # The mean-field model of a cylinder's wake (Noack et al., 2003), as in Lusch et al. (2018).
    "Cylinder wake": System(
        rates=lambda x, u: [
            0.1 * x[0] - x[1] - 0.1 * x[0] * x[2],
            x[0] + 0.1 * x[1] - 0.1 * x[1] * x[2],
            -10 * (x[2] - x[0] ** 2 - x[1] ** 2),
        ],
        step=0.05,
        box=[(-1.1, 1.1), (-1.1, 1.1), (0, 2.42)],
        push=0,
        horizon=100,
        tuned_on=True,
    ),
    # Predators and prey, with the rates of Kaiser, Kutz and Brunton (2018).
    "Lotka–Volterra": System(
        rates=lambda x, u: [
            0.5 * x[0] - 0.025 * x[0] * x[1],
            -0.5 * x[1] + 0.005 * x[0] * x[1] + u,
        ],
        step=0.2,
        box=[(50, 180), (10, 35)],
        push=1,
        logs=30,
        samples=300,
        horizon=60,
        tuned_on=True,
    ),
    # The Lorenz system, forced in its first state. The horizon is about one turn of a wing.
    "Lorenz": System(
        rates=lambda x, u: [
            10 * (x[1] - x[0]) + u,
            x[0] * (28 - x[2]) - x[1],
            x[0] * x[1] - 8 / 3 * x[2],
        ],
        step=0.01,
        box=[(-15, 15), (-20, 20), (5, 40)],
        push=20,
        horizon=60,
    ),
    # A genetic toggle switch, with two stable equilibria and no input.
    "Toggle switch": System(
        rates=lambda x, u: [3 / (1 + x[1] ** 2) - x[0], 3 / (1 + x[0] ** 2) - x[1]],
        step=0.1,
        box=[(0, 4), (0, 4)],
        push=0,
        horizon=60,
    ),
    # The Brusselator, a chemical oscillator, with its feed as the input: ten long logs.
    "Brusselator": System(
        rates=lambda x, u: [
            1 + u + x[0] ** 2 * x[1] - 4 * x[0],
            3 * x[0] - x[0] ** 2 * x[1],
        ],
        step=0.1,
        box=[(0.3, 3), (1, 4.5)],
        push=0.2,
        logs=10,
        samples=1000,
    ),
    # Two tanks in series that drain by Torricelli's law. Only the lower level is measured.
    "Two tanks": System(
        rates=lambda x, u: [0.5 + u - 0.5 * np.sqrt(x[0]), 0.5 * (np.sqrt(x[0]) - np.sqrt(x[1]))],
        step=0.25,
        box=[(0.2, 3), (0.2, 3)],
        push=0.4,
        hold=20,
        logs=3,
        samples=2000,
        measured=[1],
        lead=100,
    ),
    # The normal form of a Hopf bifurcation (Stuart–Landau), whose frequency falls with the radius.
    "Hopf oscillator": System(
        rates=lambda x, u: [
            0.5 * x[0] - 2 * x[1] - (x[0] ** 2 + x[1] ** 2) * (0.5 * x[0] - 0.5 * x[1]),
            2 * x[0] + 0.5 * x[1] - (x[0] ** 2 + x[1] ** 2) * (0.5 * x[0] + 0.5 * x[1]) + u,
        ],
        step=0.05,
        box=[(-1.5, 1.5)] * 2,
        push=0.5,
        horizon=60,
    ),
    # The Rössler system, without an input: five long logs of its chaotic attractor.
    "Rössler": System(
        rates=lambda x, u: [-x[1] - x[2], x[0] + 0.2 * x[1], 0.2 + x[2] * (x[0] - 5.7)],
        step=0.1,
        box=[(-8, 8), (-8, 5), (0, 1)],
        push=0,
        logs=5,
        samples=2000,
        lead=100,
    ),
}
