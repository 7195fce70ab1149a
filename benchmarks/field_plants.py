"""A seeded family of simulated plants with known truth, logged as a historian would log them.

Time is in samples, and a typical input step is 1 before the signals get their units. The plants
are continuous, so dead times end between samples, and most have more lags than a fit will use.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy.linalg import block_diag, expm
from scipy.signal import lfilter, tf2ss

import dmpc_koopman as dk
from dmpc_koopman._common import Array


class Path(NamedTuple):
    """From one input, after a dead time, through dx/dt = A x + b u to the outputs C x."""

    input: int
    dead_time: float
    A: Array
    b: Array
    C: Array


class Dynamics:
    """The paths, sampled exactly for held inputs."""

    def __init__(self, paths: list[Path], inputs: int) -> None:
        self.inputs, self.outputs = inputs, len(paths[0].C)
        self.sources = np.array([path.input for path in paths])
        self.lags = np.array([int(path.dead_time) for path in paths])
        self.A = block_diag(*(expm(path.A) for path in paths))
        self.C = np.hstack([path.C for path in paths])
        self.recent = block_diag(*(_held(path, 1 - path.dead_time % 1) for path in paths))
        self.earlier = block_diag(*(_held(path, 1) for path in paths)) - self.recent

    def step(self, x: Array, u: Array, k: int) -> Array:
        """``u`` has spare rows of zeros at its end, which stand for the time before the start."""
        taps = k - self.lags
        return (
            self.A @ x
            + self.recent @ u[taps, self.sources]
            + self.earlier @ u[taps - 1, self.sources]
        )

    def step_responses(self, steps: int) -> Array:
        responses = np.zeros((steps, self.outputs, self.inputs))
        for j in range(self.inputs):
            x, u = np.zeros(len(self.A)), np.zeros((steps + self.lags.max() + 1, self.inputs))
            u[:steps, j] = 1
            for k in range(steps):
                responses[k, :, j], x = self.C @ x, self.step(x, u, k)
        return responses


@dataclass(frozen=True)
class FieldPlant:
    log: dk.Log
    responses: Array  # (steps, outputs, inputs), in the log's units
    gains: Array  # where the responses end, long after their horizon
    steps: Array  # the typical step of each input
    horizons: list[int]  # until each output settles, or has clearly run away
    settles: list[bool]
    conditions: list[str]


def field_plant(seed: int) -> FieldPlant:
    """Plants whose loops turn out unstable are drawn again."""
    random = np.random.default_rng([seed, 9])
    while (plant := _draw(random)) is None:
        pass
    return plant


def _draw(random: Generator) -> FieldPlant | None:
    m = random.choice([1, 2, 3, 4, 6], p=[0.15, 0.3, 0.3, 0.15, 0.1])
    p = random.integers(1, min(m, 3) + 1)
    runaway = random.choice(["", "level", "unstable"], p=[0.7, 0.2, 0.1])
    chances = {
        "feedback": 1 if runaway == "unstable" else 0.5,
        "in turn": 0.4 * (m > 1),
        "dead time": 0.45,
        "drift": 0.65,
        "analyser": 0.3 * (p > 1 or not runaway),
        "quantised": 0.35,
        "compressed": 0.3,
    }
    has = {name for name, chance in chances.items() if random.random() < chance}
    pace = _log_uniform(random, 5, 30)
    network = not runaway and random.random() < 0.35
    paths = (_network if network else _transfer_matrix)(random, m, p, pace, runaway)
    if "dead time" in has:
        late = random.uniform(0, 60, m) * (random.random(m) < 0.7)
        late[0] *= 0 if runaway == "unstable" else 0.3 if "feedback" in has else 1
        paths = [path._replace(dead_time=path.dead_time + late[path.input]) for path in paths]
    dynamics = Dynamics(paths, m)
    responses = dynamics.step_responses(1200)
    horizons = [_horizon(responses[:, i]) for i in range(p)]
    if runaway:
        horizons[0] = int(dynamics.lags.max() + 4 * pace)
    if runaway == "unstable":
        horizons[0] = min(horizons[0], int(np.argmax(np.abs(responses[:, 0]).max(axis=1) > 5)))

    samples = int(random.uniform(2000, 6000))
    periods = np.ones(p, dtype=int)
    periods[-1] = random.choice([3, 5, 10]) if "analyser" in has else 1
    loops = [_pi(responses[:, i, i], periods[i]) for i in range(p) if "feedback" in has]
    if runaway and "feedback" in has:
        loops[0] = _runaway_pi(responses[:, 0, 0], pace, runaway)
    loops = loops[: random.integers(1, p + 1)]
    moves = _moves(random, samples, m, 2 * pace + dynamics.lags.max() / 2, "in turn" in has)
    moves[:, : len(loops)] *= 0.6  # these move setpoints
    loads = np.zeros((samples, m))
    if "drift" in has:
        pole = np.exp(-1 / _log_uniform(random, 30, 500))
        size = random.uniform(0.03, 0.2) * np.sqrt(1 - pole**2)
        loads = lfilter([size], [1, -pole], random.normal(size=loads.shape), axis=0)
    sigma = _log_uniform(random, 0.005, 0.05)
    quantum = sigma * random.uniform(1, 3) * ("quantised" in has)
    u, y = _operate(dynamics, loops, moves, loads, sigma, quantum, periods, random)
    if not np.abs(u).max() < 30:
        return None

    if "compressed" in has:
        for values in y.T[periods == 1]:
            values[:] = _swinging_door(values, sigma * random.uniform(1, 3))
        for values in u.T[: len(loops)]:
            values[:] = _deadband(values, 0.01 * values.std())
    if "analyser" in has and random.random() < 0.5:  # or else the historian repeats the reading
        y[np.arange(samples) % periods[-1] != 0, -1] = np.nan
    steps, sizes = (10 ** random.uniform(-2, 4, count) for count in (m, p))
    start = random.integers(0, 200)  # the log begins in mid-operation
    log = dk.Log(u=((u + 5) * steps)[start:], y=((y + 20) * sizes)[start:], sample_time=1)
    responses = responses * sizes[:, None] / steps
    responses, gains = responses[: max(horizons)], responses[-1]
    settles = [not (runaway and i == 0) for i in range(p)]
    return FieldPlant(
        log, responses, gains, steps, horizons, settles, sorted(has | {runaway} - {""})
    )


def _log_uniform(random: Generator, low: float, high: float) -> float:
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def _held(path: Path, duration: float) -> Array:
    n = len(path.A)
    joint = np.zeros((n + 1, n + 1))
    joint[:n, :n], joint[:n, n] = path.A, path.b
    return expm(joint * duration)[:n, n:]


def _transfer_matrix(random: Generator, m: int, p: int, pace: float, runaway: str) -> list[Path]:
    """Lags in series, some with overshoot, oscillation or an inverse response, and some absent."""
    paths = []
    for i, j in np.ndindex(p, m):
        if i != j and j < p and random.random() < 0.3:
            continue
        if runaway == "unstable" and i == 0 < j:  # no loop could hold a second unstable state
            continue
        gain = random.choice([-1, 1]) * (1 if i == j else random.uniform(0.15, 0.6 if j < p else 1))
        tau, shape = pace * _log_uniform(random, 0.5, 2), random.random()
        numerator, denominator = np.array([gain]), np.array([tau, 1])
        if runaway and i == 0:
            denominator = np.array([2 * pace, -1 if runaway == "unstable" else 0])
            tau /= 3
        elif shape < 0.15:
            denominator = np.array([tau**2 / 4, random.uniform(0.3, 0.8) * tau, 1])
        elif shape < 0.35:
            denominator = np.convolve(denominator, [tau * random.uniform(0.2, 0.6), 1])
            numerator = gain * np.array([tau * random.uniform(-1, 2), 1])
        for _ in range(random.integers(0, 3)):
            denominator = np.convolve(denominator, [tau * random.uniform(0.05, 0.4), 1])
        A, b, c, _ = tf2ss(numerator, denominator)
        dead_time = random.uniform(0, 0.2 * tau) * random.integers(2)
        paths.append(Path(j, dead_time, A, b[:, 0], np.outer(np.eye(p)[i], c)))
    return paths


def _network(random: Generator, m: int, p: int, pace: float, _: str) -> list[Path]:
    """Eight bodies that exchange heat, so that all pairs share eight modes."""
    links = np.triu(random.uniform(0.2, 1, (8, 8)) * (random.random((8, 8)) < 0.25), 1)
    links += np.diag(random.uniform(0.2, 1, 7), 1)
    links += links.T
    A = links - np.diag(links.sum(axis=1) + random.uniform(0.1, 0.6, 8))
    A /= random.uniform(0.3, 1, (8, 1))
    A /= 1.5 * pace * np.abs(np.linalg.eigvals(A)).min()
    heated = random.permutation(8)[:m]
    B = np.eye(8)[:, heated] * random.choice([-1, 1], m)
    C = np.eye(8)[(heated[:p] + random.integers(0, 2, p)) % 8]
    C /= np.abs(C @ np.linalg.solve(A, B)).max(axis=1, keepdims=True)
    return [Path(j, 0.0, A, B[:, j], C) for j in range(m)]


def _horizon(responses: Array) -> int:
    unsettled = np.abs(responses - responses[-1]).max(axis=1) > 0.02 * np.abs(responses).max()
    return int(np.flatnonzero(unsettled)[-1]) + 2


def _pi(response: Array, period: int) -> tuple[float, float]:
    """Skogestad's rule, detuned, on a lag and a dead time read off the step response."""
    early, late = (np.argmax(response / response[-1] > share) for share in (0.283, 0.632))
    tau = max(1.5 * (late - early), 1)
    delay = max(late - tau, 0) + period
    gain = tau / (response[-1] * (2 * delay + 0.5 * tau))
    return gain, gain / tau


