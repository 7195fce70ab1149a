"""Putting the signals of several files on one clock."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC

import numpy as np

from dmpc_koopman.data.signals.recording import Recording, Sheet
from dmpc_koopman.data.table.columns import Conventions
from dmpc_koopman.data.time.durations import DAY

_ROWS, _OF_DAY = "no times", "times without a date"


def on_one_clock(files: Sequence[tuple[str, Sheet]]) -> Recording:
    """One recording on the clock of the first file. Each file comes with its name."""
    first, parts = files[0][1], [sheet.recording for _, sheet in files]
    _require_comparable(files)
    shifts = [_zero(sheet) - _zero(first) for _, sheet in files]
    alive = [part.alive + shift for part, shift in zip(parts, shifts, strict=True)]
    begins, ends = np.array([[times[0], times[-1]] for times in alive]).T
    late, early = files[begins.argmax()][0], files[ends.argmin()][0]
    if _kind(first) == _ROWS and np.ptp(ends) > 0:
        raise ValueError(
            f"{early} has no times, and ends before {files[ends.argmax()][0]}; "
            "give the files of one run"
        )
    if _kind(first) == _OF_DAY and np.ptp(begins) > DAY / 2:
        raise ValueError(f"{late} may begin on another day than the others; export it with dates")
    # A file that is written on change says nothing by ending early.
    ends[[part.conventions.on_change or len(part.alive) == 1 for part in parts]] = np.inf
    if begins.max() > ends.min():
        raise ValueError(
            f"{files[ends.argmin()][0]} ends before {late} begins; "
            "give the files of one run, or check day_first"
        )
    steps = {part.conventions.step for part in parts}
    return replace(
        first.recording,
        signals={
            name: replace(signal, times=signal.times + shift, sparse=_kind(first) != _ROWS)
            for part, shift in zip(parts, shifts, strict=True)
            for name, signal in part.signals.items()
        },
        alive=np.unique(np.concatenate(alive)),
        corrupt=np.empty(0),
        ignored=[name for part in parts for name in part.ignored],
        notes=[f"{title}: {note}" for title, sheet in files for note in sheet.recording.notes],
        conventions=Conventions(
            step=steps.pop() if len(steps) == 1 else None,
            on_change=all(part.conventions.on_change for part in parts),
        ),
    )


def _require_comparable(files: Sequence[tuple[str, Sheet]]) -> None:
    name, first = files[0]
    for other, sheet in files[1:]:
        dated = first.recording.origin and sheet.recording.origin
        if _kind(sheet) != _kind(first):
            remedy = "set timezone" if dated else "export them with the same kind of time"
            raise ValueError(f"{name} has {_kind(first)}, but {other} has {_kind(sheet)}; {remedy}")
        if len(sheet.recording.put_back) != len(first.recording.put_back):
            raise ValueError(
                f"only one of {name} and {other} shows that the clocks went back; set timezone"
            )


def _kind(sheet: Sheet) -> str:
    if origin := sheet.recording.origin:
        return "dates with a time zone" if origin.tzinfo else "dates without a time zone"
    if not sheet.recording.time_columns:
        return _ROWS
    return _OF_DAY if sheet.table.counted_from is None else "elapsed times"


def _zero(sheet: Sheet) -> float:
    """The file's time zero, in seconds from a moment that all files of its kind share."""
    if origin := sheet.recording.origin:
        return origin.replace(tzinfo=origin.tzinfo or UTC).timestamp()
    return sheet.table.counted_from or 0.0
