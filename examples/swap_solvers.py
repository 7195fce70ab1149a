"""One controller with each solver and estimator. The data is simulated."""

from time import perf_counter

import numpy as np

import dmpc_koopman as dk


def heater(temperature: float, power: float) -> float:
    return temperature + 0.1 * (20 - temperature) + 0.05 * power


powers = np.repeat(np.random.default_rng(0).uniform(0, 100, 20), 15)
temperatures = [20.0]
for power in powers[:-1]:
    temperatures.append(heater(temperatures[-1], power))
log = dk.Log(u=powers, y=temperatures, sample_time=10, inputs=["power"], outputs=["T"])
model = dk.identify([log], kind="n4sid", order=1)

study = dk.Study(
    inputs={"power": {"min": 0, "max": 100, "price": 0.01, "move_cost": 0.001}},
    outputs={"T": {"soft_min": [{"limit": 45, "cost": 1}]}},
    control={"sample_time": 10, "horizon": 20},
)

for solver, estimator in [
    ("daqp", "kalman"),
    ("piqp", "kalman"),
    ("osqp", "kalman"),
    ("ipopt", "kalman"),
    ("daqp", "ekf"),
    ("daqp", "mhe"),
]:
    controller = dk.Controller(model, study, solver=solver, estimator=estimator)
    temperature, u, start = 20.0, [0.0], perf_counter()
    for _ in range(60):
        u = controller.step([temperature], u)
        temperature = heater(temperature, u[0]) - 0.3  # a draught that the model does not know
    milliseconds = 1000 * (perf_counter() - start) / 60
    print(f"{solver:6} {estimator:7} T = {temperature:.1f} °C, {milliseconds:.1f} ms a step")
