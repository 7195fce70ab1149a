"""A simulated battery in ten measured homes: a rule, a hand-written LP, the MPC and foresight."""

from argparse import ArgumentParser
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from time import perf_counter
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import milp

import dmpc_koopman as dk
from benchmarks.common import table, verdict
from dmpc_koopman.simulation.ledger import ledger
from dmpc_koopman.simulation.loop import Trajectory
from examples.battery import homes
from examples.battery.battery import (
    CAPACITY,
    EFFICIENCY,
    MPC,
    POWER,
    STUDY,
    Control,
    Run,
    self_consumption,
    simulate,
)
from examples.battery.bill import PEAK_COST, PERIOD, SELL_PRICE, Bill, bill, price

TARGET = 50  # % of the gap between the rule and perfect foresight
HORIZON = 24
TOLERANCE = 1e-6  # in kW or in money
CONTROLS = ("No battery", "Rule", "LP", "MPC", "Foresight")


class Result(NamedTuple):
    bills: dict[str, Bill]
    counts: dict[str, int]  # of the MPC's steps
    errors: dict[str, float]  # the package's accounts against the bill
    seconds: dict[str, list[float]]  # of each step


@cache
def lp_rows(lengths: tuple[int, ...]) -> sparse.csc_matrix:
    """The rows of ``best_power``, for so many hours in each billing period."""
    one, before = sparse.identity(sum(lengths)), sparse.eye(sum(lengths), k=-1)
    own_period = sparse.block_diag([np.ones((length, 1)) for length in lengths])
    meter = [-one, one, one, -one, None, None]
    battery = [-EFFICIENCY * one, one / EFFICIENCY, None, None, one - before, None]
    over_peak = [None, None, one, None, None, -own_period]
    return sparse.bmat([meter, battery, over_peak], format="csc")


