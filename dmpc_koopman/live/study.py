"""A study on the wall clock, whose schedules are read again when their files change."""

import warnings
from datetime import datetime
from pathlib import Path
from zoneinfo import ZoneInfo

from dmpc_koopman.control.clock import DAY, between
from dmpc_koopman.control.schedule import Schedule
from dmpc_koopman.live.extras import needing
from dmpc_koopman.study.dates import end_of, schedules, with_schedules
from dmpc_koopman.study.file import Study, parsed
from dmpc_koopman.study.live_tables import Live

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
        self._files: list[Path] = []
        study = parsed(self._content, path, self._files)
        if (live := live or study.live) is None:
            raise ValueError(f"{path}: live: this table is missing; see docs/live.md")
        self.live = live
        self.home = self.live.home(path)
        self.origin = now.astimezone(_zone(self.live.timezone))
        self.study = self._placed(study)
        self._read = self._seen = self._versions()
        for key, schedule in schedules({**study.inputs, **study.disturbances, **study.outputs}):
            if not (schedule.start or schedule.period):
                warnings.warn(f"{key} has no date, so it begins anew at each start", stacklevel=2)

    def time(self, date: datetime) -> float:
        return round(between(self.origin, date), 6)

    def refresh(self) -> list[Path]:
        """Read the files that have changed, once they have stopped changing, and return them.

        Raises:
            ValueError: They cannot be used, so the old schedules stay.
        """
        before, self._seen = self._seen, self._versions()
        if self._seen != before or self._seen == self._read:
            return []
        changed = [path for path in self._seen if self._seen[path] != self._read[path]]
        self._read = self._seen
        with warnings.catch_warnings(action="ignore"):  # they were shown at the start
            self.study = self._placed(parsed(self._content, self.path, []))
        return changed

    def uncovered(self, now: float) -> list[str]:
        """A line for each dated schedule that does not cover the present."""
        lines = []
        for key, schedule in schedules(self.study.named):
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

        return with_schedules(study, place)

    def _versions(self) -> dict[Path, tuple[int, int] | None]:
        def version(path: Path) -> tuple[int, int] | None:
            try:
                status = path.stat()
            except OSError:
                return None
            return status.st_mtime_ns, status.st_size

        return {path: version(path) for path in self._files}


def _zone(name: str | None) -> ZoneInfo:
    with needing("live"):
        from tzlocal import get_localzone_name
    try:
        return ZoneInfo(name or get_localzone_name() or "UTC")
    except (LookupError, ValueError):
        raise ValueError("live.timezone: this machine's is unknown; name one") from None
