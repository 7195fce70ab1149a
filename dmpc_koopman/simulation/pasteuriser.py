"""A laboratory pasteuriser (Armfield PCT23) as eight energy balances.

::

    feed ─u1─► recovery ─► heating (T3) ─► holding tube (T1) ─┐
                 ▲ │          ▲                               │
                 └─┼──────────┼───────────────────────────────┘
                   ▼          │ heat
                product    hot side ─u2─► tank (T2) ─► heater (u3) ─► back to the hot side

Flows are in cm³/s, heater power in kW, temperatures in °C and time in seconds.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from dmpc_koopman._arrays import as_vector
from dmpc_koopman._common import Array
from dmpc_koopman._dompc import do_mpc

INPUTS = ("u1", "u2", "u3")
STATES = ("tank", "heater", "hot_side", "recovery", "heating", "tube_1", "tube_2", "tube_3")
SENSORS = {"T1": "tube_3", "T2": "tank", "T3": "heating"}
TYPICAL_OUTPUTS = (70.0, 85.0, 70.0)
SENSOR_NOISE = 0.13
"""Standard deviation of the laboratory's thermometers, in °C."""

_WATER = 4.18  # J/(cm³ K)
_RATED_FLOW = 6.0  # cm³/s
_STILL_FLOW = 0.5  # cm³/s, which transfers as much heat as free convection
_FILM_EXPONENT = 0.7  # of the Reynolds number, typical of plate exchangers
_HEATING_RISE = 20.0  # K, typical of the product across the heating section


@dataclass(frozen=True)
class Parameters:
    """Heat capacities in J/K, conductances and losses in W/K, gains as true over nominal flow."""

    tank_capacity: float
    heater_capacity: float
    hot_side_capacity: float
    recovery_capacity: float
    heating_capacity: float
    tube_capacity: float
    mixing_conductance: float
    heating_conductance: float
    recovery_conductance: float
    hot_side_loss: float
    tube_loss: float
    feed_pump_gain: float
    hot_pump_gain: float


CALIBRATED = Parameters(
    tank_capacity=9800.0,
    heater_capacity=500.0,
    hot_side_capacity=500.0,
    recovery_capacity=1110.0,
    heating_capacity=662.0,
    tube_capacity=300.0,
    mixing_conductance=54.9,
    heating_conductance=36.6,
    recovery_conductance=4.73,
    hot_side_loss=8.14,
    tube_loss=0.0922,
    feed_pump_gain=0.592,
    hot_pump_gain=1.77,
)
"""Fitted to laboratory runs 1 and 2 by ``benchmarks/calibrate_pasteuriser.py``."""


def pasteuriser(
    feed_temperature: float = 42.0,
    ambient_temperature: float = 35.0,
    *,
    parameters: Parameters = CALIBRATED,
) -> do_mpc.model.Model:
    """The plant as a continuous do-mpc model: inputs u1, u2, u3 and measurements T1, T2, T3.

    The default feed and surroundings are about 15 K warmer than the laboratory's, which puts
    pasteurising temperatures within the heater's reach.
    """
    if not np.isfinite([feed_temperature, ambient_temperature]).all():
        raise ValueError(
            "feed_temperature and ambient_temperature must be finite, in °C, "
            f"but are {feed_temperature} and {ambient_temperature}"
        )
    for name, value in asdict(parameters).items():
        if not 0 < value < np.inf:
            raise ValueError(f"parameters.{name} must be positive and finite, but is {value}")

    model = do_mpc.model.Model("continuous", "SX")
    x = {name: model.set_variable("_x", name) for name in STATES}
    u = {name: model.set_variable("_u", name) for name in INPUTS}
    for name, rate in _warming(x, u, feed_temperature, ambient_temperature, parameters).items():
        model.set_rhs(name, rate)
    for sensor, state in SENSORS.items():
        model.set_meas(sensor, x[state], meas_noise=True)
        model.set_expression(sensor, x[state])
    model.setup()
    return model


def initial_state(y0: Array) -> Array:
    """A plausible state, in the order of ``STATES``, whose measurements are ``y0``."""
    t1, t2, t3 = as_vector(y0, list(SENSORS), "y0")
    if not np.isfinite([t1, t2, t3]).all():
        raise ValueError(f"y0 must hold three finite temperatures, but is [{t1}, {t2}, {t3}]")
    hot_side = (t2 + t3) / 2
    recovery = t3 - np.clip(t2 - t3, 0.0, _HEATING_RISE)  # no rise in a plant that is cold
    return np.array([t2, t2, hot_side, recovery, *np.linspace(t3, t1, 4)])


def _warming(
    x: Mapping[str, Any], u: Mapping[str, Any], feed: Any, ambient: Any, p: Parameters
) -> dict[str, Any]:
    """dT/dt of each stirred volume: the heat that it gains, in W, over its capacity."""
    tank, heater, hot_side, recovery, heating, *_, outlet = (x[name] for name in STATES)
    product = _WATER * p.feed_pump_gain * u["u1"]  # W/K
    water = _WATER * p.hot_pump_gain * u["u2"]

    mixed = p.mixing_conductance * (heater - tank)
    films_in_series = 2 / (1 / _film(u["u1"]) + 1 / _film(u["u2"]))
    transferred = p.heating_conductance * films_in_series * (hot_side - heating)
    effectiveness = p.recovery_conductance / (p.recovery_conductance + product)  # counterflow
    recovered = effectiveness * product * (outlet - feed)
    lost = p.hot_side_loss * (hot_side - ambient)

    rates = {
        "tank": (water * (hot_side - tank) + mixed) / p.tank_capacity,
        "heater": (water * (tank - heater) - mixed + 1000 * u["u3"]) / p.heater_capacity,
        "hot_side": (water * (heater - hot_side) - transferred - lost) / p.hot_side_capacity,
        "recovery": (product * (feed - recovery) + recovered) / p.recovery_capacity,
        "heating": (product * (recovery - heating) + transferred) / p.heating_capacity,
    }
    for upstream, cell in pairwise(("heating", "tube_1", "tube_2", "tube_3")):
        gained = product * (x[upstream] - x[cell]) - p.tube_loss / 3 * (x[cell] - ambient)
        rates[cell] = gained / (p.tube_capacity / 3)
    return rates


def _film(flow: Any) -> Any:
    """A film coefficient relative to that at the rated flow; smooth even where a pump stops."""
    return ((flow**2 + _STILL_FLOW**2) / _RATED_FLOW**2) ** (_FILM_EXPONENT / 2)
