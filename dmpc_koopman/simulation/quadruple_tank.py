"""Johansson's quadruple tank: two pumps feed four tanks, and the lower two are measured.

::

    pump v1 ─┬─ γ1 ─────────────────► tank 1 (h1) ─► drain
             └─ 1 − γ1 ─► tank 4 ───► tank 2
    pump v2 ─┬─ γ2 ─────────────────► tank 2 (h2) ─► drain
             └─ 1 − γ2 ─► tank 3 ───► tank 1

Levels are in cm, flows in cm³/s, pump voltages in V and time in seconds. The parameters are those
of the minimum-phase setting in K. H. Johansson, "The quadruple-tank process: a multivariable
laboratory process with an adjustable zero", IEEE Trans. Control Syst. Technol. 8(3), 2000.
"""

from typing import Any

import numpy as np

from dmpc_koopman._arrays import as_vector
from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc

INPUTS = ("v1", "v2")
STATES = ("tank_1", "tank_2", "tank_3", "tank_4")
SENSORS = {"h1": "tank_1", "h2": "tank_2"}
TYPICAL_OUTPUTS = (12.4, 12.7)
SENSOR_NOISE = 0.1
"""Standard deviation of the level sensors, in cm: an assumed 0.5 % of a 20 cm span."""

_AREAS = (28.0, 32.0, 28.0, 32.0)  # cm²
_OUTLETS = np.array([0.071, 0.057, 0.071, 0.057])  # cm²
_PUMP_GAINS = (3.33, 3.35)  # cm³/(V s)
_SPLIT_1, _SPLIT_2 = 0.7, 0.6
_GRAVITY = 981.0  # cm/s²
_SHALLOW = 0.1  # cm, below which the outflow turns linear in the level


def quadruple_tank(split_1: float = _SPLIT_1, split_2: float = _SPLIT_2) -> do_mpc.model.Model:
    """The plant as a continuous do-mpc model: inputs v1, v2 and measurements h1, h2.

    A split is the share of that pump's flow which goes straight to its lower tank. The plant is
    minimum phase while the two add up to more than one.
    """
    for name, split in (("split_1", split_1), ("split_2", split_2)):
        if not 0 <= split <= 1:
            raise ValueError(f"{name} is a share of a flow and must be 0 to 1, but is {split}")

    model = do_mpc.model.Model("continuous", "SX")
    levels = {name: model.set_variable("_x", name) for name in STATES}
    pump_1, pump_2 = (
        gain * model.set_variable("_u", name)
        for name, gain in zip(INPUTS, _PUMP_GAINS, strict=True)
    )
    outflows = [a * _jet_speed(h) for a, h in zip(_OUTLETS, levels.values(), strict=True)]
    inflows = [
        split_1 * pump_1 + outflows[2],
        split_2 * pump_2 + outflows[3],
        (1 - split_2) * pump_2,
        (1 - split_1) * pump_1,
    ]
    for name, inflow, outflow, area in zip(STATES, inflows, outflows, _AREAS, strict=True):
        model.set_rhs(name, (inflow - outflow) / area)
    for sensor, state in SENSORS.items():
        model.set_meas(sensor, levels[state], meas_noise=True)
        model.set_expression(sensor, levels[state])
    model.setup()
    return model


def initial_state(y0: Array) -> Array:
    """A plausible state, in the order of ``STATES``, whose measurements are ``y0``.

    The upper tanks stand where they would if the pumps held ``y0`` with the default splits. A tank
    whose pump would have to run backwards for that is empty.
    """
    lower = as_vector(y0, list(SENSORS), "y0")
    if not (np.isfinite(lower) & (lower >= 0)).all():
        raise ValueError(f"y0 must hold two finite levels of 0 cm or more, but is {lower.tolist()}")
    shares = np.array([[_SPLIT_1, 1 - _SPLIT_2], [1 - _SPLIT_1, _SPLIT_2]])
    pump_1, pump_2 = np.linalg.solve(shares, _OUTLETS[:2] * _jet_speed(lower)).clip(min=0)
    speeds = np.array([(1 - _SPLIT_2) * pump_2, (1 - _SPLIT_1) * pump_1]) / _OUTLETS[2:]
    return np.concatenate([lower, speeds**2 / (2 * _GRAVITY)])


def _jet_speed(level: Any) -> Any:
    """Torricelli's √(2gh) as √(2g) h / (h² + ε²)^¼, whose slope is finite in an empty tank.

    It is odd in h, so a level that an integrator carries below zero comes back.
    """
    return (2 * _GRAVITY) ** 0.5 * level / (level**2 + _SHALLOW**2) ** 0.25
