"""Fit the built-in pasteuriser to laboratory runs 1 and 2, with one feed temperature a run."""

import os
from pathlib import Path

import casadi as ca
import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from dmpc_koopman._common import Array
from dmpc_koopman.simulation.pasteuriser import (
    INPUTS,
    SENSORS,
    STATES,
    Parameters,
    _warming,
    initial_state,
)

RUNS = ("run1", "run2")
AMBIENT = 20.0  # °C, assumed: it was not logged
STEP = 5  # s, which divides the time between input steps
TARGET = 2.0  # °C

# Guess, lower and upper bound. The lower bounds on capacities keep the balances from turning stiff.
PARAMETERS = {
    "tank_capacity": (8000, 1000, 30000),
    "heater_capacity": (1000, 500, 5000),
    "hot_side_capacity": (800, 500, 5000),
    "recovery_capacity": (1000, 200, 5000),
    "heating_capacity": (700, 400, 5000),
    "tube_capacity": (500, 300, 5000),
    "mixing_conductance": (40, 1, 100),
    "heating_conductance": (50, 1, 100),
    "recovery_conductance": (10, 1, 200),
    "hot_side_loss": (5, 0.1, 30),
    "tube_loss": (0.3, 0.01, 10),
    "feed_pump_gain": (1, 0.5, 2),
    "hot_pump_gain": (1, 0.5, 2),
}
FEED = (25, 5, 45)


def stepper() -> ca.Function:
    """(x, u, [parameters, feed temperature]) → x one step later, by the package's equations."""
    x, u = ca.SX.sym("x", len(STATES)), ca.SX.sym("u", len(INPUTS))
    unknowns = ca.SX.sym("unknowns", len(PARAMETERS) + 1)
    *values, feed = ca.vertsplit(unknowns)
    rates = _warming(
        dict(zip(STATES, ca.vertsplit(x), strict=True)),
        dict(zip(INPUTS, ca.vertsplit(u), strict=True)),
        feed,
        AMBIENT,
        Parameters(**dict(zip(PARAMETERS, values, strict=True))),
    )
    held = ca.vertcat(u, unknowns)
    ode = ca.Function("ode", [x, held], [ca.vertcat(*(rates[name] for name in STATES))])
    runge_kutta = ca.simpleRK(ode, 2, 4).expand()
    return ca.Function("step", [x, u, unknowns], [runge_kutta(x, held, STEP)])


class Run:
    """One laboratory log, simulated open loop from its first sample."""

    def __init__(self, path: Path) -> None:
        table = pd.read_csv(path).iloc[::STEP]
        self.u = table[list(INPUTS)].to_numpy()[:-1]
        self.y = table[list(SENSORS)].to_numpy()
        self.rollout = stepper().mapaccum(len(self.u))

    def errors(self, unknowns: Array) -> Array:
        """Simulated less measured temperatures, (samples, sensors)."""
        states = self.rollout(initial_state(self.y[0]), self.u.T, unknowns).full()
        return states[[STATES.index(state) for state in SENSORS.values()]].T - self.y[1:]


def errors(runs: list[Run], unknowns: Array) -> list[Array]:
    """Each run's errors, for the shared parameters followed by one feed temperature a run."""
    shared, feeds = np.split(unknowns, [len(PARAMETERS)])
    return [run.errors(np.append(shared, feed)) for run, feed in zip(runs, feeds, strict=True)]


def fit(runs: list[Run]) -> Array:
    """Minimise a smoothed absolute error over logarithms, and round to three digits."""
    guess, lower, upper = np.log([*PARAMETERS.values(), *[FEED] * len(runs)]).T
    result = least_squares(
        lambda logarithms: np.concatenate(errors(runs, np.exp(logarithms))).ravel(),
        guess,
        bounds=(lower, upper),
        loss="soft_l1",
    )
    if not result.success:
        raise RuntimeError(f"the calibration did not converge: {result.message}")
    return np.array([float(f"{value:.3g}") for value in np.exp(result.x)])


def main() -> None:
    if "DMPC_KOOPMAN_DATA" not in os.environ:
        print("Skipped: set DMPC_KOOPMAN_DATA to the folder of public plant logs.")
        return
    folder = Path(os.environ["DMPC_KOOPMAN_DATA"]) / "pasteuriser"
    runs = [Run(folder / f"{name}.csv") for name in RUNS]
    unknowns = fit(runs)
    shared, feeds = np.split(unknowns, [len(PARAMETERS)])

    print("CALIBRATED = Parameters(")
    for name, value in zip(PARAMETERS, shared, strict=True):
        print(f"    {name}={value},")
    print(")")
    for name, feed, error in zip(RUNS, feeds, errors(runs, unknowns), strict=True):
        mae = np.abs(error).mean(axis=0)
        each = ", ".join(f"{sensor} {e:.2f}" for sensor, e in zip(SENSORS, mae, strict=True))
        print(f"{name}: feed {feed} °C, MAE {mae.mean():.2f} °C ({each}), target ≤ {TARGET}")


if __name__ == "__main__":
    main()
