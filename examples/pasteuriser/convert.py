"""Turn the published MATLAB files of the laboratory pasteuriser into run1.csv and run2.csv."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.io.matlab import MatReadError

RUNS = (1, 2)

# Two points (percent, physical value) on each actuator's line. They are not published: we
# inferred them by matching the ranges in the logs to the limits in the paper.
ACTUATORS = {
    "u1": ((30, 1.3), (100, 11.9)),  # cm³/s
    "u2": ((20, 0.8), (100, 11.5)),  # cm³/s
    "u3": ((0, 0.0), (100, 2.5)),  # kW
}
THERMOMETERS = {"T1": "T1", "T2": "T2", "T3": "T4"}  # the paper's name: the files' name


def read_signal(folder: Path, name: str, run: int) -> np.ndarray:
    """One file's samples as flat floats, whatever their stored shape and type."""
    path = folder / f"{name}_ident_{run}.mat"
    if not path.is_file():
        raise ValueError(f"{path} is missing; README.md says where to download it")
    try:
        return loadmat(path)[name].astype(float).ravel()
    except (KeyError, IndexError, MatReadError, OSError, ValueError) as error:
        raise ValueError(f"{path} holds no MATLAB variable {name}; download it again") from error


def read_run(folder: Path, run: int) -> pd.DataFrame:
    """One run in the paper's names and units, a row a second."""
    columns = {}
    for name, ((percent_0, value_0), (percent_1, value_1)) in ACTUATORS.items():
        slope = (value_1 - value_0) / (percent_1 - percent_0)
        columns[name] = value_0 + slope * (read_signal(folder, name, run) - percent_0)
    for name, stored in THERMOMETERS.items():
        columns[name] = read_signal(folder, stored, run)
    lengths = {name: len(samples) for name, samples in columns.items()}
    if len(set(lengths.values())) > 1:
        raise ValueError(f"the files of run {run} differ in length, {lengths}; download them again")
    return pd.DataFrame(columns).round(4).rename_axis("time")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("mat_folder", type=Path, help="the folder of the downloaded .mat files")
    parser.add_argument(
        "out", type=Path, nargs="?", default=Path(__file__).parent, help="default: beside the study"
    )
    arguments = parser.parse_args()
    try:
        tables = {f"run{run}.csv": read_run(arguments.mat_folder, run) for run in RUNS}
        arguments.out.mkdir(parents=True, exist_ok=True)
        for name, table in tables.items():
            table.to_csv(arguments.out / name)
            print(f"Wrote {arguments.out / name}: {len(table)} samples")
    except (ValueError, OSError) as error:
        raise SystemExit(f"error: {error}") from error


if __name__ == "__main__":
    main()
