"""Timestamps to seconds: the order of day and month, time zones and daylight saving."""

import re
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Cells, Mask, Table, flags, some

HOUR, DAY = 3600, 86400
_STAMP = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[T ,_\x{a0}]+)(?P<h>\d+):(?P<m>[0-5]?\d)"
    r"(?::(?P<s>[0-6]?\d(?:[.,]\d+)?))?[ \x{a0}\x{202f}]*(?P<half>[AP]\.?M\.?)? ?"
    r"(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?)?$"
)
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "CET": 1, "CEST": 2, "MEZ": 1, "MESZ": 2}


def day_number(text: str, day_first: bool) -> float:
    """Days since 1970, or NaN for what is not a date."""
    try:
        if match := re.fullmatch(r"(\d{4})([-./]?)(\d\d?)\2(\d\d?)\.?", text):
            if not match[2] and len(text) != 8:
                return np.nan
            day = date(int(match[1]), int(match[3]), int(match[4]))
        elif match := re.fullmatch(r"(\d\d?)([-./]) ?(\d\d?)\2 ?(\d{4}|\d\d)\.?", text):
            first, second, year = int(match[1]), int(match[3]), int(match[4])
            year += 0 if year > 99 else 2000 if year < 70 else 1900
            day = date(year, second, first) if day_first else date(year, first, second)
        elif re.search("[A-Za-z]{3}", text) and len(re.findall(r"\d+", text)) == 2:
            day = pd.to_datetime(text, dayfirst=True, format="mixed").date()
        else:
            return np.nan
    except (ValueError, OverflowError):
        return np.nan
    return (day - date(1970, 1, 1)).days if 1900 <= day.year < 2200 else np.nan


def stamp_kind(cells: Cells) -> str | None:
    """Whether most cells hold a "date", a "clock" time or "both"."""
    kinds = []
    sample = some(cells, 20)
    for parts in pc.extract_regex(pa.array(sample, pa.string()), _STAMP).to_pylist():
        if parts and not parts["date"]:
            kinds.append("clock")
        elif parts and any(np.isfinite(day_number(parts["date"], x)) for x in (True, False)):
            kinds.append("both" if parts["h"] else "date")
    if 2 * len(kinds) <= len(sample):
        return None
    return "both" if "both" in kinds else max(kinds, key=kinds.count)


def stamp_seconds(cells: Cells, table: Table, options: ReadOptions, groups: Array) -> Array:
    """Seconds from the earliest day. ``groups`` tells the tags of a long-form log apart."""
    parts = pc.extract_regex(cells, _STAMP)
    dates = pc.struct_field(parts, "date").fill_null("?").dictionary_encode().combine_chunks()
    clock, texts = _clock(parts), dates.dictionary.to_pylist()
    if stamp_kind(cells) == "clock":
        clock = _past_midnight(np.where(flags(pc.equal(dates, "")), clock, np.nan), table)
        if not flags(pc.not_equal(pc.struct_field(parts, "s"), "")).any():
            if options.time_unit == "s":
                return clock / 60
            if (abs(np.diff(clock)) < 900).any():
                table.notes.append("took the times for hh:mm (for mm:ss, set time_unit to 's')")
        return clock
    zones = pc.struct_field(parts, "zone").fill_null("").dictionary_encode().combine_chunks()
    offsets = np.array([_offset(zone) for zone in zones.dictionary.to_pylist()])[zones.indices]

    def reading(day_first: bool) -> Array:
        days = np.array([day_number(text, day_first) for text in texts])[dates.indices]
        return DAY * days + np.where(clock <= DAY, clock, np.nan)

    if options.day_first is None:
        local = _choose_order(reading(True), reading(False), cells, table)
    else:
        local = reading(options.day_first)
        if np.isnan(local).sum() > np.isnan(reading(not options.day_first)).sum():
            row = int(np.isnan(local).argmax())
            raise ValueError(f"{table.place(row)}: {cells[row]} contradicts day_first; remove it")
    known = np.isfinite(local)
    if not known.any():
        return local
    if np.isfinite(offsets[known]).mean() > 0.5:
        shift = offsets[known]
        first = timedelta(seconds=float(shift[np.nanargmin(local[known] - shift)]))
        zone = named_zone(options.timezone) or timezone(first)
    else:
        shift = _clock_changes(local[known], groups[known], table, options.timezone)
        zone = named_zone(options.timezone)
    # Seconds since 1970 have too few digits left for fractions, so these are added last.
    whole = np.round(local[known] - clock[known]) - shift
    local[known] = whole - np.nanmin(whole) + clock[known]
    table.origin = moment(np.nanmin(whole), zone)
    return local


def moment(seconds: float, zone: tzinfo | None) -> datetime:
    """The date at these seconds since 1970: of UTC if there is a zone, or else of local time."""
    utc = datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=float(seconds))
    return utc.astimezone(zone) if zone else utc.replace(tzinfo=None)


def named_zone(name: str | None) -> tzinfo | None:
    try:
        return None if name is None else ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"timezone {name!r} is unknown; name one like 'Europe/Berlin'") from None


