"""The record: a row for every cycle and a line for every event, in bounded disk space.

It is kept in segments, whose files share a name. Each can be replayed on its own::

    .csv         a log, in which a row's inputs are those that acted after its outputs were read
    .partial     the same, until it holds two values of every signal
    .jsonl       the events
    .model.npz   the model
    .state.npz   the controller's state before the first row, if it had one
"""

import csv
import json
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from math import isnan
from pathlib import Path
from typing import Any, NamedTuple

from pydantic_core import to_jsonable_python

from dmpc_koopman._csv import csv_line, unguarded
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.signals.measurements import Sample
from dmpc_koopman.problem.clock import zone_name
from dmpc_koopman.problem.specification import Problem

VERSION = 2  # version 1 had Infinity as a bare word, and names without a guard against formulas
OUTCOMES = ("optimal", "relaxed", "unconverged", "fallback")  # the column holds their positions

_SEGMENTS = 10  # that fill the limit
_RETRY = 20  # cycles after a failure


class Row(NamedTuple):
    sample: Sample
    planned: Mapping[str, float]
    sent: Mapping[str, float]
    engaged: bool = False
    outcome: str = ""


class Record:
    """No method raises ``OSError``. After one, a new segment is tried from time to time.

    Attributes:
        fault: Why nothing is being recorded.
    """

    def __init__(self, folder: Path, study: Problem, origin: datetime, megabytes: float) -> None:
        self._folder, self._study, self._origin = folder, study, origin
        self._limit = 1e6 * megabytes
        self._segment: Path | None = None
        self._waiting: tuple[Path, Row] | None = None  # for its inputs' read-backs
        self._backlog: deque[dict[str, Any]] = deque(maxlen=1000)
        self._size = self._pause = 0
        self._counts: dict[Path, list[int]] = {}  # of each signal's values in the latest segment
        self.fault = ""

    def add(self, row: Row, events: Iterable[dict[str, Any]]) -> None:
        waiting, self._waiting = self._waiting, (self._segment, row) if self._segment else None
        self._backlog.extend(events)
        try:
            if waiting:
                self._write_row(*waiting, after=row.sample.read)
            self._write_events()
        except OSError as error:
            self._fail(error)

    def renew(self, controller: Controller, date: datetime, now: bool = False) -> None:
        """Between cycles: begin a segment if one is due, or ``now``."""
        self._pause -= 1
        full = self._size > self._limit / _SEGMENTS
        if not (now or full or (self._segment is None and self._pause <= 0)):
            return
        earlier = segments(self._folder)
        number = int(earlier[-1].name.partition("_")[0]) + 1 if earlier else 1
        segment = self._folder / f"{number:06}_{date:%Y-%m-%dT%H%M%SZ}"
        try:
            replace(controller.model, alternatives=()).save(part(segment, "model.npz"))
            if controller.mpc.plan is not None:
                controller.save_state(part(segment, "state.npz"))
            start = {"time": date, "event": "segment", "version": VERSION, "origin": self._origin}
            start["zone"] = zone_name(self._origin)
            start["accounts"] = controller.mpc.accounts.get_state()
            self._size = 0
            self._append(part(segment, "jsonl"), _lines([start]))
            self._make_room(earlier)
            self._segment, self.fault = segment, ""
        except OSError as error:
            with suppress(OSError):
                _delete(segment)
            self._fail(error)

    def close(self, events: Iterable[dict[str, Any]]) -> None:
        self._backlog.extend(events)
        with suppress(OSError):
            if self._waiting:
                self._write_row(*self._waiting, after={})
            self._write_events()
        self._waiting = None

    def _write_row(self, segment: Path, row: Row, after: Mapping[str, float]) -> None:
        study, sample = self._study, row.sample
        cells: dict[str, Any] = {"time": sample.date.isoformat(timespec="microseconds")}
        for name, spec in study.named.items():
            title = f"{name} [{spec.unit}]" if spec.unit and "[" not in name else name
            cells[title] = (after if name in study.inputs else sample.read).get(name)
        for word, values in (
            ("before", sample.before),
            ("planned", row.planned),
            ("sent", row.sent),
        ):
            cells |= {f"{word}: {name}": values.get(name) for name in study.inputs}
        cells["controller: engaged"] = int(row.engaged)
        cells["controller: outcome"] = OUTCOMES.index(row.outcome) if row.outcome else None
        text = ("" if segment in self._counts else csv_line(cells)) + csv_line(cells.values())
        counts = self._counts.get(segment, [0] * len(study.named))
        self._append(part(segment, "csv" if min(counts) > 1 else "partial"), text)
        read = list(cells.values())[1:]
        self._counts = {segment: [n + (v is not None) for n, v in zip(counts, read, strict=False)]}
        if min(counts) <= 1 < min(self._counts[segment]):  # it has become a log
            part(segment, "partial").rename(part(segment, "csv"))

    def _write_events(self) -> None:
        if self._segment and self._backlog:
            self._append(part(self._segment, "jsonl"), _lines(self._backlog))
            self._backlog.clear()

    def _append(self, path: Path, text: str) -> None:
        """All of it or nothing, so that a full disk leaves no half of a row."""
        data = text.encode()
        with path.open("ab", buffering=0) as file:
            end = file.tell()
            if file.write(data) < len(data):
                file.truncate(end)
                raise OSError("the disk is full")
        self._size += len(data)

    def _make_room(self, earlier: list[Path]) -> None:
        """For a whole segment, and for the first files of the one after it."""
        sizes = {path: path.stat().st_size for path in self._folder.iterdir()}
        excess = sum(sizes.values()) + 2 * self._limit / _SEGMENTS - self._limit
        for segment in earlier:
            if excess > 0 and segment != self._segment:
                excess -= sum(sizes[path] for path in _delete(segment))

    def _fail(self, error: OSError) -> None:
        self.fault = f"nothing is recorded: {error.strerror or error}"
        self._segment, self._waiting, self._pause, self._size = None, None, _RETRY, 0


