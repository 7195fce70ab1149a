"""Reading a log as its instrument or historian wrote it."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.data.formats.source import Source, source_name
from dmpc_koopman.data.log import Log, LogWarning, later
from dmpc_koopman.data.options import read_options
from dmpc_koopman.data.signals.grid import on_grid
from dmpc_koopman.data.signals.joining import record
from dmpc_koopman.data.signals.leaving_out import leave_out
from dmpc_koopman.data.signals.recording import Recording


class Series(NamedTuple):
    """One column of a file, at its own times."""

    times: Array  # seconds from the first row
    values: Array
    start: datetime | None  # the date of the first row, if the file has dates with a year
    unit: str


def read_log(
    source: Source,
    inputs: Sequence[str],
    outputs: Sequence[str],
    *,
    disturbances: Sequence[str] = (),
    **options: Any,
) -> Log:
    """Read a log onto a uniform time grid.

    One ``LogWarning`` counts whatever was dropped, guessed or set missing.

    Args:
        source: A file or a pandas frame. If the signals are spread over several, a list of them,
            a pattern such as ``"trends/*.csv"``, or a mapping from signal names to them.
        inputs: The columns of the manipulated inputs, or ``[]`` for a system without any.
        outputs: The columns of the outputs.
        disturbances: The columns of measured disturbances, which follow the inputs in
            ``Log.inputs``.
        **options: Reading options, such as ``sample_time``, ``missing`` or ``timezone``.

    Examples:
        >>> import pandas as pd
        >>> frame = pd.DataFrame({"Time [min]": [0, 1, 2], "Q": [0, 5, 5], "T [°C]": [20, 20, 21]})
        >>> read_log(frame, ["Q"], ["T"])
        Log(3 samples at 60 s; inputs Q; outputs T)
    """
    settings = read_options(options)
    inputs, outputs = [*as_names(inputs), *as_names(disturbances)], as_names(outputs)
    with naming(source) as name:
        if not outputs:
            raise ValueError("name at least one output")
        flags = settings.further_columns(inputs + outputs)
        recording = record(source, settings, [*inputs, *outputs, *flags])
        _require_time(recording)
        inputs, outputs = recording.whole(inputs), recording.whole(outputs)
        units = {k: s.unit for k, s in recording.signals.items() if s.unit and k not in flags}
        grid = on_grid(recording, inputs + flags, settings)
        leave_out(grid, settings.leave_out, recording.notes)
    y = np.column_stack([grid.values.pop(key) for key in outputs])
    u = np.column_stack([np.empty((len(y), 0)), *(grid.values.pop(key) for key in inputs)])
    _warn(name, recording.notes)
    return Log(
        u=u,
        y=y,
        sample_time=grid.step,
        inputs=inputs,
        outputs=outputs,
        units=units,
        name=name,
        start=grid.start,
        _put_back=grid.put_back,
    )


def read_series(source: Source, column: str, **options: Any) -> Series:
    """Seconds from the first row and the values of one column, such as a tariff; not gridded.

    A row without a value is left out, and counted in a ``LogWarning``.
    """
    settings = read_options(options)
    with naming(source) as name:
        if settings.leave_out:
            raise ValueError("leave_out is for logs; remove the rows from the file instead")
        recording = record(source, settings, [column])
        if len(recording.alive) > 1:
            _require_time(recording)
    _warn(name, recording.notes)
    signal = recording.signals[column]
    known = np.isfinite(signal.values)
    first = recording.alive[0]
    start = later(recording.origin, first)
    return Series(signal.times[known] - first, signal.values[known], start, signal.unit)


def as_names(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else [str(name) for name in names]


@contextmanager
def naming(source: Source) -> Iterator[str]:
    """Yield the name of the source, and put it in front of any complaint, on one line."""
    name = source_name(source)
    try:
        yield name
    except ValueError as error:
        raise ValueError(f"{name}: {' '.join(str(error).split())}") from error


def _require_time(recording: Recording) -> None:
    if not recording.timed:
        raise ValueError(
            "no time column was found; give the seconds between rows as sample_time, "
            "or name the column with time"
        )


def _warn(name: str, notes: list[str]) -> None:
    if notes:
        warnings.warn(f"{name}: {'; '.join(notes)}", LogWarning, stacklevel=3)
