"""The economic controller."""

import dmpc_koopman as dk


def template_mpc(model: dk.OffsetFreeModel, study: dk.Study) -> dk.EconomicMPC:
    """A do-mpc MPC with the study's prices and limits. Pass solver="osqp", say, to swap it."""
    mpc = dk.EconomicMPC(model, study)
    mpc.settings.store_full_solution = True  # for predictions and their plots
    mpc.settings.history = 5000  # steps that mpc.data keeps

    # Your own constraints go here, as with any do-mpc controller:
    # mpc.set_nl_cons("supply", mpc.model.u["pump"] + mpc.model.u["valve"], ub=20)

    mpc.setup()
    return mpc
