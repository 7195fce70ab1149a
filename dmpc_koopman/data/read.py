"""Reading a log from a CSV file."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dmpc_koopman._common import Array, PathLike, suggestion
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.options import read_options


def read_log(
    source: PathLike,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    disturbances: Sequence[str] = (),
    **options: Any,
) -> Log:
    """Read evenly spaced samples. Without a time column in seconds, give ``sample_time``."""
    settings = read_options(options)
    time, sample_time = str(settings.time or "time"), settings.sample_time
    inputs = [*inputs, *disturbances]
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


def read_series(source: PathLike, column: str, **options: Any) -> tuple[Array, Array]:
    """Seconds from the first row, and the values of one column."""
    table = pd.read_csv(source, skipinitialspace=True)
    seconds = table[read_options(options).time or "time"].to_numpy(dtype=float)
    return seconds - seconds[0], table[column].to_numpy(dtype=float)
