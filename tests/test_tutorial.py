import re
import shlex
from pathlib import Path

import pandas as pd
from support import ROOT
from typer.testing import CliRunner

from dmpc_koopman.cli import app

FILES = {"csv": "lab/tariff.csv", "toml": "lab/study.toml"}

QUICKER = {  # than the page's own settings, which take minutes
    'auto = { kind = "auto" }': 'auto = { kind = "pem" }',
    "decoder_size = 6,": "decoder_size = 6, latent_size = 6, members = 1,",
    "--out lab/results": "--out lab/results --workers 1",
    "steps = 120": "steps = 70\nplausible = 3",
}


def test_the_tutorial_ends_in_a_controller_that_preheats(data, tmp_path, monkeypatch):
    for name, rows in (("run024.csv", 6000), ("run025.csv", 2000)):
        lines = (data / "tclab" / name).read_text().splitlines()
        (tmp_path / name).write_text("\n".join(lines[:rows]))
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
    for slow, quick in QUICKER.items():
        assert slow in page
        page = page.replace(slow, quick)
    for language, block in re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL):
        if language in FILES:
            Path(FILES[language]).write_text(block, encoding="utf-8")
            continue
        for line in block.splitlines():
            result = CliRunner().invoke(app, shlex.split(line)[1:], catch_exceptions=False)
            assert result.exit_code == 0
    run = pd.read_csv("lab/results/trajectories/plant/auto.csv", index_col="time")
    assert 44.8 < run["T1"][300] < 46  # the limit of 45, and its back-off
    assert run["T1"][600] > 55
    assert run["H1"][620] < 5
    assert Path("lab/results/report.html").exists()
