"""``mpc.data`` and do-mpc's tools, against stock do-mpc."""

import copy
import pickle

import numpy as np
import pytest
from problems import Case, integrator

import dmpc_koopman as dk
from dmpc_koopman._dompc import do_mpc


def quiet_stock(model):
    mpc = do_mpc.controller.MPC(model)
    mpc.settings.supress_ipopt_output()
    return mpc


def to_minutes(data):
    data._time = data._time / 60


def in_place(data):
    data._x[0] = 7


def through_vars(data):
    vars(data)["_u"] = vars(data)["_u"][1:]


@pytest.mark.parametrize("change", [to_minutes, in_place, through_vars])
def test_fields_are_plain_attributes_that_a_script_may_change(change):
    def script(mpc):
        for _ in range(2):
            mpc.make_step(np.array([4.0]))
            mpc.make_step(np.array([4.5]))
            change(mpc.data)
        mpc.make_step(np.array([3.0]))
        return vars(pickle.loads(pickle.dumps(copy.deepcopy(mpc.data))))

    mpc = integrator()
    ours, stock = script(mpc), script(integrator(quiet_stock))
    for name in ("_time", "_x", "_u", "_z"):
        np.testing.assert_allclose(ours[name], stock[name], atol=1e-5)
    mpc.reset_history()
    mpc.make_step([0])
    assert len(mpc.data["_time"]) == len(vars(mpc.data)["_u"]) == 1


def test_the_differentiator_gives_stock_do_mpcs_sensitivities():
    def sensitivities(build):
        mpc = Case(5, soft="none", horizon=4).mpc(build)
        differentiator = do_mpc.differentiator.DoMPCDifferentiator(mpc)
        differentiator.settings.check_LICQ = differentiator.settings.check_rank = False
        mpc.make_step(np.array([0.3, -0.2, 0.1]))
        return np.array(differentiator.differentiate()[0])

    stock = sensitivities(do_mpc.controller.MPC)
    assert np.abs(stock).max() > 0.1
    np.testing.assert_allclose(sensitivities(dk.QPMPC), stock, atol=1e-5)