def _clock(parts: Cells) -> Array:
    def number(name: str) -> Array:
        text = pc.replace_substring(pc.struct_field(parts, name), ",", ".")
        return np.asarray(pc.if_else(pc.equal(text, ""), "0", text).cast(pa.float64())).copy()

    half, hours = pc.struct_field(parts, "half"), number("h")
    for letter, start in (("a", 0), ("p", 12)):
        rows = flags(pc.starts_with(half, letter, ignore_case=True))
        hours[rows] = hours[rows] % 12 + start
    return HOUR * hours + 60 * number("m") + number("s")


def _offset(zone: str) -> float:
    if match := re.search(r"([+-])(\d\d):?(\d*)", zone):
        return int(f"{match[1]}1") * (HOUR * int(match[2]) + 60 * int(match[3] or 0))
    return HOUR * _ZONES.get(zone.upper(), np.nan)


def _past_midnight(clock: Array, table: Table) -> Array:
    """Times of day: a jump of over half a day against the run of the log is midnight."""
    known = np.isfinite(clock)
    steps = np.diff(clock[known])
    if len(steps) and np.nanmax(clock) <= DAY:
        way = -1 if np.median(np.sign(steps)) < 0 else 1
        midnights = way * steps < -DAY / 2
        if midnights.any():
            table.notes.append(f"the times have no date, and pass midnight {midnights.sum()}×")
        clock[known] += way * DAY * np.r_[0, np.cumsum(midnights)]
    return clock


def _choose_order(day_first: Array, month_first: Array, cells: Cells, table: Table) -> Array:
    """The reading that fits more rows, or else the only one without a leap in time."""
    readings = {"day": day_first, "month": month_first}
    unread = {order: np.isnan(seconds).sum() for order, seconds in readings.items()}
    if unread["day"] != unread["month"]:
        return readings[min(unread, key=lambda order: unread[order])]
    difference = (day_first - month_first)[np.isfinite(day_first - month_first)]
    if len(difference) == 0 or np.ptp(difference) < 1:
        return day_first
    steps = {order: np.diff(np.unique(t[np.isfinite(t)])) for order, t in readings.items()}
    usual = min(np.median(step) for step in steps.values())
    longest = {order: step.max() for order, step in steps.items()}
    order = min(longest, key=lambda order: longest[order])
    leaps = {key: (step > max(10 * usual, 2 * HOUR)).sum() for key, step in steps.items()}
    if leaps[order] < max(leaps.values()):
        table.notes.append(f"read the {order} first, by the spacing of the samples (day_first)")
        return readings[order]
    row = int(np.nanargmax(abs(day_first - month_first)))
    raise ValueError(
        f"{table.place(row)}: '{cells[row]}' may have the day or the month first, "
        "and the log differs with it; set day_first to true or false"
    )


def _clock_changes(local: Array, groups: Array, table: Table, timezone: str | None) -> Array:
    """What to take off local times so that they run evenly through daylight-saving changes."""
    if np.sign(np.diff(local)).sum() < 0:
        return _clock_changes(local[::-1], groups[::-1], table, timezone)[::-1]
    if timezone is None:
        return _evident_changes(local, groups, table)
    zone = named_zone(timezone)
    stamps = pd.DatetimeIndex(local.astype("datetime64[s]"))
    twice = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
    summer = ~_second_pass(local, groups, twice)
    utc = stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert(None)
    return np.array((stamps - utc).total_seconds())


def _second_pass(local: Array, groups: Array, twice: Mask) -> Mask:
    """Of the rows in an hour that occurs twice, those after the clock was put back."""
    rows = pd.DataFrame({"time": local, "tag": groups, "day": local // DAY})[twice]
    by_time = np.count_nonzero(np.diff(local) < -60) <= rows["day"].nunique()
    keys = [rows["day"]] if by_time else [rows["day"], rows["tag"]]
    back = (rows["time"].groupby(keys).diff() < -60).groupby(keys).cummax()
    second = np.zeros(len(local), dtype=bool)
    second[twice] = back if back.any() else rows.duplicated()
    return second


def _evident_changes(local: Array, groups: Array, table: Table) -> Array:
    """An hour that repeats early on a Sunday in spring or autumn can only be a clock change.

    A missing hour may also be an outage, so it stays a gap.
    """
    shift = np.zeros(len(local))
    order = np.argsort(groups, kind="stable")
    times, steps = local[order], np.diff(local[order])
    if not (steps > 0).any():
        return shift
    usual = np.median(steps[steps > 0])
    jumps = (abs(abs(steps - usual) - HOUR) <= min(usual, HOUR) / 2) & (np.diff(groups[order]) == 0)
    for hour, back in sorted(
        {(t // HOUR * HOUR, s <= 0) for t, s in zip(times[1:][jumps], steps[jumps], strict=True)}
    ):
        when = pd.Timestamp(hour, unit="s")
        if when.day_of_week != 6 or when.hour > 4 or when.month not in (3, 4, 9, 10, 11):
            continue
        if back:
            twice = (hour <= local) & (local < hour + HOUR)
            shift -= HOUR * (_second_pass(local, groups, twice) | (local >= hour + HOUR))
            table.notes.append(f"took the repeated hour at {when} for the end of daylight saving")
        else:
            table.notes.append(f"an hour is missing before {when}; if clocks changed, set timezone")
    return shift
