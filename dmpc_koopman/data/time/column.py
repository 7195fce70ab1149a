"""Finding the time column of a table, and reading it as seconds."""

import re
from collections.abc import Collection
from datetime import UTC

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array, Indices
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Cells, Table, is_text, some
from dmpc_koopman.data.table.numbers import Numbers
from dmpc_koopman.data.time.daylight_saving import elapsed
from dmpc_koopman.data.time.durations import DAY, HOUR
from dmpc_koopman.data.time.timestamps import stamp_kind, stamp_seconds
from dmpc_koopman.data.time.zones import moment, named_zone, stated_zone

_EXCEL_1970 = 25_569  # the serial of 1 January 1970
_SINCE_1970 = {"ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
_SECONDS = {
    "ns": 1e-9,
    "us": 1e-6,
    "ms": 1e-3,
    "s": 1,
    "min": 60,
    "h": HOUR,
    "d": DAY,
    "excel": DAY,
}
_UNITS = {
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?|sek|sekunden",
    "min": "mins?|minutes?|minuten",
    "h": "h|hrs?|hours?|stunden?",
    "d": "d|days?",
}
_TIME = (
    "(?:(?:elapsed|relative|rel|unix|excel|local|utc) ?)?"
    "(?:time ?(?:stamp|string)?|date ?(?:time)?)"
    "|elapsed|epoch|zeit|zeitstempel|uhrzeit|datum|temps|tiempo|tempo|tijd|[cč]as|tout|x value"
)


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W_]+", name.lower())


def _unit(word: str) -> str | None:
    return next((unit for unit, names in _UNITS.items() if re.fullmatch(names, word.lower())), None)


def is_time_name(name: str) -> bool:
    """Such as ``time``, ``Time_min``, ``hour`` or ``t``, but not ``T`` or ``Tout``."""
    words = _words(name)
    if words and _unit(words[-1]):
        if len(words) == 1:
            return len(words[0]) > 2
        words = [word for word in words[:-1] if word != "in"]
    if words in (["t"], ["tout"]):
        return name.startswith("t") and name == name.lower()
    return re.fullmatch(_TIME, " ".join(words)) is not None


def time_columns(table: Table, options: ReadOptions, signals: Collection[str]) -> list[str]:
    """The time column, or the date and time columns, or none. It is not one of the ``signals``."""
    if options.time is not None:
        given = [options.time] if isinstance(options.time, str) else options.time or []
        return [table.find(name) for name in given]
    if table.conventions.time:
        return table.conventions.time
    filled = {
        name: cells
        for name, cells in table.columns.items()
        if name not in signals and 2 * cells.null_count <= len(cells)
    }
    kinds = {name: stamp_kind(cells) for name, cells in filled.items() if is_text(cells)}
    both, dates, clocks = (
        [name for name in kinds if kinds[name] == kind] for kind in ("both", "date", "clock")
    )
    counters = [name for name in filled if is_time_name(name) and not kinds.get(name)]
    counters.sort(key=lambda name: not re.search("time|zeit", name.lower()))
    choices = [
        *([name] for name in both),
        *([day, clock] for day in dates + both for clock in clocks[:1]),
        *([name] for name in counters + clocks + dates),
    ]
    if len(choices) < 2:
        return choices[0] if choices else []
    # Stamps to the minute lose to a column that tells the rows apart.
    distinct = [pc.count_distinct(filled[choice[-1]][:1000]).as_py() for choice in choices]
    best = next(c for c, n in zip(choices, distinct, strict=True) if 2 * n >= max(distinct))
    if best[0] in counters:
        table.notes.append(f"took the time from {best[0]!r} (option time)")
    return best


