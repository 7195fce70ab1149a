"""The closed loop in do-mpc's usual form. Usage: python main.py [STUDY.toml]"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from template_estimator import template_estimator
from template_model import template_model
from template_mpc import template_mpc
from template_plot import template_plot
from template_simulator import template_simulator

import dmpc_koopman as dk

study = dk.load_study(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("study.toml"))
scenario, t_step = study.scenario, study.control.sample_time
used = {"controllers", "plants", "steps", "initial_outputs", "initial_inputs", "disturbances"}
for key in sorted(scenario.model_fields_set - used):
    print(f"This loop leaves out scenario.{key}; `dmpc-koopman run` applies it.")

model = template_model(study)

# Start where the scenario says, or else at the means of the logs.
identified = model.identified
means = [*identified.input_scaler.mean, *identified.output_scaler.mean]
start = dict(zip([*model.inputs, *model.outputs], means, strict=True))
start |= scenario.initial_inputs | scenario.initial_outputs
u0, y0 = (np.array([start[name] for name in names]) for names in (model.inputs, model.outputs))

mpc = template_mpc(model, study)
estimator = template_estimator(model, study)
simulator = template_simulator(study, y0)

mpc.x0 = x0 = estimator.start(y0, u0)
mpc.u0 = u0
mpc.set_initial_guess()

for k in range(scenario.steps):
    # Measured disturbances are part of u0. Without a reading, they follow their forecasts.
    for name, real in scenario.disturbances.items():
        reading = real.mean(k * t_step, t_step) if isinstance(real, dk.Schedule) else real
        mpc.measure({name: reading})
    mpc.back_off(estimator)  # for limits that are held with a probability

    u0 = mpc.make_step(x0)
    y_next = simulator.make_step(u0)
    x0 = estimator.make_step(y_next, u0)

    if not mpc.solver_stats["success"]:  # stock do-mpc would not say so
        print(f"Step {k}: {mpc.solver_stats['return_status']}")

figure = template_plot(mpc, simulator, study)
figure.savefig("closed_loop.png")
plt.show()
