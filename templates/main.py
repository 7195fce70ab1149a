"""The closed loop in do-mpc's usual form. Usage: python main.py [STUDY.toml]"""

import sys
from pathlib import Path

import do_mpc
import matplotlib.pyplot as plt
import numpy as np
from template_estimator import template_estimator
from template_model import template_model
from template_mpc import template_mpc
from template_simulator import template_simulator

import dmpc_koopman as dk

study = dk.load_study(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("study.toml"))

model = template_model(study)
usual = zip(study.outputs, model.identified.output_scaler.mean, strict=True)
y0 = np.array([study.scenario.initial_outputs.get(name, mean) for name, mean in usual])
mpc = template_mpc(model, study)
estimator = template_estimator(model, study)
simulator = template_simulator(study, y0)

mpc.x0 = x0 = estimator.start(y0)
mpc.u0 = model.identified.input_scaler.mean
mpc.set_initial_guess()

# Measured disturbances are part of u0, and follow their forecasts. On a real plant, call
# mpc.measure({name: reading}) before each step.
for _ in range(study.scenario.steps):
    mpc.back_off(estimator)  # for limits that are held with a probability
    u0 = mpc.make_step(x0)
    y_next = simulator.make_step(u0)
    x0 = estimator.make_step(y_next, u0)

signals = [("_aux", name) for name in study.outputs] + [("_u", name) for name in study.inputs]
figure, axes = plt.subplots(len(signals), sharex=True, figsize=(8, 9), layout="constrained")
graphics = do_mpc.graphics.Graphics(mpc.data)
for ax, (var_type, name) in zip(axes, signals, strict=True):
    graphics.add_line(var_type, name, ax)
    ax.set_ylabel(name, parse_math=False)
axes[-1].set_xlabel("Time (s)")
graphics.plot_results()
graphics.plot_predictions()
graphics.reset_axes()
figure.savefig("closed_loop.png")
plt.show()
