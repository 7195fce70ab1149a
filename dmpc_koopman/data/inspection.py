"""What a log holds, and whether a model can be identified from it."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.data.formats.source import Source
from dmpc_koopman.data.log import later
from dmpc_koopman.data.options import read_options
from dmpc_koopman.data.read import as_names, naming
from dmpc_koopman.data.signals.grid import on_grid
from dmpc_koopman.data.signals.joining import record
from dmpc_koopman.data.signals.leaving_out import leave_out
from dmpc_koopman.data.signals.signal import Signal

_INPUT = re.compile(
    r"^(u|mv)(\b|[\d_]|Est|Val)|^[hq]\d+$|input|heater|valve|pump|command|pwm|drehzahl|\.op$", re.I
)
_OUTPUT = re.compile(r"^(y|cv|pv)(\b|[\d_]|Est|Val)|^t\d+$|output|temp|level|\.pv$", re.I)
_NEITHER = re.compile(r"set.?point|^sp\d*$|\.sp$|mode$|status|version", re.I)
_FEW_MOVES = 5
_COLLINEAR = 0.95  # the share of an input's variance that the others explain
_MULTIPLES = np.outer(10 ** np.arange(6), [1, 2, 5]).ravel()


@dataclass(frozen=True, eq=False)
class Column:
    """A numeric column on the grid; ``missing`` counts its NaN."""

    name: str
    unit: str
    values: Array
    min: float
    max: float
    missing: int


@dataclass(frozen=True, eq=False)
class Inspection:
    """Times are in seconds. They are None if the log has no time column and no sample time."""

    name: str
    columns: list[Column]
    ignored: list[str]  # columns without a number
    time_columns: list[str]
    rows: int
    step: float | None
    duration: float | None
    start: datetime | None  # of the first sample, if the file has dates
    end: datetime | None
    put_back: tuple[float, ...]  # when a clock without a time zone was put back by an hour
    gaps: list[tuple[float, float]]  # start and end
    inputs: list[str]
    disturbances: list[str]
    outputs: list[str]
    guessed: bool  # inputs or outputs are a guess from names and shapes, to be checked
    suggested_multiple: int  # of the step
    suggested_sample_time: float | None
    warnings: list[str]  # about the signals
    notes: list[str]  # what reading dropped, guessed or set missing

    def role(self, name: str) -> str:
        """ "input", "disturbance", "output" or "", with a question mark if it is a guess."""
        role = _role_of(self.inputs, self.disturbances, self.outputs).get(name, "")
        return role + "?" * (self.guessed and role in ("input", "output"))


def inspect_log(
    source: Source,
    inputs: Sequence[str] = (),
    outputs: Sequence[str] = (),
    *,
    disturbances: Sequence[str] = (),
    **options: Any,
) -> Inspection:
    """Describe every numeric column. Inputs and outputs that are not given are guessed."""
    settings = read_options(options)
    inputs, outputs, disturbances = map(as_names, (inputs, outputs, disturbances))
    guessed = not (inputs and outputs)
    with naming(source) as name:
        named = [*inputs, *disturbances, *outputs]
        recording = record(
            source, settings, named + settings.further_columns(named), everything=True
        )
        if not recording.signals:
            raise ValueError("no column holds numbers; check separator and decimal")
        inputs, outputs, disturbances = map(recording.whole, (inputs, outputs, disturbances))
        others = {key: x for key, x in recording.signals.items() if key not in disturbances}
        inputs, outputs = _roles(others, inputs, outputs)
        units = {key: signal.unit for key, signal in recording.signals.items()}
        stepped = [key for key, signal in recording.signals.items() if _stepped(signal.values)]
        grid = on_grid(recording, {*inputs, *disturbances, *stepped} - {*outputs}, settings)
        leave_out(grid, settings.leave_out, recording.notes)
    values, step = grid.values, grid.step if recording.timed else None
    rows = len(next(iter(values.values())))
    multiple = _multiple([values[key] for key in outputs], [values[key] for key in inputs], rows)
    return Inspection(
        name=name,
        columns=[_column(key, units[key], column) for key, column in values.items()],
        ignored=recording.ignored,
        time_columns=recording.time_columns,
        rows=rows,
        step=step,
        duration=step and step * (rows - 1),
        start=grid.start,
        end=later(grid.start, grid.step * (rows - 1), grid.put_back),
        put_back=grid.put_back,
        gaps=grid.gaps,
        inputs=inputs,
        disturbances=disturbances,
        outputs=outputs,
        guessed=guessed,
        suggested_multiple=multiple,
        suggested_sample_time=step and float(f"{step * multiple:.12g}"),
        warnings=[
            *_weak(values, _role_of(inputs, disturbances, outputs), guessed),
            *_collinear(values, inputs + disturbances),
        ],
        notes=recording.notes,
    )


def _known(values: Array) -> Array:
    return values[np.isfinite(values)]


def _column(name: str, unit: str, values: Array) -> Column:
    known = _known(values)
    low, high = (known.min(), known.max()) if len(known) else (np.nan, np.nan)
    return Column(name, unit, values, float(low), float(high), len(values) - len(known))


def _moves(values: Array) -> Array:
    changes = np.diff(_known(values))
    return changes[changes != 0]


def _stepped(values: Array) -> bool:
    """Mostly constant, with jumps too large to be a sensor's resolution."""
    moves = abs(_moves(values))
    if not 0 < len(moves) < 0.3 * len(values):
        return False
    return bool(np.median(moves) > 0.1 * np.ptp(_known(values)))


