"""On random studies, do-mpc's objective, the ledger, the C code and a separate LP agree."""

from contextlib import nullcontext
from itertools import chain

import casadi as ca
import numpy as np
import pytest
from embedded_rig import exported
from scipy.optimize import linprog

import dmpc_koopman as dk
from dmpc_koopman.simulation.ledger import breaches, ledger
from dmpc_koopman.simulation.loop import Trajectory

pytestmark = pytest.mark.filterwarnings("ignore::dmpc_koopman.ModelWarning")

STEP, HORIZON = 3600, 8
LATER = 4  # the step at which a second plan is judged; every total's period ends there
STEPS = LATER + HORIZON
PARTS = 3  # of a step, between which a schedule can change


class Case:
    """A random linear plant and its study. Odd seeds have quadratic costs, and even ones are LPs.

    Attributes:
        maps: Each signal at each step, as a matrix that acts on ``[all the inputs, 1]``.
    """

    def __init__(self, seed, periods):
        self.random = random = np.random.default_rng([seed, periods])
        self.is_lp, self.periods = seed % 2 == 0, periods
        counts = {"u": (1, 4), "w": (0, 3), "y": (1, 4), "sum": (1, 3)}
        self.inputs, self.loads, self.outputs, sums = (
            [f"{kind}{i}" for i in range(random.integers(*count))] for kind, count in counts.items()
        )
        logged = [*self.inputs, *self.loads, *self.outputs]
        is_si = random.random() < 0.5
        self.sizes = {n: 10.0 ** (is_si * random.integers(-3, 7)) for n in [*logged, *sums]}
        self.money = 10.0 ** (is_si * random.integers(-3, 4))
        self.forecasts = {n: self._schedule(self.sizes[n] * self._noise()) for n in self.loads}
        self._make_plant()
        weights = {name: self._weights(name, logged) for name in sums}
        for name, own in weights.items():
            self.maps[name] = sum(weight * self.maps[part] for part, weight in own.items())
        self.leads = {
            n: int(any(p in self.outputs for p in weights.get(n, [n]))) for n in self.maps
        }
        self.before = self._sizes(self.inputs) * random.uniform(-1, 1, len(self.inputs))
        allowed = self._sizes(self.inputs) * random.uniform(-0.5, 0.5, (STEPS, len(self.inputs)))
        self.tables = {n: self._table(n, self.value(n, allowed)) for n in self.maps}
        self.study = dk.Study(
            inputs={name: self.tables[name] for name in self.inputs},
            outputs={name: self.tables[name] for name in self.outputs},
            disturbances={name: {"forecast": own} for name, own in self.forecasts.items()},
            derived={name: self.tables[name] | {"sum": own} for name, own in weights.items()},
            control={"sample_time": STEP, "horizon": HORIZON},
        )

    def value(self, name, u):
        """A signal at each of the steps that these inputs cover."""
        padded = np.pad(u, ((0, STEPS - len(u)), (0, 0)))
        return (self.maps[name] @ np.append(padded, 1))[: len(u)]

    def columns(self, names, u):
        return np.reshape([self.value(name, u) for name in names], (len(names), len(u))).T

    def run(self, u):
        y = np.vstack([self.y0, self.columns(self.outputs, u)])
        stuck, loads = np.zeros(u.shape, dtype=bool), self.columns(self.loads, u)
        return Trajectory(self.before, u, loads, stuck, y, y, [], np.zeros(len(u)))

    def bill(self, u):
        return sum(ledger(self.study, self.run(u)).values()) if len(u) else 0.0

    def _make_plant(self):
        """Some loads do not act on it, and are no inputs of the model if a sum has them."""
        random, count = self.random, len(self.outputs) + self.random.integers(3)
        self.idle = [name for name in self.loads if random.random() < 0.5]
        drivers = [*self.inputs, *(name for name in self.loads if name not in self.idle)]
        A = random.normal(size=(count, count))
        A *= random.uniform(0.3, 0.95) / np.abs(np.linalg.eigvals(A)).max()
        B = random.normal(0, 0.5, (count, len(drivers))) / self._sizes(drivers)
        C = random.normal(size=(len(self.outputs), count)) * self._sizes(self.outputs)[:, None]
        order = np.argsort([n in self.inputs for n in drivers], kind="stable")  # the loads first
        names = {"inputs": [drivers[i] for i in order], "outputs": self.outputs}
        self.model = dk.build_model(A, B[:, order], C=C, sample_time=STEP, **names)

        width = STEPS * len(self.inputs) + 1
        unit, x = np.eye(width), np.zeros((count, width))
        self.maps = {n: unit[i : -1 : len(self.inputs)] for i, n in enumerate(self.inputs)}
        self.maps |= {n: np.outer(means(own), unit[-1]) for n, own in self.forecasts.items()}
        x[:, -1] = C.T @ (random.normal(0, 0.3, len(C)) / self._sizes(self.outputs))
        self.y0, y = C @ x[:, -1], []
        for k in range(STEPS):
            x = A @ x + B @ np.array([self.maps[name][k] for name in drivers])
            y.append(C @ x)
        self.maps |= dict(zip(self.outputs, np.swapaxes(y, 0, 1), strict=True))

    def _weights(self, name, logged):
        random = self.random
        parts = [*random.choice(logged, random.integers(1, 4)).tolist(), *self.idle]
        signs = random.choice([-1, 1], len(parts)) * random.uniform(0.3, 2, len(parts))
        return dict(zip(parts, signs * self.sizes[name] / self._sizes(parts), strict=True))

    def _table(self, name, allowed):
        """Hard limits and totals leave room for the values that are ``allowed``."""
        random, size, table = self.random, self.sizes[name], {}
        worth = self.money / size

        def maybe(chance=0.5):
            return random.random() < chance

        if name in self.loads:
            return table
        if maybe(0.8):
            price = worth * (self._noise() + 0.5)
            table["price"] = self._schedule(price)
            if maybe():
                table["sell_price"] = self._schedule(price - worth * self._steps_up())
        for sign, end, side in ((-1, "min", "soft_min"), (1, "max", "soft_max")):
            if name in self.inputs:
                table[end] = self._schedule(sign * size * (0.6 + self._steps_up()))
            elif maybe(0.3):
                furthest = np.max(sign * allowed, initial=0)
                table[end] = self._schedule(sign * (furthest + size * (0.1 + self._steps_up())))
            limit, cost = 0.02 * size, 0.0
            for _ in range(random.choice(4, p=[0.5, 0.2, 0.2, 0.1])):
                limit = limit + size * (0.01 + 0.03 * self._steps_up())
                cost = cost + worth * self._steps_up()
                tier = {"limit": self._schedule(sign * limit), "cost": self._schedule(cost)}
                table.setdefault(side, []).append(tier)
        if not self.is_lp and maybe():
            setpoint = self._schedule(size * self._noise())
            table |= {"setpoint": setpoint, "tracking_cost": random.random() * worth / size}
        if not self.is_lp and name in self.inputs and maybe():
            table["move_cost"] = random.random() * worth / size
        if self.periods and maybe():
            average = int(random.choice([1, 2, 4]))
            period = average * int(random.choice([1, 2, 3, 24 // average]))
            peak = {"cost": 3 * worth * random.random(), "period": STEP * period}
            table["peak"] = peak | {"average": STEP * average}
            if maybe():
                ends = random.choice(np.arange(0, STEPS + 1, average), 2, replace=False)
                table["peak"]["window"] = (STEP * ends).tolist()
        if self.periods and maybe(0.4):
            period = int(random.choice([1, 2, 4]))
            totals = allowed.reshape(-1, period).sum(axis=1)
            ends = {"min": totals.min() - 0.1 * size, "max": totals.max() + 0.1 * size}
            kept = random.choice(list(ends), 2).tolist()
            table["total"] = {"period": STEP * period} | {key: ends[key] for key in kept}
        return table

    def _sizes(self, names):
        return np.array([self.sizes[name] for name in names])

    def _noise(self):
        """One number, or one for each part of each step."""
        count = PARTS * (STEPS + 1)
        if self.random.random() < 0.3:
            return self.random.uniform(-1, 1)
        held = np.cumsum(self.random.random(count) < 0.25)
        return self.random.uniform(-1, 1, count + 1)[held]

    def _steps_up(self):
        """Never negative, and often exactly zero."""
        return np.maximum(self._noise() + 0.4, 0)

    @staticmethod
    def _schedule(values):
        if np.ndim(values) == 0:
            return float(values)
        return {"times": (STEP / PARTS * np.arange(len(values))).tolist(), "values": list(values)}


def in_parts(quantity):
    values = quantity["values"] if isinstance(quantity, dict) else quantity
    return np.broadcast_to(values, PARTS * (STEPS + 1)).reshape(-1, PARTS)


def means(quantity):
    return in_parts(quantity).mean(axis=1)[:STEPS]


def levels(quantity, lead):
    return in_parts(quantity)[lead : lead + STEPS, 0]


def least_bill(case, past):
    """Of the past steps and a horizon more, or None if no plan meets the hard limits.

    Each part of the bill is the greatest of some affine pieces, and gets one variable above them.
    """
    count, hard, parts = len(past) + HORIZON, [], []
    sizes = np.append(np.tile([case.sizes[name] for name in case.inputs], STEPS), 1)
    one = np.eye(len(sizes))[-1]
    for name, table in case.tables.items():
        values, lead, size = case.maps[name][:count] * sizes, case.leads[name], case.sizes[name]
        for k, value in enumerate(values):
            prices = [means(table[key])[k] for key in ("price", "sell_price") if key in table]
            parts.append([price * value for price in prices or [0]])
            for sign, end, side in ((-1, "min", "soft_min"), (1, "max", "soft_max")):
                if end in table and k >= len(past):
                    hard.append(sign * (value - levels(table[end], lead)[k] * one) / size)
                pieces, owed, inner, slope = [0 * one], 0.0, 0.0, 0.0
                for tier in table.get(side, []):
                    limit = levels(tier["limit"], lead)[k]
                    owed += slope * abs(limit - inner)
                    inner, slope = limit, means(tier["cost"])[k]
                    pieces.append(owed * one + slope * sign * (value - limit * one))
                parts.append(pieces)
        if peak := table.get("peak"):
            length, (opens, closes) = peak["average"] // STEP, peak.get("window", (0, np.inf))
            periods = {}
            for k in range(0, count, length):
                if (min(opens, closes) <= k * STEP < max(opens, closes)) == (opens < closes):
                    pieces = periods.setdefault(k * STEP // peak["period"], [0 * one])
                    pieces.append(peak["cost"] * values[k : k + length].mean(axis=0))
            parts += periods.values()
        if total := table.get("total"):
            sums = values[len(past) :].reshape(-1, total["period"] // STEP, len(one)).sum(axis=1)
            for sign, end in ((-1, "min"), (1, "max")):
                hard += list(sign * (sums - total[end] * one) / size) if end in total else []

    rows = np.vstack([hard, np.vstack(list(chain(*parts))) / case.money])
    own = np.repeat(np.eye(len(parts)), list(map(len, parts)), axis=0)
    matrix = np.hstack([rows[:, :-1], -np.pad(own, ((len(hard), 0), (0, 0)))])
    bounds = [(value, value) for value in past.ravel() / sizes[: past.size]]
    bounds += [(None, None)] * (matrix.shape[1] - len(bounds))
    cost = np.append(np.zeros(len(one) - 1), np.ones(len(parts)))
    result = linprog(cost, matrix, -rows[:, -1], bounds=bounds)
    assert result.status in (0, 2), result.message
    return case.money * result.fun if result.success else None


def objective(mpc):
    function = ca.Function("objective", [mpc.nlp["x"], mpc.nlp["p"]], [mpc.nlp["f"]])
    return float(function(mpc.opt_x_num, mpc.opt_p_num))


def check(case, folder=None):
    """A plan's cost is what it adds to the ledger of the steps before it."""
    python, past = dk.Controller(case.model, case.study), np.zeros((0, len(case.inputs)))
    moved = [python.model.inputs.index(name) for name in case.inputs]
    tolerance = {"rel": 1e-5, "abs": 1e-4 * case.money}

    def added(plan):
        run = case.run(np.vstack([past, plan]))
        assert all(breach.share(case.sizes) < 1e-4 for breach in breaches(case.study, run))
        return case.bill(run.u) - case.bill(past)

    with exported(case.model, case.study, folder, ["-O0"]) if folder else nullcontext() as c:
        for k in range(LATER + 1):
            y, u = case.run(past).y[-1], np.vstack([case.before, past])[-1]
            loads = [means(case.forecasts[name])[k] for name in python.disturbances]
            move = python.step(y, u, disturbances=loads)
            outcome = python.status.outcome
            if c:
                c.step(y, u, loads)
                assert c.status.outcome == outcome
            if outcome == "relaxed":  # earlier moves can put a later limit out of reach
                assert k > 0
                assert k < LATER or least_bill(case, past) is None
                return
            assert outcome == "optimal"
            if k in (0, LATER) or not case.periods:
                cost = pytest.approx(added(python.mpc.plan[:, moved]), **tolerance)
                assert objective(python.mpc) == cost
            if k in (0, LATER) and case.is_lp:
                assert least_bill(case, past) - case.bill(past) == cost
            if c:
                own = added(c.ask("p").reshape(HORIZON, -1))
                assert own == cost
                assert c.ask("c")[0] == pytest.approx(own, abs=1e-7 * case.money)
            past = np.vstack([past, move])


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("periods", [False, True], ids=["steps", "periods"])
def test_the_objective_is_the_ledger_and_the_least_that_is_possible(seed, periods):
    check(Case(seed, periods))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(12, 16))
def test_the_c_code_finds_a_plan_of_the_same_cost(seed, tmp_path):
    check(Case(seed, periods=False), tmp_path)
