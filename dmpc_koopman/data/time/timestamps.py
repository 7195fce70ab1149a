"""Timestamps to seconds: how they are written, and the order of day and month."""

import re
from datetime import date

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array, Indices
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Cells, Table, flags, some
from dmpc_koopman.data.time.daylight_saving import elapsed
from dmpc_koopman.data.time.durations import DAY, HOUR
from dmpc_koopman.data.time.zones import offset

_STAMP = (
    r"(?i)^(?P<date>.*?)(?:(?:^|[T ,_\x{a0}]+)(?P<h>\d+):(?P<m>[0-5]?\d)"
    r"(?::(?P<s>[0-6]?\d(?:[.,]\d+)?))?[ \x{a0}\x{202f}]*(?P<half>[AP]\.?M\.?)? ?"
    r"(?P<zone>[A-Z]{1,4}|(?:UTC|GMT)?[+-]\d\d(?::?\d\d)?)?)?$"
)
_PERIOD = r"^(.*\d:\d\d(?::\d\d)?)(?: \((\w+)\))? [-–] \d.*$"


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


def _starts(cells: Cells) -> Cells:
    """A period such as "13.01.2025 00:00 - 13.01.2025 01:00" counts from its start."""
    if not any(re.match(_PERIOD, cell) for cell in some(cells, 20)):
        return cells
    return pc.utf8_rtrim_whitespace(pc.replace_substring_regex(cells, _PERIOD, r"\1 \2"))


def stamp_kind(cells: Cells) -> str | None:
    """Whether most cells hold a "date", a "clock" time or "both"."""
    kinds = []
    sample = some(cells, 20)
    for parts in pc.extract_regex(_starts(pa.array(sample, pa.string())), _STAMP).to_pylist():
        if parts and not parts["date"]:
            kinds.append("clock")
        elif parts and any(np.isfinite(day_number(parts["date"], x)) for x in (True, False)):
            kinds.append("both" if parts["h"] else "date")
    if 2 * len(kinds) <= len(sample):
        return None
    return "both" if "both" in kinds else max(kinds, key=kinds.count)


def stamp_seconds(cells: Cells, table: Table, options: ReadOptions, groups: Indices) -> Array:
    """Seconds from the earliest day. ``groups`` tells the tags of a long-form log apart."""
    parts = pc.extract_regex(_starts(cells), _STAMP)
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
    offsets = np.array([offset(zone) for zone in zones.dictionary.to_pylist()])[zones.indices]

    def reading(day_first: bool) -> Array:
        days = np.array([day_number(text, day_first) for text in texts])[dates.indices]
        return DAY * days + np.where(clock <= DAY, clock, np.nan)

    day_first = table.conventions.day_first if options.day_first is None else options.day_first
    if day_first is None and _year_is_first(texts):
        table.notes.append("read the year first, by the spacing of the dates (option day_first)")
        texts = [f"20{text}" for text in texts]
    if day_first is None:
        local = _choose_order(reading(True), reading(False), cells, table)
    else:
        local = reading(day_first)
        if np.isnan(local).sum() > np.isnan(reading(not day_first)).sum():
            if options.day_first is None:  # the vendor's file was saved again in another order
                table.conventions.day_first = not day_first
                return stamp_seconds(cells, table, options, groups)
            row = int(np.isnan(local).argmax())
            raise ValueError(f"{table.place(row)}: {cells[row]} contradicts day_first; remove it")
    return elapsed(np.round(local - clock), clock, offsets, groups, table, options)


def _year_is_first(dates: list[str]) -> bool:
    """Whether dates such as 24/06/14 follow each other day by day only with the year first."""
    short = [text for text in dates if re.fullmatch(r"\d\d([-/])\d\d\1\d\d", text)]
    if len(short) < 2:
        return False
    days = np.sort([day_number(f"20{text}", False) for text in short])
    return bool(np.isfinite(days).all() and np.median(np.diff(days)) == 1)


def _clock(parts: Cells) -> Array:
    def number(name: str) -> Array:
        text = pc.replace_substring(pc.struct_field(parts, name), ",", ".")
        return np.asarray(pc.if_else(pc.equal(text, ""), "0", text).cast(pa.float64())).copy()

    half, hours = pc.struct_field(parts, "half"), number("h")
    for letter, start in (("a", 0), ("p", 12)):
        rows = flags(pc.starts_with(half, letter, ignore_case=True))
        hours[rows] = hours[rows] % 12 + start
    return HOUR * hours + 60 * number("m") + number("s")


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
    if not difference.any():
        return day_first
    if np.ptp(difference) < 1:  # a single day: only the date of the start depends on the order
        example = cells[int(np.isfinite(day_first).argmax())].as_py()
        order = "month" if re.search(r"(?i)/.*[AP]\.?M\b", example) else "day"
        if not re.match(r"\d+\.", example):
            table.notes.append(f"read the {order} first in {example!r} (option day_first)")
        return readings[order]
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
