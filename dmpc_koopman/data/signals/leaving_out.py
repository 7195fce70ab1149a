"""Setting the samples missing that the option ``leave_out`` names, such as those of a shutdown."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np

from dmpc_koopman._common import Mask
from dmpc_koopman.data.options import Stretch
from dmpc_koopman.data.signals.grid import Grid
from dmpc_koopman.data.time.durations import HOUR, readable

_ROUNDING = 1e-6  # of a step


def leave_out(grid: Grid, stretches: Sequence[Stretch], notes: list[str]) -> None:
    """Every signal on the grid is replaced by one with those samples missing."""
    if not stretches:
        return
    rows = np.any([_rows(grid, stretch) for stretch in stretches], axis=0)
    if rows.all():
        raise ValueError("leave_out covers every sample; check its limits")
    if rows.any():
        grid.values.update({k: np.where(rows, np.nan, v) for k, v in grid.values.items()})
        notes.append(f"left out {readable(rows.sum() * grid.step)} (option leave_out)")


def _rows(grid: Grid, stretch: Stretch) -> Mask:
    steps = np.arange(len(next(iter(grid.values.values()))))
    chosen, times = np.ones(len(steps), dtype=bool), grid.step * (steps + _ROUNDING)
    if stretch.start is not None:
        chosen &= times >= _elapsed(grid, stretch.start)
    if stretch.stop is not None:
        chosen &= times < _elapsed(grid, stretch.stop)
    if stretch.column is not None:
        values = grid.values[stretch.column]
        chosen &= stretch.below is None or values < stretch.below
        chosen &= stretch.above is None or values > stretch.above
        chosen &= stretch.equals is None or values == stretch.equals
    latest = np.maximum.accumulate(np.where(chosen, steps, -np.inf))
    return np.asarray(steps - latest <= np.ceil(stretch.settle / grid.step - _ROUNDING))


def _elapsed(grid: Grid, moment: datetime | float) -> float:
    """A date without a time zone is on the log's clock."""
    if not isinstance(moment, datetime):
        return moment
    if grid.start is None:
        raise ValueError(f'leave_out names {moment}, but there are no dates; give a time as "2 h"')
    if zone := grid.start.tzinfo:
        if not (moment.tzinfo or hasattr(zone, "key") or zone.tzname(None) == "UTC"):
            raise ValueError(
                f"leave_out names {moment}, but the log does not tell when its clock changes; "
                "add the date's offset, or set timezone"
            )
        return moment.replace(tzinfo=moment.tzinfo or zone).timestamp() - grid.start.timestamp()
    if moment.tzinfo:
        raise ValueError(f"leave_out names {moment}, but the log has no time zone; set timezone")
    seconds = (moment - grid.start).total_seconds()
    for put_back in grid.put_back:
        seconds += HOUR * (seconds >= put_back)
    return seconds
