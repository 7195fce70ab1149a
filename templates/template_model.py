"""The model that the controller and the estimator share."""

import dmpc_koopman as dk


def template_model(study: dk.Study) -> dk.OffsetFreeModel:
    """A do-mpc model with the states z (latent) and d (one disturbance for each output)."""
    identified = study.model(study.scenario.controllers[-1])  # or dk.load_model("model.npz")
    return dk.OffsetFreeModel(identified, study)
