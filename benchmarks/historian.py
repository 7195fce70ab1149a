"""A simulated day of the built-in pasteuriser under PI control, as its historian would log it."""

import numpy as np

import dmpc_koopman as dk
from dmpc_koopman.simulation.plant import Plant, Simulation

STEP, DAY, BETWEEN_CHANGES = 10, 86_400, 1200  # seconds
HEATER = (0.25, 1.0)  # kW
GAIN, RESET = 0.08, 600  # kW/K and s
SETTINGS = np.array([[3.5, 9.5], [3.0, 11.5], [78.0, 92.0]])  # u1, u2, and the setpoint of T2


def day_under_pi(plant: Plant, seed: int) -> dk.Log:
    """The heater holds the tank's temperature. About every 20 minutes, an operator gives one of
    the two flows or that setpoint a new value.
    """
    random = np.random.default_rng([seed, 24])
    simulation = Simulation(plant, plant.inputs, plant.outputs, STEP, plant.typical_outputs)
    settings, integral, rows = SETTINGS.mean(axis=1), 0.6, []
    for _ in range(DAY // STEP):
        if random.random() < STEP / BETWEEN_CHANGES:
            changed = random.integers(len(settings))
            settings[changed] = random.uniform(*SETTINGS[changed])
        y = random.normal(simulation.y, plant.noise)
        error = settings[2] - y[1]
        integral = np.clip(integral + GAIN * error * STEP / RESET, *HEATER)
        u = np.append(settings[:2], np.clip(integral + GAIN * error, *HEATER))
        simulation.advance(u)
        rows.append([u, y])
    u, y = np.swapaxes(rows, 0, 1)
    return dk.Log(u=u, y=y, sample_time=STEP, inputs=plant.inputs, outputs=plant.outputs)
