"""The plants of equations that come with the package."""

import inspect
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np

from dmpc_koopman._common import suggestion

if TYPE_CHECKING:
    from dmpc_koopman.simulation.plant import Plant

# Each is a module of this folder with a function of that name, ``initial_state``,
# ``TYPICAL_OUTPUTS`` and ``SENSOR_NOISE``. They are imported on use, as they need do-mpc.
BUILT_IN = ("pasteuriser", "quadruple_tank")


def built_in(name: str, parameters: Mapping[str, float]) -> "Plant":
    from dmpc_koopman.simulation.plant import Plant

    module = import_module(f"dmpc_koopman.simulation.{name}")
    build = getattr(module, name)
    known = inspect.getfullargspec(build).args
    for key in parameters:
        if key not in known:
            raise ValueError(f"{name} has no parameter {key!r}; {suggestion(key, known)}")
    typical = np.array(module.TYPICAL_OUTPUTS, dtype=float)
    noise = np.broadcast_to(module.SENSOR_NOISE, typical.shape)
    return Plant(build(**parameters), module.initial_state, typical, noise)
