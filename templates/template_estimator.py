"""The estimator of the latent state and the output disturbances."""

import dmpc_koopman as dk


def template_estimator(model: dk.OffsetFreeModel, study: dk.Study) -> dk.Estimator:
    """Pass kind="kalman", "ekf" or "mhe" to replace the study's choice."""
    return dk.Estimator(model, study)
