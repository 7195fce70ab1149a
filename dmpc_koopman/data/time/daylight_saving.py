"""Local time to elapsed time, through the hours that daylight saving skips and repeats."""

import re
from datetime import tzinfo

import numpy as np
import pandas as pd
import pyarrow as pa

from dmpc_koopman._common import Array, Indices, Mask
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table
from dmpc_koopman.data.time.durations import DAY, HOUR
from dmpc_koopman.data.time.zones import fixed_zone, moment, named_zone

_NIGHT = 5 * HOUR  # clocks change before this time of day
_COUNTER = re.compile(r"(?i)column1|#|index|id|n[or]\.?|record|row|unnamed: 0")


def elapsed(
    days: Array, clock: Array, offsets: Array, groups: Indices, table: Table, options: ReadOptions
) -> Array:
    """Seconds from ``table.origin``, which this sets, for each row's local midnight and clock time.

    ``offsets`` from UTC are NaN where a stamp has none. ``groups`` tells the tags of a log apart.
    The result is NaN for a row without a time, and infinite for a time that the zone skips.
    """
    seconds = days + clock
    rows = np.flatnonzero(np.isfinite(seconds))
    if len(rows) == 0:
        return seconds
    if np.sign(np.diff(seconds[rows])).sum() < 0:
        rows = rows[::-1]
    given, shift = named_zone(options.timezone), offsets[rows]
    zone, stated = table.conventions.zone or given, np.isfinite(shift)
    unfolded = np.empty(0)
    if zone and not stated.all():
        shift = np.where(stated, shift, _LocalTimes(seconds, groups, rows, table).offsets(zone))
    elif stated.mean() > 0.5:
        zone = zone or fixed_zone(shift[np.nanargmin(seconds[rows] - shift)])
    else:
        shift = _LocalTimes(seconds, groups, rows, table).evident_offsets()
        unfolded = np.unique(shift[shift < 0])
    # Seconds since 1970 have too few digits left for fractions, so these are added last.
    whole = days[rows] - shift
    first = whole[np.isfinite(whole)].min() if np.isfinite(whole).any() else 0
    seconds[rows] = whole - first + clock[rows]
    table.put_back = tuple(sorted(float(seconds[rows][shift == x].min()) for x in unfolded))
    table.origin = moment(first, given or zone)
    return seconds


