"""Alarms that stand, and the events that raise and clear them."""

import logging
from collections import deque
from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

_log = logging.getLogger("dmpc_koopman.live")


class Note(NamedTuple):
    date: datetime
    text: str


class Journal:
    """Tells the terminal, the page and the record.

    Attributes:
        alarms: Those that stand, by their causes.
        latest: The last few events, for the page.
    """

    def __init__(self, date: datetime) -> None:
        self.date = date
        self.alarms: dict[str, Note] = {}
        self.latest: deque[Note] = deque(maxlen=20)
        self._unrecorded: list[dict[str, Any]] = []

    def tell(self, event: str, text: str) -> None:
        _log.log(
            logging.WARNING if event in ("alarm", "trip") else logging.INFO, "%s: %s", event, text
        )
        self.latest.appendleft(Note(self.date, f"{event.capitalize()}: {text}"))
        self.note(event, text=text)

    def note(self, event: str, **details: Any) -> None:
        """For the record alone."""
        self._unrecorded.append({"time": self.date, "event": event, **details})

    def stand(self, group: str, alarms: Mapping[str, str]) -> None:
        """Make these the alarms of a group. Each is told when it comes and when it goes."""
        present = {f"{group} {key}": text for key, text in alarms.items() if text}
        for key in [k for k in self.alarms if k.startswith(f"{group} ") and k not in present]:
            self.tell("cleared", self.alarms.pop(key).text)
        for key, text in present.items():
            if key not in self.alarms:
                self.tell("alarm", text)
            self.alarms[key] = Note(self.alarms.get(key, self).date, text)

    def alarm(self, group: str, text: str) -> None:
        """For a group of one alarm, which an empty text clears."""
        self.stand(group, {"": text})

    def take(self) -> list[dict[str, Any]]:
        """The events since the last call."""
        events, self._unrecorded = self._unrecorded, []
        return events
