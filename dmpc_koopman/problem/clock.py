"""Dates, and the difference between elapsed time and the local clock."""

from datetime import date, datetime, time
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from dmpc_koopman._common import Array

DAY = 86400.0


def as_date(value: Any) -> datetime:
    """A plain datetime, also for a date of NumPy or pandas."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if hasattr(value, "to_pydatetime"):
        if value != value:
            raise ValueError("NaT is no date")
        value = value.to_pydatetime(warn=False)
    if zone := getattr(getattr(value, "tzinfo", None), "zone", None):  # pytz, as in pandas 2
        value = value.astimezone(ZoneInfo(zone))
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    try:
        return datetime.fromisoformat(value)
    except (ValueError, TypeError):
        raise ValueError(f"{value!r} is no date; write it as in 2025-01-13T06:00:00") from None


def between(first: datetime, second: datetime) -> float:
    """Seconds. A date without a time zone is taken to be in the other's."""
    if first.tzinfo is None and second.tzinfo is None:
        return (second - first).total_seconds()
    zone = first.tzinfo or second.tzinfo
    return (
        second.replace(tzinfo=second.tzinfo or zone).timestamp()
        - first.replace(tzinfo=zone).timestamp()
    )


def zone_name(moment: datetime | None) -> str | None:
    """Such as "Europe/Berlin". A fixed offset from UTC has none."""
    return getattr(moment and moment.tzinfo, "key", None)


def in_zone(moment: datetime, zone: str) -> datetime:
    """A date without a time zone is taken to be in this one."""
    return moment.replace(tzinfo=moment.tzinfo or ZoneInfo(zone)).astimezone(ZoneInfo(zone))


def clock_lead(start: datetime, zone: str, elapsed: Array) -> Array:
    """The seconds by which the clock has been put forward, at these times after ``start``."""
    origin = in_zone(start, zone).timestamp()
    quarters = np.floor((origin + elapsed) / 900).astype(int)  # clocks change at whole ones
    distinct, place = np.unique(quarters, return_inverse=True)
    offsets = np.array([_offset(zone, quarter) for quarter in distinct.tolist()])
    return offsets[place].reshape(quarters.shape) - _offset(zone, int(origin // 900))


@lru_cache(maxsize=4096)
def _offset(zone: str, quarter: int) -> float:
    offset = datetime.fromtimestamp(900 * quarter, ZoneInfo(zone)).utcoffset()
    return offset.total_seconds() if offset else 0.0
