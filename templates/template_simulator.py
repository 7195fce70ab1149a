"""The plant."""

import do_mpc
import numpy as np

import dmpc_koopman as dk


def template_simulator(study: dk.Study, y0: np.ndarray) -> do_mpc.simulator.Simulator:
    """The study's first plant, started at the outputs ``y0``. Any do-mpc model can replace it."""
    plant = study.plant(study.scenario.plants[0])
    simulator = do_mpc.simulator.Simulator(plant.model)
    simulator.settings.t_step = study.control.sample_time
    if plant.model.n_z:
        simulator.settings.integration_tool = "idas"  # for algebraic states
    simulator.setup()
    simulator.x0 = plant.initial_state(y0)
    return simulator
