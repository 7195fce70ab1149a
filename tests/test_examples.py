import runpy

from support import ROOT


def run(name):
    return runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")


def test_every_solver_and_estimator_reaches_the_limit(capsys):
    run("swap_solvers.py")
    assert capsys.readouterr().out.count("T = 45.0 °C") == 6
