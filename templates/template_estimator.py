"""The estimator of the latent state and the output disturbances."""

import dmpc_koopman as dk


def template_estimator(model: dk.OffsetFreeModel, study: dk.Study) -> dk.Estimator:
    return dk.Estimator(model, study)
