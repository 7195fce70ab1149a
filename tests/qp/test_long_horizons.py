"""Screened limits, blocks of steps and interior-point starts, against the plain sparse QP."""

from dataclasses import replace

import numpy as np
import pytest

import dmpc_koopman as dk
from dmpc_koopman.qp.routes.prepared import PreparedQP
from dmpc_koopman.qp.solvers import piqp


def controller(horizon, bilinear=False, solver="daqp", form="auto"):
    """Eight states, two inputs with a tariff and a rate limit, and hard and soft limits."""
    random = np.random.default_rng(1)
    rates = random.uniform(0.05, 0.5, 8)
    A, B = np.diag(1 - rates), rates[:, None] * random.uniform(0, 1, (8, 2))
    model = dk.build_model(A, B, C=random.uniform(0, 0.4, (2, 8)), sample_time=1)
    model = replace(model, N=random.normal(0, 0.003, (2, 8, 8)) if bilinear else None)
    tariff = {"times": [0, 15], "values": [0.1, 0.5], "period": 40}
    study = dk.Study(
        inputs={
            "u1": {"min": 0, "max": 3, "price": tariff, "move_cost": 0.3},
            "u2": {"min": 0, "max": 3, "price": 0.3, "move_cost": 0.1, "rate_limit": 0.5},
        },
        outputs={
            "y1": {"max": 2.5, "soft_min": [{"limit": 1.5, "cost": 1}, {"limit": 1, "cost": 9}]},
            "y2": {"min": -5, "setpoint": 1.5, "tracking_cost": 0.05},
        },
        control={"sample_time": 1, "horizon": horizon},
    )
    mpc = dk.EconomicMPC(dk.OffsetFreeModel(model, study), study, solver)
    mpc.settings.form = form
    mpc.setup()
    return mpc


def plans(mpc):
    """From a cold start, with an upset that reaches limits that were far, and then too far."""
    for offset in (0, 0, 0.001, 1.2, 1.21, 0.3, 3.0, 0.3):
        mpc.u0, mpc.t0 = np.ones(2), float(offset > 1)
        mpc.make_step(np.append(np.full(8, 0.4), [offset, 0]))
        yield mpc.status.outcome, mpc.plan


@pytest.mark.parametrize(
    ("horizon", "bilinear", "route", "solvers"),
    [
        (30, True, "daqp, condensed", {"daqp"}),
        (210, False, "daqp, condensed", {"daqp", "piqp"}),
        (610, False, "piqp, sparse", {"piqp"}),
        (310, True, "piqp, sparse", {"piqp"}),
    ],
)
@pytest.mark.slow
def test_plans_are_those_of_the_plain_form(horizon, bilinear, route, solvers, monkeypatch):
    with monkeypatch.context() as plainly:
        plainly.setattr(piqp, "_MANY_LIMITS", np.inf)
        expected = list(plans(controller(horizon, bilinear, "piqp", "sparse")))
    assert [outcome for outcome, _ in expected].count("relaxed") == 1

    answered, solve = set(), PreparedQP.solve

    def watched(self, qp):
        attempt = solve(self, qp)
        answered.update([self.solver] if attempt.solution else [])
        return attempt

    monkeypatch.setattr(PreparedQP, "solve", watched)
    mpc = controller(horizon, bilinear)
    for (outcome, plan), (right_outcome, right) in zip(plans(mpc), expected, strict=True):
        assert outcome == right_outcome
        np.testing.assert_allclose(plan, right, atol=2e-3 if bilinear else 2e-4)
    assert (mpc.route, answered) == (route, solvers)


@pytest.mark.parametrize(("solver", "bilinear"), [("piqp", False), ("daqp", True)])
def test_eliminated_states_and_their_multipliers_come_back(solver, bilinear):
    ours, plain = controller(23, bilinear, solver), controller(23, bilinear, "piqp", "sparse")
    for mpc in (ours, plain):
        next(plans(mpc))
    np.testing.assert_allclose(ours.opt_x_num.cat, plain.opt_x_num.cat, atol=1e-4)
    np.testing.assert_allclose(ours.lam_g_num, plain.lam_g_num, atol=1e-3)
