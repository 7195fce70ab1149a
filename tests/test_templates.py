import runpy
import sys

import numpy as np
import pytest
from support import ROOT


@pytest.mark.slow
def test_the_templates_bring_the_pasteuriser_to_its_limits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(ROOT / "templates")
    monkeypatch.setattr(sys, "argv", ["main.py"])
    script = runpy.run_path(str(ROOT / "templates" / "main.py"))
    data = script["mpc"].data
    assert data["_u"].shape == (120, 3)
    assert data.prediction(("_aux", "T1")).shape == (1, 60, 1)
    np.testing.assert_allclose(script["y_next"][2], 73, atol=0.3)
    assert (tmp_path / "closed_loop.png").exists()