def _runaway_pi(response: Array, pace: float, runaway: str) -> tuple[float, float]:
    sign = np.sign(response[int(4 * pace) + 30])
    if runaway == "unstable":
        return 3 * sign, 3 * sign / (6 * pace)
    time = pace + 3 * np.argmax(np.abs(response) > 0.02)
    return 2 * pace * sign / time, 2 * pace * sign / (5 * time**2)


def _moves(random: Generator, samples: int, m: int, hold: float, in_turn: bool) -> Array:
    moves = np.zeros((samples, m))
    if in_turn:  # each is bumped up, down and back while the others rest
        k, turn = 200, 0
        while k < samples:
            up, down, rest = (hold * random.uniform(0.7, 1.8, 3)).astype(int)
            size = random.choice([-1, 1]) * random.uniform(0.6, 1)
            moves[k : k + up, turn % m], moves[k + up : k + up + down, turn % m] = size, -size
            k, turn = k + up + down + rest, turn + 1
        return moves
    for column in moves.T:
        ends = np.cumsum(2 * hold * random.uniform(0.3, 1.7, samples))
        column[:] = random.uniform(-1, 1, samples)[np.searchsorted(ends, np.arange(samples))]
    return moves


def _operate(
    dynamics: Dynamics,
    loops: list[tuple[float, float]],
    moves: Array,
    loads: Array,
    sigma: float,
    quantum: float,
    periods: Array,
    random: Generator,
) -> tuple[Array, Array]:
    """Loop i moves input i to hold output i. The loads add to the inputs, and are not logged."""
    closed, (proportional, integral) = len(loops), np.reshape(loops, (-1, 2)).T
    u, y = moves.copy(), random.normal(0, sigma, (len(moves), dynamics.outputs))
    acting = np.zeros((len(u) + dynamics.lags.max() + 1, dynamics.inputs))
    x, total = np.zeros(len(dynamics.A)), np.zeros(closed)
    for k in range(len(u)):
        y[k] += dynamics.C @ x
        y[k] = quantum * np.round(y[k] / quantum) if quantum else y[k]
        y[k] = np.where(k % periods == 0, y[k], y[k - 1])
        error = moves[k, :closed] - y[k, :closed]
        total += error
        u[k, :closed] = np.clip(proportional * error + integral * total, -50, 50)
        acting[k] = u[k] + loads[k]
        x = np.clip(dynamics.step(x, acting, k), -1e12, 1e12)
    return u, y


def _swinging_door(values: Array, deviation: float) -> Array:
    """Keep the points between which straight lines stay near the signal, and join them up."""
    kept, lowest, highest = [0], -np.inf, np.inf
    for k in range(1, len(values)):
        if not lowest <= (values[k] - values[kept[-1]]) / (k - kept[-1]) <= highest:
            kept.append(k - 1)
            lowest, highest = -np.inf, np.inf
        rise, run = values[k] - values[kept[-1]], k - kept[-1]
        lowest, highest = (
            max(lowest, (rise - deviation) / run),
            min(highest, (rise + deviation) / run),
        )
    kept.append(len(values) - 1)
    return np.interp(np.arange(len(values)), kept, values[kept])


def _deadband(values: Array, band: float) -> Array:
    held = values.copy()
    for k in range(1, len(held)):
        held[k] = held[k - 1] if abs(values[k] - held[k - 1]) < band else values[k]
    return held
