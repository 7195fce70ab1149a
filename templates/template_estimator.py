"""The estimator of the latent state z and the offsets d."""

import dmpc_koopman as dk


def template_estimator(model: dk.OffsetFreeModel, study: dk.Study) -> dk.Estimator:
    """By default a Kalman filter: x̂ = x⁻ + K (y − ŷ), where x⁻ is the model's prediction."""
    estimator = dk.Estimator(model, study)
    # Or, in place of that line, do_mpc.estimator.EKF or MHE with the study's tuning:
    # estimator = dk.Estimator(model, study, kind="ekf")
    # estimator = dk.Estimator(model, study, kind="mhe")
    estimator.set_initial_guess()
    return estimator