class _LocalTimes:
    """The rows of a table that have a time, in the order in which they were written."""

    def __init__(self, seconds: Array, groups: Indices, rows: Indices, table: Table) -> None:
        self.times, self.tags, self.rows, self.table = seconds[rows], groups[rows], rows, table

    def offsets(self, zone: tzinfo) -> Array:
        """Seconds ahead of UTC, and minus infinity in the hour that is skipped."""
        stamps = pd.DatetimeIndex(self.times.astype("datetime64[s]"))
        twice = stamps.tz_localize(zone, ambiguous="NaT", nonexistent="shift_forward").isna()
        summer = np.ones(len(stamps), dtype=bool)
        for day in np.unique(self.times[twice] // DAY):
            hour = twice & (self.times // DAY == day)
            summer &= ~self._second_pass(hour, self._originals(hour, certain=True))
        utc = stamps.tz_localize(zone, ambiguous=summer, nonexistent="NaT").tz_convert(None)
        self._note_skipped(self.rows[utc.isna()], zone)
        return np.nan_to_num(np.array((stamps - utc).total_seconds()), nan=-np.inf)

    def evident_offsets(self) -> Array:
        """Without a zone: unfold an hour that repeats on a night when clocks are put back.

        A missing hour may also be an outage, so it stays a gap.
        """
        shift = np.zeros(len(self.times))
        first, last = (pd.Timestamp(t, unit="s").floor("D") for t in np.sort(self.times)[[0, -1]])
        for sunday in pd.date_range(first, last, freq="W-SUN"):
            if sunday.month in (3, 4, 9, 10):
                self._note_missing_hour(sunday.timestamp())
            if _clocks_go_back(sunday):
                shift -= HOUR * self._after_change(sunday.timestamp())
        return shift

    def _around(self, time: float) -> Mask:
        near: Mask = abs(self.times - time) < 3 * DAY
        return near

    def _steps(self, rows: Mask) -> tuple[Array, Array, float]:
        """The time and the step that leads to it, within each tag, and the usual step."""
        order = np.flatnonzero(rows)[np.argsort(self.tags[rows], kind="stable")]
        same = np.diff(self.tags[order]) == 0
        ends, steps = self.times[order][1:][same], np.diff(self.times[order])[same]
        return ends, steps, float(np.median(steps[steps > 0])) if (steps > 0).any() else HOUR

    def _repeats(self, rows: Mask) -> Mask:
        """Which of these rows have the time and tag of an earlier one."""
        repeats = np.zeros_like(rows)
        repeats[rows] = pd.DataFrame({"t": self.times[rows], "tag": self.tags[rows]}).duplicated()
        return repeats

    def _originals(self, hour: Mask, *, certain: bool) -> Indices:
        """For each row, the earlier one that it duplicates, or else itself.

        Where only ``hour`` repeats, and all of it, equal rows are a coincidence if other rows
        differ, or if it is ``certain`` that the clocks were put back.
        """
        own = np.arange(len(self.times))
        near = self._around(self.times[hour][0])
        repeats = self._repeats(near)
        if not repeats.any():
            return own
        columns = {n: c for n, c in self.table.columns.items() if not _COUNTER.fullmatch(n)}
        frame = pa.table(columns).take(self.rows[near]).to_pandas()
        kinds = frame.groupby([self.times[near], *columns], dropna=False, sort=False).ngroup()
        originals = own.copy()
        originals[near] = pd.Series(own[near]).groupby(kinds.to_numpy()).transform("first")
        copies = originals != own
        whole = (repeats & hour).sum() > 0.45 * hour.sum() and not (copies & ~hour).any()
        return own if whole and (certain or (repeats & hour & ~copies).any()) else originals

    def _second_pass(self, hour: Mask, originals: Indices) -> Mask:
        """Of the rows in an hour that occurs twice, those after the clock was put back."""
        kept = self._around(self.times[hour][0]) & (originals == np.arange(len(hour)))
        usual = self._steps(kept)[2]
        by_time = (
            np.count_nonzero(np.diff(self.times[kept]) < -60)
            <= (np.diff(self.times[kept & hour]) < -60).any()
        )
        second = np.zeros_like(hour)
        for own in [kept] if by_time else (kept & (self.tags == x) for x in {*self.tags[hour]}):
            inside, others = self.times[own & hour], self.times[own & ~hour]
            if len(inside) == 0:
                continue
            repeats = self._repeats(own & hour)
            if repeats.any() and np.diff(inside).min() >= -60:  # the file was sorted by time
                second |= repeats
                continue
            # The clock went back where adding an hour brings a step closest to the usual one.
            before = max(others[others < inside[0]], default=np.nan)
            after = min(others[others > inside[0]], default=np.nan)
            excess = np.diff(np.r_[before, inside, after]) - usual
            loss = np.nan_to_num(abs(excess + HOUR) - abs(excess))
            if np.diff(inside).min(initial=0) < -60:
                change = int(np.diff(inside).argmin()) + 1
            else:
                change = len(inside) - int(np.where(loss < HOUR / 2, loss, HOUR)[::-1].argmin())
            second[np.flatnonzero(own & hour)[change:]] = True
        return second[originals]

    def _after_change(self, midnight: float) -> Mask:
        """The rows after the clock was put back in this night. None, if nothing shows that."""
        near, nothing = self._around(midnight), np.zeros(len(self.times), dtype=bool)
        ends, steps, usual = self._steps(near)
        night = (midnight <= ends) & (ends < midnight + _NIGHT)
        if usual > 1.2 * HOUR:  # no stamp need repeat, but one step is an hour short
            odd = (abs(steps - usual) > 60) & (steps != 0)
            short = (abs(steps + HOUR - usual) <= 60) & (midnight < ends)
            short &= ends - steps < midnight + _NIGHT
            if not short.any() or np.ptp(ends[short]) > usual or odd.sum() > short.sum():
                return nothing
            self._note_unfolded(ends[short].min(), "before")
            return self.times >= ends[short].min()
        back = night & (abs(steps + HOUR - usual) <= usual / 2)
        doubted = False
        for start in np.unique(ends[back | (night & (steps == 0))] // HOUR * HOUR):
            hour = (start <= self.times) & (self.times < start + HOUR)
            originals = self._originals(hour, certain=False)
            kept = near & (originals == np.arange(len(hour)))
            ends, steps, usual = self._steps(kept)
            repeats = self._repeats(kept)
            jumps = (ends // HOUR * HOUR == start) & (abs(steps + HOUR - usual) <= usual / 2)
            doubled = (repeats & hour).sum() >= 0.9 * len({*self.tags[hour]}) * HOUR / usual
            alone = (repeats & ~hour).sum() < max((repeats & hour).sum(), 1)
            if (jumps.any() or doubled) and alone:
                self._note_unfolded(start, "at")
                return self._second_pass(hour, originals) | (self.times >= start + HOUR)
            doubted = True
        if doubted:
            self.table.notes.append(
                f"took the times that repeat on {moment(midnight, None):%Y-%m-%d} for duplicates; "
                "if clocks changed that night, set timezone"
            )
        return nothing

    def _note_unfolded(self, time: float, where: str) -> None:
        self.table.notes.append(
            f"an hour repeats {where} {moment(time, None)}, which was taken for the end of "
            "daylight saving (option timezone)"
        )

    def _note_missing_hour(self, midnight: float) -> None:
        ends, steps, usual = self._steps(self._around(midnight))
        long = abs(steps - usual - HOUR) <= min(usual, HOUR) / 2
        long &= (midnight < ends) & (ends - steps < midnight + _NIGHT - HOUR)
        if long.any():
            when = moment(ends[long].min(), None)
            self.table.notes.append(
                f"an hour is missing before {when}; if clocks changed, set timezone"
            )

    def _note_skipped(self, rows: Indices, zone: tzinfo) -> None:
        """An empty row for the skipped hour is usual, but one with numbers is lost data."""
        numbers = np.zeros(len(self.table), dtype=bool)
        for cells in self.table.columns.values() if len(rows) else ():
            texts = map(str, cells.take(rows).to_pylist())
            numbers[rows] |= [bool(re.fullmatch(r"-?\d+([.,]\d+)?", text)) for text in texts]
        self.table.note_rows(numbers, f"dropped from the hour that clocks skip in {zone}")


def _clocks_go_back(sunday: pd.Timestamp) -> bool:
    """Europe's last Sunday of October, North America's first of November, Australia's of April."""
    if sunday.day > sunday.days_in_month - 7:
        return bool(sunday.month == 10 or (sunday.month == 9 and sunday.year < 1996))
    return bool(sunday.day <= 7 and sunday.month in (4, 11))
