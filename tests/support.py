"""Small models and studies with known behaviour."""

from pathlib import Path

import numpy as np

import dmpc_koopman as dk
from dmpc_koopman.models.network import Network, NetworkBuilder
from dmpc_koopman.models.scaler import Scaler

ROOT = Path(__file__).parents[1]
PAPER_STUDY = ROOT / "dmpc_koopman" / "studies" / "pasteuriser.toml"


def scaler(mean, scale):
    mean, scale = np.array(mean, dtype=float), np.array(scale, dtype=float)
    return Scaler(mean, scale, mean - 3 * scale, mean + 3 * scale)


def mlp(sizes, activation, random):
    builder, last = NetworkBuilder(sizes[0]), 0
    for i in range(1, len(sizes)):
        last = builder.add(activation, last) if i > 1 else last
        weight = random.normal(size=(sizes[i], sizes[i - 1])) / np.sqrt(sizes[i - 1])
        last = builder.add("linear", last, weight=weight, bias=random.normal(size=sizes[i]) / 5)
    return builder.build()


def random_model(seed=0, size=6, nonlinear=False, **changes):
    """A stable model with the pasteuriser's signals, in which the heater warms everything."""
    random = np.random.default_rng(seed)
    A = np.diag(random.uniform(0.5, 0.95, size)) + random.normal(size=(size, size)) / (50 * size)
    B = random.normal([-0.04, 0.02, 0.08], 0.02, (size, 3))
    C = random.uniform(0, 3, (3, size)) / size
    fields = {
        "kind": "koopman-nonlinear" if nonlinear else "koopman-linear",
        "A": A,
        "B": B,
        "drift": random.normal(size=size) / 100,
        "encoder": mlp([3, 8, size], "relu", random),
        "decoder": mlp([size, 8, 8, 3], "elu", random) if nonlinear else Network.affine(C),
        "sample_time": 10.0,
        "inputs": ["u1", "u2", "u3"],
        "outputs": ["T1", "T2", "T3"],
        "input_scaler": scaler([6, 6, 0.6], [3, 3, 0.25]),
        "output_scaler": scaler([70, 82, 71], [8, 6, 8]),
        "units": {"T1": "°C"},
    }
    return dk.Model(**fields | changes)


def heater_model(pole=0.8, gain=0.5, ambient=20.0):
    """T⁺ − ambient = pole (T − ambient) + (1 − pole) gain · power, with a step of 1 s."""
    return dk.Model(
        kind="n4sid",
        A=[[pole]],
        B=[[(1 - pole) * gain or 0.1]],
        drift=[0],
        encoder=Network.affine([[1.0]]),
        decoder=Network.affine([[1.0]]),
        sample_time=1.0,
        inputs=["power"],
        outputs=["T"],
        input_scaler=Scaler([0], [1], [0], [100]),
        output_scaler=Scaler([ambient], [1], [ambient], [ambient + 50]),
    )


def heater_study(power=(), T=(), control=(), **tables):
    """Keep T above 40 at the least power."""
    power = {"min": 0, "max": 100, "price": 0.01, "move_cost": 0.001, **dict(power)}
    return dk.Study(
        inputs={"power": power},
        outputs={"T": {"soft_min": [{"limit": 40, "cost": 5}], **dict(T)}},
        control={"sample_time": 1, "horizon": 15, **dict(control)},
        **tables,
    )


def paper_study(**control):
    study = dk.load_study(PAPER_STUDY)
    return study.model_copy(update={"control": study.control.model_copy(update=control)})


def regulate(controller, steps, offset=0.0, sensor=lambda k, y: y, T=20.0):
    """The heater in closed loop: true temperatures, powers and statuses."""
    u, rows, statuses = [0.0], [], []
    for k in range(steps):
        u = controller.step([sensor(k, T + offset)], u)
        T = 20 + 0.8 * (T - 20) + 0.1 * u[0]
        rows.append((T + offset, u[0]))
        statuses.append(controller.status)
    return *np.array(rows).T, statuses
