"""The plant. Any do-mpc model with the study's inputs and measurements can replace it."""

from pathlib import Path

import casadi as ca
import do_mpc
import numpy as np

import dmpc_koopman as dk

RESULTS = [Path("results"), Path(__file__).with_name("results")]  # as in template_model.py


def template_simulator(study: dk.Study, y0: np.ndarray) -> do_mpc.simulator.Simulator:
    """The study's first plant, started at the outputs ``y0``."""
    name = study.scenario.plants[0]
    if name in study.models:
        identified = study.model(name, cache=RESULTS)
        model, x0 = koopman_plant(identified), identified.encode(y0)  # z₀ = g(y₀)
    else:  # a plant of equations
        plant = study.plant(name)
        model, x0 = plant.model, plant.initial_state(y0)

    simulator = do_mpc.simulator.Simulator(model)
    simulator.settings.t_step = study.control.sample_time
    if model.n_z:
        simulator.settings.integration_tool = "idas"  # for algebraic states
    simulator.setup()
    simulator.x0 = x0
    return simulator


def koopman_plant(identified: dk.Model) -> do_mpc.model.Model:
    """A Koopman model as the plant, with its nonlinear decoder."""
    koopman = dk.to_casadi(identified)
    model = do_mpc.model.Model("discrete", "MX")
    z = model.set_variable("_x", "z", identified.latent_size)
    u = ca.vertcat(*(model.set_variable("_u", name) for name in identified.inputs))

    # z⁺ = A z + B u
    model.set_rhs("z", koopman.step(z, u))

    # y = h(z), where the decoder h is a neural network
    y = koopman.decode(z)
    for i, name in enumerate(identified.outputs):
        model.set_meas(name, y[i])

    model.setup()
    return model
