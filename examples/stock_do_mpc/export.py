"""Identify a heater from simulated data, and export it to the current folder for ``main.py``."""

import numpy as np
from scipy.signal import lfilter

import dmpc_koopman as dk

power = np.repeat(np.random.default_rng(0).uniform(0, 100, 20), 15)
temperature = 20 + lfilter([0, 0.02], [1, -1.6, 0.64], power)
log = dk.Log(u=power, y=temperature, sample_time=10, inputs=["power"], outputs=["T"])
print(*dk.export_model(dk.identify([log], kind="n4sid"), "casadi", name="heater"), sep="\n")