def _counter(values: Array) -> bool:
    moves = _moves(values)
    return len(moves) > 0.3 * len(values) and bool(np.isclose(moves, np.median(moves)).mean() > 0.9)


def _roles(
    signals: dict[str, Signal], inputs: list[str], outputs: list[str]
) -> tuple[list[str], list[str]]:
    """Guess from the names, then from the shapes. Constants and counters are neither."""
    free = [
        name
        for name, signal in signals.items()
        if name not in inputs + outputs
        and not _NEITHER.search(name)
        and len(_moves(signal.values))
        and not _counter(signal.values)
    ]
    if not inputs:
        inputs = [
            name
            for name in free
            if not _OUTPUT.search(name) and (_INPUT.search(name) or _stepped(signals[name].values))
        ]
        if not inputs and len(free) > (not outputs):
            inputs = free[:1]  # logs tend to list causes before effects
    rest = [name for name in free if name not in inputs]
    return inputs, outputs or [name for name in rest if _OUTPUT.search(name)] or rest


def _role_of(inputs: list[str], disturbances: list[str], outputs: list[str]) -> dict[str, str]:
    roles = {"input": inputs, "disturbance": disturbances, "output": outputs}
    return {name: role for role, names in roles.items() for name in names}


def _weak(values: dict[str, Array], roles: dict[str, str], guessed: bool) -> Iterator[str]:
    others = (name for name in values if name not in roles)
    if guessed and (constant := [name for name in others if len(_moves(values[name])) == 0]):
        yield f"constant, so of no use as input or output: {', '.join(constant)}"
    for name, role in roles.items():
        known = _known(values[name])
        moves = abs(_moves(known))
        if len(known) < 0.8 * len(values[name]):
            yield f"{role} {name} is missing in {1 - len(known) / len(values[name]):.0%} of the log"
        if len(moves) == 0:
            yield f"{role} {name} is constant, so nothing can be learnt of it; leave it out"
        elif role == "input" and (swings := _swings(known)) < _FEW_MOVES:
            yield (
                f"input {name} is poorly excited: it makes {swings} of the {_FEW_MOVES} or more "
                "sizeable moves that a model needs; run a step test"
            )


def _swings(values: Array) -> int:
    """Moves of over a tenth of the range. A slow drift counts once for each direction."""
    least, count = 0.1 * np.ptp(values), 0
    anchor, previous, rising = values[0], values[0], None
    for value in values[np.r_[True, np.diff(values) != 0]]:
        if abs(value - anchor) > least:
            count += bool(abs(value - previous) > least or rising != (value > anchor))
            anchor, rising = value, value > anchor
            if count == _FEW_MOVES:
                break
        previous = value
    return count


def _collinear(values: dict[str, Array], inputs: list[str]) -> Iterator[str]:
    """R² of each input on the others, from the inverse of the correlation matrix."""
    if len(inputs) < 2:
        return
    u = np.column_stack([values[name] for name in inputs])
    u = u[np.isfinite(u).all(axis=1)]
    if len(u) <= len(inputs) or (moving := np.ptp(u, axis=0) > 0).sum() < 2:
        return
    correlation = np.corrcoef(u[:, moving].T) + 1e-9 * np.eye(moving.sum())
    explained = 1 - 1 / np.diag(np.linalg.inv(correlation))
    if len(tied := np.array(inputs)[moving][explained > _COLLINEAR]):
        yield (
            f"collinear inputs: {', '.join(tied)} can be told from the other inputs "
            f"(R² {explained.max():.3f}), so their effects mix; move them independently"
        )


def _multiple(outputs: list[Array], inputs: list[Array], rows: int) -> int:
    """About a tenth of the fastest output's response time, as 1, 2, 5, 10, ... steps.

    At least 300 samples remain, and two in each usual interval between an input's steps.
    """
    limits = [rows / 300, min((_response(y) for y in outputs if len(_moves(y))), default=0) / 10]
    limits += [rows / len(_moves(u)) / 2 for u in inputs if _stepped(u)]
    return int(max(_MULTIPLES[min(limits) >= _MULTIPLES], default=1))


def _response(values: Array) -> int:
    """Steps until the autocorrelation has fallen to 1/e of its value at one step.

    That is the time constant of a first-order lag under a rich input. Lag zero holds the noise.
    """
    centred = np.nan_to_num(values - np.nanmean(values))
    power = abs(np.fft.rfft(centred, 2 * len(values))) ** 2
    correlation = np.fft.irfft(power)[1 : len(values)]
    return int(np.argmax(correlation <= correlation[0] / np.e))
