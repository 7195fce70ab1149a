"""The economic MPC: a model from the experiment's log, and the prices and limits of the study."""

from pathlib import Path

import dmpc_koopman as dk

from .plant import Readings
from .supervisor import Supervisor

STUDY = Path(__file__).with_name("study.toml")


def identify(log: dk.Log) -> dk.Model:
    """A bilinear model that is fitted over 8 hours, which is about the controller's horizon.

    Fitted over the default 40 hours, its gains follow the daily load much less well.
    """
    return dk.identify([log], "koopman-bilinear", window=32)


def economic_mpc(model: dk.Model, study: dk.Study) -> Supervisor:
    """A new controller, on top of the oxygen loops."""
    controller = dk.Controller(model, study)

    def decide(readings: Readings) -> float:
        outputs = [readings[name] for name in model.outputs]
        disturbances = [readings[name] for name in controller.disturbances]
        return controller.step(outputs, disturbances=disturbances).item()

    return Supervisor(decide)
