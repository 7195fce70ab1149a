"""A schedule as a study's table gives it: with dates, a start, or a file."""

import re
import warnings
from collections.abc import Mapping, Sequence
from datetime import datetime, time
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_koopman._arrays import is_date
from dmpc_koopman._common import Array
from dmpc_koopman.data.time.zones import named_zone
from dmpc_koopman.problem.clock import DAY, as_date, between, in_zone, zone_name
from dmpc_koopman.problem.toml_table import in_folder
from dmpc_koopman.problem.units import is_price, is_time_of_day, seconds

_HOLE = 1.5  # times the intervals to both sides


def from_table(table: Mapping[str, Any], context: Any, priced: bool = False) -> dict[str, Any]:
    """A schedule's fields, and its ``unit``."""
    table = dict(table)
    start = as_date(table.pop("start")) if table.get("start") else None
    table |= _daily(table, start)
    if "file" in table:
        table = _read(table, context, priced)
    elif isinstance(times := table.get("times"), list | tuple) and times and is_date(times[0]):
        dates = list(map(as_date, times))
        if named_zone(zone := table.get("timezone")):
            dates = [in_zone(date, str(zone)) for date in dates]
        table |= {"times": [between(dates[0], date) for date in dates], "start": dates[0]}
    elif start:
        return table | {"start": start}
    if start is None:
        return table
    if table["start"] is None:
        raise ValueError("start needs a file with dates")
    within = table["times"][0] <= between(table["start"], start) <= table["times"][-1]
    if not (within or table.get("period")):
        raise ValueError(f"start {start} is outside its dates, which begin at {table['start']}")
    return restarted(table | {"period": seconds(table.get("period"))}, start)


def restarted(fields: Mapping[str, Any], start: datetime) -> dict[str, Any]:
    """A dated schedule's fields, with time 0 at ``start``.

    A period of whole days follows the clock of the first time zone that is known by name.
    """
    first, period = fields["start"], fields["period"]
    zone = fields.get("timezone") or zone_name(first) or zone_name(start)
    if zone:
        first, start = in_zone(first, zone), in_zone(start, zone)
    shift = between(first, start)
    if zone and period and period % DAY == 0:
        shift = between(first.replace(tzinfo=None), start.replace(tzinfo=None))
    moved = _shifted(fields["times"], fields["values"], period, shift)
    return {**fields, **moved, "start": start, "timezone": zone}


def _daily(table: Mapping[str, Any], start: datetime | None) -> dict[str, Any]:
    """Times of day imply a period of one day."""
    if not (isinstance(times := table.get("times"), list | tuple) and times):
        return {}
    if all(map(is_time_of_day, times)):
        if start and start.time() != time():
            raise ValueError("times of day count from midnight; give start as a date alone")
        return {"period": table.get("period", DAY)}
    if (
        len(times) > 1
        and seconds(table.get("period")) == DAY
        and re.fullmatch(r"[12]?\d(\.\d+)?", str(times[-1]))
    ):
        warnings.warn(f'the times {times} are seconds; write hours as in "06:00"', stacklevel=2)
    return {}


def _shifted(
    times: Sequence[float], values: Sequence[Any], period: float | None, by: float
) -> dict[str, Any]:
    moved = {
        (t - by) % period if period else t - by: value
        for t, value in zip(times, values, strict=True)
    }
    return {"times": sorted(moved), "values": [moved[t] for t in sorted(moved)]}


def _read(options: dict[str, Any], context: Any, priced: bool) -> dict[str, Any]:
    """The schedule in a column of a file. Other keys are options of the log reader."""
    from dmpc_koopman.data.read import read_series  # pandas is slow to import

    path = in_folder(Path(str(options.pop("file"))), context)
    (context or {}).get("files", []).append(path)
    scaled = "scale" in options
    own: dict[str, Any] = {k: options.pop(k) for k in ("period", "unit") if k in options}
    if "column" not in options or not isinstance(scale := options.pop("scale", 1.0), Real):
        raise ValueError("a schedule from a file needs its column, and may have a number as scale")
    try:
        times, values, start, unit = read_series(path, **options)
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from error
    if priced and is_price(unit) and not scaled and "unit" not in own:
        warnings.warn(
            f"{path.name}: its prices are in {unit}, but count as the cost of one unit for one "
            f'step; add unit = "{unit}" to the schedule',
            stacklevel=2,
        )
    _warn_of_holes(path, times)
    return {
        "times": times.tolist(),
        "values": (values * float(scale)).tolist(),
        "start": start,
        **own,
    }


def _warn_of_holes(path: Path, times: Array) -> None:
    """Only in a file whose rows are evenly spaced. Another may list just the changes."""
    intervals = np.diff(times)
    if len(intervals) < 6 or np.isclose(intervals[1:], intervals[:-1]).mean() < 0.7:
        return
    around = np.pad(intervals, 1, mode="reflect")
    holes = np.flatnonzero(intervals > _HOLE * np.maximum(around[:-2], around[2:]))
    if len(holes):
        warnings.warn(
            f"{path.name}: rows are missing in {len(holes)} place{'s' * (len(holes) > 1)}, first "
            f"{times[holes[0]] / 3600:.4g} h after its start; the value before a hole fills it",
            stacklevel=2,
        )