def read_seconds(names: list[str], numbers: Numbers, groups: Indices) -> Array:
    """The time of each row, or NaN where it cannot be read."""
    table, options = numbers.table, numbers.options
    cells = table.columns[names[0]]
    table.conventions.zone = table.conventions.zone or stated_zone(table.labels.get(names[-1], ""))
    if len(names) == 2:
        seconds = _date_and_time(names, numbers, groups)
    elif is_text(cells) and stamp_kind(cells) and not options.time_unit:
        seconds = stamp_seconds(cells, table, options, groups)
    else:
        seconds = _counted(names[0], numbers.read(names[0], cells), groups, table, options)
        if np.isnan(seconds).all() and is_text(cells) and stamp_kind(cells):
            seconds = stamp_seconds(cells, table, options, groups)
    if 2 * np.isfinite(seconds).sum() < max(len(cells) - cells.null_count, 1):
        row = int(np.isnan(seconds).argmax())
        raise ValueError(
            f"column {names[-1]!r}, {table.place(row)}: '{table.columns[names[-1]][row]}' is not "
            "a time; set time to a column of numbers, or of stamps like 2024-01-31 13:00:00, "
            "or to false"
        )
    return seconds


def _date_and_time(names: list[str], numbers: Numbers, groups: Indices) -> Array:
    day, clock = (numbers.table.columns[name] for name in names)
    if not all(is_text(cells) and stamp_kind(cells) for cells in (day, clock)):
        serials = sum(numbers.read(name, numbers.table.columns[name]) for name in names)
        return _from_serials(np.round(DAY * serials, 3), groups, numbers.table, numbers.options)
    day = pc.replace_substring_regex(pc.fill_null_forward(day), r"[T ]00:00(:00)?$", "")
    stamps: Cells = pc.binary_join_element_wise(day, clock, pa.scalar(" "))
    return stamp_seconds(stamps, numbers.table, numbers.options, groups)


def _counted(
    name: str, values: Array, groups: Indices, table: Table, options: ReadOptions
) -> Array:
    known = values[np.isfinite(values)]
    if len(known) == 0:
        return values
    label = table.units.get(name, "")
    unit = options.time_unit or _unit(label) or _unit((_words(name) or [""])[-1])
    if unit is None and label.isalpha() and label.upper() not in ("UTC", "TS"):
        raise ValueError(f"column {name!r} has the unknown time unit {label!r}; set time_unit")
    unit = unit or _evident_unit(name, known, table)
    if unit != "excel":
        if 5e8 < (first := known[0] * _SECONDS[unit]) < 4e9 and _SECONDS[unit] <= 1:
            table.origin = moment(first, named_zone(options.timezone) or UTC)
        table.counted_from = float(first)
        return (values - known[0]) * _SECONDS[unit]
    # A serial is often saved with five decimals, which is 0.86 s.
    coarse = np.allclose(known, known.round(5), rtol=0, atol=1e-10)
    return _from_serials(np.round(values * DAY, 0 if coarse else 2), groups, table, options)


def _from_serials(seconds: Array, groups: Indices, table: Table, options: ReadOptions) -> Array:
    """Excel's dates are local time. Small serials are durations."""
    if not (seconds > 20_000 * DAY).any() or (seconds > 80_000 * DAY).any():
        return seconds
    days, clock = np.divmod(seconds, DAY)
    no_offsets = np.full(len(seconds), np.nan)
    return elapsed(DAY * (days - _EXCEL_1970), clock.round(3), no_offsets, groups, table, options)


def _evident_unit(name: str, values: Array, table: Table) -> str:
    """Seconds, unless the size of the numbers says otherwise."""
    size, steps = np.median(values), np.diff(np.unique(values))
    step = np.median(steps) if len(steps) else 1
    if values.min() > 20_000 and size < 80_000 and (step < 1 or "dat" in name.lower()):
        if "dat" not in name.lower() and abs(step - round(step, 3)) < 1e-9:
            raise ValueError(
                f"column {name!r}: {values[0]:g} may be seconds or an Excel date; "
                "set time_unit to 's' or 'excel'"
            )
        table.notes.append(f"took {name!r} for Excel dates (option time_unit)")
        return "excel"
    for unit, word in _SINCE_1970.items():
        if 5e8 < size * _SECONDS[unit] < 4e9:
            table.notes.append(f"took {name!r} for {word} since 1970 (option time_unit)")
            return unit
    if size >= 4e12:
        example = some(table.columns[name])[0]
        raise ValueError(f"column {name!r}: {example} is too large for seconds; set time_unit")
    return "s"
