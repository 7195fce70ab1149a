import runpy
import sys

import pytest
from support import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


@pytest.mark.slow
def test_every_solver_and_estimator_reaches_the_limit(capsys):
    run("swap_solvers.py")
    assert capsys.readouterr().out.count("T = 45.0 °C") == 6


@pytest.mark.slow
def test_a_hand_trained_network_steers_a_tank_from_inside_opti():
    assert abs(run("koopman_in_opti.py")["level"] - 0.7) < 0.02


@pytest.mark.slow
def test_koopman_mpc_of_the_slow_manifold_costs_what_the_true_models_does():
    costs = run("slow_manifold_mpc.py")["costs"]
    assert costs["koopman-linear"] == pytest.approx(costs["true model"], rel=0.01)
    assert costs["n4sid"] > 1.05 * costs["koopman-linear"]


def test_an_exported_model_runs_in_stock_do_mpc(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run("stock_do_mpc/export.py")
    monkeypatch.setitem(sys.modules, "dmpc_koopman", None)  # importing it now fails
    run("stock_do_mpc/main.py")
    assert "T = 45.0 °C at a power of 50" in capsys.readouterr().out
