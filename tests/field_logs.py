"""Simulated logs of plants whose step responses are known in closed form."""

import warnings

import numpy as np
from scipy.signal import lfilter

import dmpc_koopman as dk


def steps(samples, inputs, hold, seed=0):
    """Each input steps at times of its own."""
    random = np.random.default_rng(seed)
    levels = random.uniform(-1, 1, (samples, inputs))
    return np.take_along_axis(levels, np.cumsum(random.random(levels.shape) < 1 / hold, 0), 0)


def lag(u, pole, delay=0):
    return lfilter([0] * (1 + delay) + [1 - pole], [1, -pole], u, axis=0)


def noisy(y, sigma=0.02, seed=1):
    return y + sigma * np.random.default_rng(seed).normal(size=np.shape(y))


def under_pi(pole, kp, ki, load, setpoints, samples=3000, seed=0, plant=None):
    """y⁺ = pole · y + 0.1 (u + d), with a drifting load d. Returns u and y."""
    random, reference = np.random.default_rng(seed), setpoints * steps(samples, 1, 100, seed)[:, 0]
    x, integral, d, rows = 0.0, 0.0, 0.0, []
    for r in reference:
        d = 0.98 * d + load * random.normal()
        y = x + 0.01 * random.normal()
        integral += ki * (r - y)
        rows.append((u := kp * (r - y) + integral, y))
        x = plant(x, u + d) if plant else pole * x + 0.1 * (u + d)
    return np.array(rows).T


def fit(u, y, kind="pem", sample_time=1, **options):
    """Findings are read from the model, so their warnings are silenced."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dk.ModelWarning)
        log = dk.Log(u=u, y=y, sample_time=sample_time)
        return dk.identify(log, kind, progress=False, workers=1, **options)


def simulated(model, samples, size=1.0):
    """Unit step responses as (samples, outputs, inputs), from ``simulate`` alone."""
    u, y = np.tile(model.input_scaler.mean, (samples, 1)), model.output_scaler.mean
    changes = size * np.eye(u.shape[1]) / 2
    return np.dstack([model.simulate(u + c, y) - model.simulate(u - c, y) for c in changes]) / size


def causes(model):
    return {finding.cause: finding.inputs for finding in model.evidence.findings}
