"""A study on the wall clock, whose schedules are read again when their files change."""

import warnings
from bisect import bisect_right
from collections import defaultdict
from datetime import datetime
from math import inf
from pathlib import Path
from zoneinfo import ZoneInfo

from dmpc_koopman.live.extras import needing
from dmpc_koopman.live.watched_files import WatchedFiles
from dmpc_koopman.problem.clock import DAY, between
from dmpc_koopman.problem.schedule import Schedule, end_of, schedules, with_schedules
from dmpc_koopman.problem.terms.period_term import PeriodTerm
from dmpc_koopman.study.file.live_schema import Live
from dmpc_koopman.study.file.loading import Study, parsed

_A_MONDAY = datetime(2024, 1, 1)  # from which periods count, so that a restart keeps their phase


class LiveStudy:
    """The study as it was at the start. Editing its own file changes nothing until a restart.

    Attributes:
        origin: The date of the schedules' time 0.
        study: With its schedules lined up there.
    """

    def __init__(self, path: Path, now: datetime, live: Live | None = None) -> None:
        """``live`` replaces the study's own table."""
        self.path, self._content = path, path.read_bytes()
        files: list[Path] = []
        study = parsed(self._content, path, files)
        if (live := live or study.live) is None:
            raise ValueError(f"{path}: live: this table is missing; see docs/live.md")
        self.live = live
        self.home = self.live.home(path)
        self.origin = now.astimezone(_zone(self.live.timezone))
        self.study = self._placed(study)
        self._files, self._ends = WatchedFiles(files), _ends(self.study)
        for key, schedule in schedules(study.tables):
            if not (schedule.start or schedule.period):
                warnings.warn(f"{key} has no date, so it begins anew at each start", stacklevel=2)
        for term in (term for term in study.terms if isinstance(term, PeriodTerm)):
            if not term.periods.is_on_the_calendar:
                key = f"{term.signal}.{term.table}"
                warnings.warn(f"{key} has no start, so it counts from the first run", stacklevel=2)

    def time(self, date: datetime) -> float:
        return round(between(self.origin, date), 6)

    def refresh(self) -> list[Path]:
        """Read the files that have changed, once they have stopped changing, and return them.

        Raises:
            ValueError: They cannot be used, or they end earlier than before.
        """
        if not (changed := self._files.settled_changes()):
            return []
        try:
            with warnings.catch_warnings(action="ignore"):  # they were shown at the start
                study = self._placed(parsed(self._content, self.path, []))
            if self._files.changed_again():
                return []
            ends = zip(_ends(study), self._ends, strict=True)
            shorter = [key for (key, end), (_, end_before) in ends if end < end_before]
            self._files.accept(suspects=changed if shorter else ())
        except ValueError as error:
            raise ValueError(f"the old schedules stay: {error}") from None
        self.study, self._ends = _continued(study, self.study), _ends(study)
        if shorter:
            raise ValueError(f"{shorter[0]} now ends earlier, so its old values stay after that")
        return changed

    def uncovered(self, now: float) -> list[str]:
        """A line for each dated schedule that does not cover the present."""
        lines = []
        for key, schedule in schedules(self.study.tables):
            if schedule.start and not schedule.period:
                if now >= end_of(schedule):
                    lines.append(f"{key} has run out, and its last value stays")
                elif now < schedule.times[0] - 1e-3:
                    lines.append(f"{key} has not begun, and its first value counts")
        return lines

    def _placed(self, study: Study) -> Study:
        def place(schedule: Schedule, _: str) -> Schedule:
            if schedule.period and schedule.period != DAY and not schedule.start:
                schedule = schedule.model_copy(update={"start": _A_MONDAY})
            return schedule.starting(self.origin)

        return with_schedules(study, place).dated(self.origin)


def _ends(study: Study) -> list[tuple[str, float]]:
    return [(key, inf if s.period else s.times[-1]) for key, s in schedules(study)]


def _continued(study: Study, before: Study) -> Study:
    """Each schedule goes on with its old values, where those reach further."""
    olds = defaultdict[str, list[Schedule]](list)  # the tiers of a soft limit share a key
    for key, schedule in schedules(before):
        olds[key].append(schedule)

    def continued(new: Schedule, key: str) -> Schedule:
        old = olds[key].pop(0)
        first = len(old.times) if new.period else bisect_right(old.times, new.times[-1])
        rows = {"times": new.times + old.times[first:], "values": new.values + old.values[first:]}
        return Schedule(**new.model_dump() | rows)

    return with_schedules(study, continued)


def _zone(name: str | None) -> ZoneInfo:
    with needing("live"):
        from tzlocal import get_localzone_name
    try:
        return ZoneInfo(name or get_localzone_name() or "UTC")
    except (LookupError, ValueError):
        raise ValueError("live.timezone: this machine's is unknown; name one") from None
