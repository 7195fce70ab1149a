import sys

import numpy as np
import pandas as pd
import pytest
from support import heater_model

from dmpc_koopman.cli import main


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs a command in a folder that holds a log, and gives its exit code, output and errors."""
    monkeypatch.chdir(tmp_path)
    power = np.repeat(np.random.default_rng(0).uniform(0, 100, 12), 10)
    T = heater_model().simulate(power, [20])[:, 0]
    table = {"Time [s]": np.arange(120), "Heater [%]": power, 'Tank "A" [°C]': T}
    pd.DataFrame(table).to_csv("log.csv", index=False, sep=";", decimal=",")

    def call(*arguments):
        monkeypatch.setattr(sys, "argv", ["dmpc-koopman", *map(str, arguments)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, *capsys.readouterr()

    return call