def part(segment: Path, ending: str) -> Path:
    return segment.with_name(f"{segment.name}.{ending}")


def segment_of(path: Path) -> Path:
    segment = path.with_name(path.name.partition(".")[0])
    if not part(segment, "jsonl").exists():
        raise ValueError(f"{path} is no part of a record, or the files beside it are missing")
    return segment


def segments(folder: Path) -> list[Path]:
    """From the oldest to the newest, without their endings."""
    names = {path.name.partition(".")[0] for path in folder.glob("[0-9]" * 6 + "_*Z.*")}
    return [folder / name for name in sorted(names)]


def events(segment: Path) -> list[dict[str, Any]]:
    lines = part(segment, "jsonl").read_text(encoding="utf-8").split("\n")[:-1]
    found = [json.loads(line) for line in lines]
    if found and found[0]["version"] > VERSION:
        raise ValueError(f"{segment} is from a later release; upgrade dmpc_koopman")
    return [e | {"changes": _with_numbers(e["changes"])} if "changes" in e else e for e in found]


def rows(segment: Path, study: Problem, last: int | None = None) -> Iterator[Row]:
    """As they were added, except that an input's reading is what was taken to have acted."""
    path = next(filter(Path.exists, (part(segment, "csv"), part(segment, "partial"))), None)
    if path is None:
        return
    with path.open(encoding="utf-8", newline="") as file:
        header = list(map(unguarded, next(csv.reader([file.readline()]), [])))
        lines = (line for line in file if line.endswith("\n"))
        names, inputs = list(study.named), list(study.inputs)
        if [
            title.removeprefix("before: ") for title in header[1 + len(names) :][: len(inputs)]
        ] != inputs or not all(map(str.startswith, header[1:], names)):
            raise ValueError(f"{path} has other signals than the study")
        for date, *cells in csv.reader(deque(lines, maxlen=last) if last else lines):
            numbers = iter([float(cell or "nan") for cell in cells])
            read, before, planned, sent = (_known(keys, numbers) for keys in (names, *[inputs] * 3))
            measured = {name: value for name, value in read.items() if name not in inputs}
            yield Row(
                Sample(datetime.fromisoformat(date), measured | before, before), planned, sent
            )


def _known(names: Sequence[str], numbers: Iterator[float]) -> dict[str, float]:
    return {name: value for name, value in zip(names, numbers, strict=False) if not isnan(value)}


def _lines(events: Iterable[dict[str, Any]]) -> str:
    """In strict JSON, which has no number for an absent limit: that is the text "Infinity"."""
    texts = (json.dumps(event, default=to_jsonable_python) for event in events)
    return "".join(json.dumps(json.loads(text, parse_constant=str)) + "\n" for text in texts)


def _with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_with_numbers, value))
    return float(value) if value in ("Infinity", "-Infinity", "NaN") else value


def _delete(segment: Path) -> list[Path]:
    paths = list(segment.parent.glob(f"{segment.name}.*"))
    for path in paths:
        path.unlink()
    return paths
