"""The forms in which a running controller takes a quantity that varies in time."""

from collections.abc import Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from dmpc_koopman._arrays import is_date
from dmpc_koopman.problem.clock import as_date, between


class Form(StrEnum):
    """What the times of a forecast count from."""

    AHEAD = "ahead"  # the next step
    ELAPSED = "elapsed"  # time 0, as the index of a Series says
    STAMPED = "stamped"  # the first date of a Series
    LISTED = "listed"  # the first date of a table
    DATED = "dated"  # the first date of a file
    STATED = "stated"  # time 0, whose date is the schedule's own ``start`` if it has one


def of_table(table: Mapping[str, Any], fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of the schedule that this table gives, with their form."""
    if table.get("start") or not fields.get("start"):
        return fields | {"form": Form.STATED}
    return fields | {"form": Form.DATED if "file" in table else Form.LISTED}


def of_values(values: Any, step: float) -> float | dict[str, Any]:
    """A number, or the fields of a schedule with their form, as JSON values."""
    is_frame = hasattr(values, "columns")
    if np.squeeze(values).ndim > 1 or (is_frame and values.shape[1] > 1):
        raise ValueError(
            f"has shape {np.shape(values)}; give one column, with any time stamps as its index"
        )
    stamps = _stamps(values.index, step) if hasattr(values, "iloc") else None
    numbers = np.ravel(values).astype(float)
    if stamps is None:
        if len(numbers) == 1:
            return float(numbers[0])
        stamps = {"form": Form.AHEAD, "times": step * np.arange(len(numbers))}
    order = np.argsort(stamps["times"], kind="stable")
    return stamps | {"times": stamps["times"][order].tolist(), "values": numbers[order].tolist()}


def _stamps(index: Any, step: float) -> dict[str, Any] | None:
    """The times in a pandas index, or None if it only counts rows."""
    if hasattr(index, "to_timestamp"):  # periods
        index = index.to_timestamp()
    if len(index) == 0:
        return None
    if index.dtype.kind == "m":
        return {"form": Form.ELAPSED, "times": np.asarray(index.total_seconds())}
    if index.dtype.kind in "iuf":
        spacing = np.diff(times := np.asarray(index, dtype=float))
        if (spacing == 1).all():
            return None
        if np.allclose(spacing, step):
            return {"form": Form.ELAPSED, "times": times}
    elif not index.to_series().isna().any() and all(map(is_date, index)):
        dates = list(map(as_date, index))
        times = np.array([between(dates[0], date) for date in dates])
        start = dates[times.argmin()].isoformat()
        return {"form": Form.STAMPED, "times": times - times.min(), "start": start}
    raise ValueError(
        f"its index ({', '.join(map(str, index[:3]))}) holds neither dates, durations nor the "
        "seconds of successive steps; pass an array for one value a step from the next one on"
    )
