"""Lengths of time."""

HOUR, DAY = 3600, 86400
_UNITS = {"d": DAY, "h": HOUR, "min": 60, "s": 1}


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