def best_power(net: np.ndarray, start: int, stored: float, peak: float) -> np.ndarray:
    """The battery's power that gives the least bill for these net loads, from the hour ``start``.

    The variables are each hour's charge, discharge, import, export and stored energy, and then
    each billing period's peak. The first of those is at least ``peak``, the peak so far.
    """
    n, hours = len(net), start + np.arange(len(net))
    lengths = tuple(np.bincount(hours // PERIOD - start // PERIOD))
    periods = len(lengths)
    cost = np.r_[np.zeros(2 * n), price(hours), [-SELL_PRICE] * n, [0] * n, [PEAK_COST] * periods]
    lower = np.r_[np.zeros(5 * n), peak, np.zeros(periods - 1)]
    upper = np.r_[np.repeat([POWER, POWER, np.inf, np.inf, CAPACITY], n), [np.inf] * periods]
    balance = np.r_[net, stored, np.zeros(n - 1)]
    rows = lp_rows(lengths), np.r_[balance, [-np.inf] * n], np.r_[balance, np.zeros(n)]
    found = milp(cost, bounds=(lower, upper), constraints=rows)  # as linprog, with less overhead
    if not found.success:
        raise RuntimeError(f"the LP from hour {start} failed: {found.message}")
    return found.x[:n] - found.x[n : 2 * n]


class PlainLP:
    """It takes this hour as it is read, and the next 23 as they were a day earlier.

    On the first day, this hour's reading stands in for those that it does not have.
    """

    def __init__(self) -> None:
        self.net: list[float] = []
        self.peak = 0.0

    def __call__(self, stored: float, power: float, load: float, solar: float) -> float:
        now = len(self.net)
        self.peak = max(self.peak, self.net[-1] + power) if now % PERIOD else 0.0
        self.net.append(load - solar)
        earlier = range(now + 1 - 24, now + HORIZON - 24)
        forecast = [self.net[now], *(self.net[k if k >= 0 else now] for k in earlier)]
        return best_power(np.array(forecast), now, stored, self.peak)[0]


def foresight(home: np.ndarray) -> Control:
    """One LP over all the hours. No control can have a lower bill."""
    plan = iter(best_power(home[:, 0] - home[:, 1], 0, 0.0, 0.0))
    return lambda *_: next(plan)


def timed(control: Control, seconds: list[float]) -> Control:
    def step(*readings: float) -> float:
        start = perf_counter()
        power = control(*readings)
        seconds.append(perf_counter() - start)
        return power

    return step


def package_bill(run: Run, home: np.ndarray) -> float:
    u, y = np.maximum(np.column_stack([run.power, -run.power]), 0), run.stored[:, None]
    stuck = np.zeros(u.shape, dtype=bool)
    trajectory = Trajectory(np.zeros(2), u, home, stuck, y, y, [], np.zeros(len(u)))
    return sum(ledger(dk.load_study(STUDY), trajectory).values())


def compare(home: np.ndarray) -> Result:
    mpc, seconds = MPC(), {"LP": [], "MPC": []}
    controls = (
        lambda *_: 0.0,
        self_consumption,
        timed(PlainLP(), seconds["LP"]),
        timed(mpc, seconds["MPC"]),
        foresight(home),
    )
    runs = {name: simulate(c, home) for name, c in zip(CONTROLS, controls, strict=True)}
    bills = {name: bill(run.grid) for name, run in runs.items()}
    ours, (charge, discharge) = runs["MPC"], np.transpose(mpc.inputs)
    counts = {
        "All": len(home),
        "Not optimal": sum(not status.ok for status in mpc.statuses),
        "With a reading skipped": sum(bool(status.skipped) for status in mpc.statuses),
        "Charging and discharging at once": np.sum(np.minimum(charge, discharge) > TOLERANCE),
        "Cut short by the battery": np.sum(abs(charge - discharge - ours.power) > TOLERANCE),
    }
    counted = mpc.controller.mpc.accounts.take_charges()  # the last hour is not yet booked
    errors = {
        "The ledger": max(abs(package_bill(runs[n], home) - sum(bills[n])) for n in CONTROLS),
        "The controller's count of its peaks": abs(counted - bill(ours.grid[:-1]).peaks),
    }
    return Result(bills, counts, errors, seconds)


def compare_home(number: int, periods: int) -> Result:
    return compare(homes.read_home(number, periods))


def closed(bills: dict[str, Bill], name: str) -> float:
    """The per cent of the gap between the rule and perfect foresight."""
    rule, best = sum(bills["Rule"]), sum(bills["Foresight"])
    return 100 * (rule - sum(bills[name])) / (rule - best)


def row(home: object, bills: dict[str, Bill]) -> list[object]:
    gaps = (f"{closed(bills, name):.1f}" for name in ("LP", "MPC"))
    return [home, *(f"{sum(bills[name]):,.0f}" for name in CONTROLS), *gaps]


def report(results: list[Result]) -> None:
    total = {name: Bill(*np.sum([r.bills[name] for r in results], axis=0)) for name in CONTROLS}
    rows = [row(number, r.bills) for number, r in zip(homes.HOMES, results, strict=True)]
    table(["Home", *CONTROLS, "Gap closed, %: LP", "MPC"], [*rows, row("All", total)])
    parts = ([name, *(f"{part:,.0f}" for part in total[name])] for name in CONTROLS)
    table(["All homes", "Imports", "Exports", "Peaks"], parts)
    counts = ([key, sum(r.counts[key] for r in results)] for key in results[0].counts)
    table(["The MPC's steps", ""], counts)

    ms = {name: 1e3 * np.concatenate([r.seconds[name] for r in results]) for name in ("LP", "MPC")}
    levels = {"Median": 50, "99th percentile": 99}
    times = {key: [np.percentile(ms[name], q) for name in ms] for key, q in levels.items()}
    rows = [[key, lp, mpc, mpc / lp] for key, (lp, mpc) in times.items()]
    table(["A step", "LP, ms", "MPC, ms", "Ratio"], rows)

    errors = {key: max(r.errors[key] for r in results) for key in results[0].errors}
    targets = {f"At least {TARGET} % of the gap is closed": closed(total, "MPC") >= TARGET}
    targets |= {f"{key} agrees with the bill ({e:.0e})": e < TOLERANCE for key, e in errors.items()}
    table(["Target", ""], ([key, verdict(met)] for key, met in targets.items()))


def main() -> None:
    parser = ArgumentParser(description=__doc__)
    every = range(1, homes.PERIODS + 1)
    parser.add_argument("--periods", type=int, choices=every, default=homes.PERIODS)
    parser.add_argument("--processes", type=int, default=2)
    options = parser.parse_args()
    homes.wheel()  # before the processes each fetch it
    print(f"Bills for {28 * options.periods} days. Loads are measured, and the battery simulated.")
    with ProcessPoolExecutor(options.processes) as pool:
        report(list(pool.map(partial(compare_home, periods=options.periods), homes.HOMES)))


if __name__ == "__main__":
    main()
