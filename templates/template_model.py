"""The model that the controller and the estimator share."""

from pathlib import Path

import casadi as ca

import dmpc_koopman as dk

# Models that were trained before are looked for here. Add the folder that you gave to `run --out`.
RESULTS = [Path("results"), Path(__file__).with_name("results")]


def template_model(study: dk.Study) -> dk.TemplateModel:
    """The identified model, with one offset for each output to take up the model's error."""
    last = [name for name in study.scenario.controllers if name in study.models][-1]
    identified = study.model(last, cache=RESULTS)  # trained now, unless it was before
    model = dk.TemplateModel(identified, study)  # an empty discrete do-mpc model
    koopman = dk.to_casadi(model.identified)

    # States: the latent state z and the offsets d. The inputs include measured disturbances.
    z = model.set_variable("_x", "z", identified.latent_size)
    d = model.set_variable("_x", "d", len(model.outputs))
    u = ca.vertcat(*(model.set_variable("_u", name) for name in model.inputs))

    # z⁺ = A z + B u + E d and d⁺ = d. E is zero unless an output integrates.
    model.set_rhs("z", koopman.step(z, u) + model.E @ d)
    model.set_rhs("d", d)

    # y = h(z) + D d, in the units of the logs. For a linear model, h(z) = C z.
    y = koopman.decode(z) + model.D @ d
    for i, name in enumerate(model.outputs):
        model.set_expression(name, y[i])
        model.set_meas(name, y[i])

    model.setup()
    return model
