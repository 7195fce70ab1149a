"""Measured homes of the CityLearn Challenge 2022, read from the wheel that publishes them."""

import os
import subprocess
import sys
from hashlib import sha256
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZipFile

import numpy as np
import pandas as pd

from .bill import PERIOD

HOMES = range(1, 11)
PANELS = 4.0  # kW
PERIODS = 13

_RELEASE = "citylearn==2.1.2"
_HASH = "95730b1deed73b1f5a4d17eb8334be3c99efa4aef8677822378d62d8359511dd"


def read_home(number: int, periods: int = PERIODS) -> np.ndarray:
    """A row for each hour from midnight on 1 August: the load and the solar power, in kW."""
    phase = 1 if number <= 5 else 2
    name = f"citylearn/data/citylearn_challenge_2022_phase_{phase}/Building_{number}.csv"
    with ZipFile(wheel()) as archive, archive.open(name) as file:
        hours = pd.read_csv(file)[1 : 1 + periods * PERIOD]  # the first row is of 31 July
    solar = PANELS * hours["Solar Generation [W/kW]"] / 1000
    return np.column_stack([hours["Equipment Electric Power [kWh]"], solar])


def wheel() -> Path:
    """pip fetches it once into the user's cache. It is never installed."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "dmpc_koopman"
    kept = cache / "CityLearn-2.1.2-py3-none-any.whl"
    if kept.is_file() and sha256(kept.read_bytes()).hexdigest() == _HASH:
        return kept
    cache.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=cache) as folder:
        pin = Path(folder, "pin.txt")
        pin.write_text(f"{_RELEASE} --hash=sha256:{_HASH}")
        options = ["--no-deps", "--only-binary", ":all:", "--require-hashes", "--dest", folder]
        command = [sys.executable, "-m", "pip", "download", *options, "-r", str(pin)]
        pip = subprocess.run(command, capture_output=True, text=True, check=False)
        if pip.returncode:
            said = pip.stderr.strip().rpartition("\n")[2]
            raise RuntimeError(
                f"pip could not fetch the homes' data ({said}); get it with "
                f"'pip download --no-deps {_RELEASE}', and put it in {cache}"
            )
        next(Path(folder).glob("*.whl")).replace(kept)
    return kept
