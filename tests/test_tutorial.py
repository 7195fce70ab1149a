import re
import shlex
import shutil
from pathlib import Path

import pandas as pd
import pytest
from support import ROOT
from typer.testing import CliRunner

from dmpc_koopman.cli import app

FILES = {"csv": "lab/tariff.csv", "toml": "lab/study.toml"}


@pytest.mark.slow
def test_the_tutorial_ends_in_a_controller_that_preheats(data, tmp_path, monkeypatch):
    shutil.copytree(data / "tclab", tmp_path, dirs_exist_ok=True, copy_function=shutil.copyfile)
    tmp_path.chmod(0o700)
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language in FILES:
            Path(FILES[language]).write_text(block, encoding="utf-8")
            continue
        for line in block.splitlines():
            result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
            assert result.exit_code == 0
    run = pd.read_csv("lab/results/trajectories/plant/auto.csv", index_col="time")
    assert abs(run["T1"][300] - 45) < 0.5
    assert run["T1"][600] > 55
    assert run["H1"][620] < 5
    assert Path("lab/results/report.html").exists()
