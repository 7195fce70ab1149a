import os
import re
import subprocess
import sys
from functools import partial

import pytest
from problems import integrator, with_gain

import dmpc_koopman as dk

LICENSED = "GRB_LICENSE_FILE" in os.environ
free_licence = pytest.mark.skipif(LICENSED, reason="a full Gurobi licence is set")


@free_licence
@pytest.mark.slow
def test_through_casadi_the_library_is_found_and_the_missing_licence_explained():
    """In a process of its own, where nothing has loaded Gurobi yet."""
    script = "from dmpc_koopman.qp.availability import try_solver; print(try_solver('gurobi'))"
    environment = {k: v for k, v in os.environ.items() if k != "GUROBI_VERSION"}
    said = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert re.search(r"no licence.*gurobipy.*daqp", said)


@free_licence
def test_gurobipy_names_its_size_limit_at_setup():
    assert integrator(partial(dk.QPMPC, solver="gurobipy"), horizon=200).make_step([4.5]) < 0.6
    with pytest.raises(ValueError, match=r"201 variables.*shorten the horizon"):
        integrator(partial(dk.QPMPC, solver="gurobipy"), horizon=201)


@pytest.mark.licensed
@pytest.mark.skipif(not LICENSED, reason="set GRB_LICENSE_FILE to a full Gurobi licence")
def test_gurobi_through_casadi_solves():
    mpc = integrator(partial(dk.QPMPC, solver="gurobi"))
    assert mpc.make_step([4.5]).item() == pytest.approx(0.5, abs=1e-4)


@free_licence
def test_outgrowing_the_free_licence_while_running_brings_in_the_second_solver():
    mpc, set_pole = with_gain(partial(dk.QPMPC, solver="gurobipy"), pole=True, horizon=120)
    outcomes = []
    for pole in (0.5, 1.5, 0.5):  # an unstable pole needs the sparse form
        set_pole(pole)
        mpc.make_step([0])
        outcomes.append(mpc.status.outcome)
    assert outcomes == ["optimal"] * 3
