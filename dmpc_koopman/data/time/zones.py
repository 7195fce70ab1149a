"""Time zones, as options, stamps and column labels name them."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from dmpc_koopman.data.time.durations import HOUR

_HOURS = {
    **dict.fromkeys(["Z", "UTC", "GMT", "WET"], 0),
    **dict.fromkeys(["BST", "WEST", "CET", "MEZ"], 1),
    **dict.fromkeys(["CEST", "MESZ", "EET"], 2),
    "EEST": 3,
}
_WITH_SUMMER_TIME = {
    "WET/WEST": "Europe/Lisbon",
    "GMT/BST": "Europe/London",
    "CET/CEST": "Europe/Brussels",
    "MEZ/MESZ": "Europe/Berlin",
    "EET/EEST": "Europe/Athens",
    "EST/EDT": "America/New_York",
    "CST/CDT": "America/Chicago",
    "MST/MDT": "America/Denver",
    "PST/PDT": "America/Los_Angeles",
}


def offset(zone: str) -> float:
    """Seconds ahead of UTC for the end of a stamp, such as "+01:00" or "CET"; NaN if unknown."""
    if match := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(f"{match[1]}1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))
    return HOUR * _HOURS.get(zone.upper(), np.nan)


def fixed_zone(seconds: float) -> tzinfo:
    return timezone(timedelta(seconds=float(seconds)))


def named_zone(name: str | None) -> tzinfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone {name!r} is unknown; name one like 'Europe/Berlin'") from None


def stated_zone(label: str) -> tzinfo | None:
    """The zone in the label of a time column, such as "MTU (CET/CEST)" or "Time, GMT+01:00"."""
    for pair, name in _WITH_SUMMER_TIME.items():
        if pair in label.upper():
            return ZoneInfo(name)
    match = re.search(r"(?<![A-Z])(?:UTC|GMT) ?([+-][01]?\d(?::?\d\d)?)?[)\]]?$", label.upper())
    return fixed_zone(offset(match[1] or "UTC")) if match else None


def moment(seconds: float, zone: tzinfo | None) -> datetime:
    """The date at these seconds since 1970: of UTC if there is a zone, or else of local time."""
    utc = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(seconds))
    return utc.astimezone(zone) if zone else utc.replace(tzinfo=None)
