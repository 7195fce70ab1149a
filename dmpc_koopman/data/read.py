"""Reading a log from a CSV file."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from dmpc_koopman._common import PathLike, suggestion
from dmpc_koopman.data.log import Log


def read_log(
    source: PathLike,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    time: str = "time",
    sample_time: float | None = None,
) -> Log:
    """Read evenly spaced samples. Without a time column in seconds, give ``sample_time``."""
    try:
        table = pd.read_csv(source, skipinitialspace=True)
    except ValueError as error:
        raise ValueError(f"{source} is not a CSV table: {str(error).strip()}") from error

    def column(name: str) -> np.ndarray:
        if name not in table:
            raise ValueError(f"{source} has no column {name!r}; {suggestion(name, table.columns)}")
        try:
            return table[name].to_numpy(dtype=float)
        except ValueError as error:
            raise ValueError(f"{source}, column {name!r}: {error}") from error

    u, y = (np.column_stack([column(name) for name in names]) for names in (inputs, outputs))
    if sample_time is None:
        steps = np.diff(column(time))
        if len(steps) == 0 or not np.allclose(steps, steps[0], rtol=1e-3):
            raise ValueError(f"{source}, column {time!r}: the samples are not evenly spaced")
        sample_time = float(steps.mean())
    return Log(
        u=u, y=y, sample_time=sample_time, inputs=inputs, outputs=outputs, name=Path(source).name
    )
