"""Lengths of time."""

import re
from datetime import timedelta
from numbers import Real

HOUR, DAY = 3600, 86400
_UNITS = {"d": DAY, "h": HOUR, "min": 60, "s": 1}


def duration(value: object) -> float:
    """The seconds of a number, a ``timedelta``, or a text as ``readable`` writes it.

    >>> duration(90), duration("1.5 h"), duration("2 d 3 h")
    (90.0, 5400.0, 183600.0)
    """
    part = rf"\s*(\d+\.?\d*)\s*({'|'.join(_UNITS)})\s*"
    if isinstance(value, str) and re.fullmatch(f"({part})+", value):
        return sum(float(count) * _UNITS[unit] for count, unit in re.findall(part, value))
    seconds = value.total_seconds() if isinstance(value, timedelta) else value
    if isinstance(seconds, Real) and 0 <= float(seconds) < float("inf"):
        return float(seconds)
    raise ValueError(f'{value!r} is no length of time; give seconds, or write it as in "30 min"')


def readable(seconds: float) -> str:
    """A duration in its two largest units.

    >>> [readable(seconds) for seconds in (0.25, 900, 3599.9, 183_700)]
    ['0.25 s', '15 min', '1 h', '2 d 3 h']
    """
    if seconds < 60:
        return f"{seconds:g} s"
    finest = HOUR if seconds >= DAY else 60 if seconds >= HOUR else 1
    rest, parts = round(seconds / finest) * finest, []
    for unit, length in _UNITS.items():
        count, rest = divmod(rest, length)
        if count:
            parts.append(f"{count} {unit}")
    return " ".join(parts)
