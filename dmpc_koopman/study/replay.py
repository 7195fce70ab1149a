"""Putting a study at its date, and replaying a logged period."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime, time
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import StepStatus
from dmpc_koopman.control.schedule import Schedule, between
from dmpc_koopman.data.log import Log
from dmpc_koopman.data.read import read_log
from dmpc_koopman.simulation.loop import Trajectory
from dmpc_koopman.simulation.plant import Plant, Simulation
from dmpc_koopman.simulation.scenario import LOGGED, Scenario
from dmpc_koopman.study.file import Study

_MOST_MISSING = 0.2  # of a signal's samples in the period
_MOST_DRIFT = 100  # ranges of an output


class Replay(NamedTuple):
    """A logged period, with one row more than its steps and no gaps."""

    log: Log
    trajectory: Trajectory

    def fitted(self, plant: Plant) -> Plant:
        """With the unmeasured disturbances that make the logged inputs give the logged outputs."""
        log = self.log
        simulation = Simulation(plant, log.inputs, log.outputs, log.sample_time, log.y[0])
        own = [simulation.y]
        for u in log.u[:-1]:
            simulation.advance(u)
            own.append(simulation.y)
        size = np.ptp(log.y, axis=0) + 0.01 * np.abs(log.y).max(axis=0)
        if (np.abs(residuals := log.y - own) > _MOST_DRIFT * size).any():
            raise ValueError(
                "scenario.replay: the plant runs away under the logged inputs, as an unstable one "
                "does; replay a shorter period, or describe a scenario instead"
            )
        return replace(plant, background=residuals, noise=0 * plant.noise)


def placed(study: Study) -> tuple[Study, Replay | None]:
    """The study with its schedules lined up, and with the replayed period as its scenario."""
    scenario = study.scenario
    if scenario is None:
        return study, None
    if scenario.replay is None:
        dated = isinstance(scenario.start, datetime)
        return (_lined_up(study, scenario.start) if dated else study), None

    reading = study.data.reading if study.data else {}
    log = read_log(scenario.replay, study.model_inputs, list(study.outputs), **reading)
    log = log.resample(study.control.sample_time)
    first, moved = _first_row(log, scenario), len(study.inputs)
    period = _without_gaps(log[first : first + scenario.steps + 1])
    before = log.u[max(first - 1, 0), :moved]
    before = np.where(np.isnan(before), period.u[0, :moved], before)
    times = log.sample_time * (np.arange(first + len(period)) - first)
    disturbances = {}
    for name, values in zip(
        study.disturbances, np.vstack([log.u[:first], period.u]).T[moved:], strict=True
    ):
        known = np.isfinite(values)
        disturbances[name] = Schedule(times=times[known].tolist(), values=values[known].tolist())
    others = scenario.controllers
    happened = {
        "controllers": others if LOGGED in others else (LOGGED, *others),
        "disturbances": disturbances,
        "initial_outputs": dict(zip(study.outputs, period.y[0].tolist(), strict=True)),
        "initial_inputs": dict(zip(study.inputs, before.tolist(), strict=True)),
    }
    _warn_of_unsure_dates(study, period, first)
    study = _lined_up(study, period.start) if period.start else study
    trajectory = Trajectory(
        u_before=before,
        u=period.u[:-1, :moved],
        disturbances=period.u[:-1, moved:],
        stuck=np.zeros((scenario.steps, moved), dtype=bool),
        y=period.y,
        measured=log.y[first:][: scenario.steps],
        statuses=[StepStatus("optimal")] * scenario.steps,
        seconds=np.zeros(scenario.steps),
    )
    replayed = study.model_copy(update={"scenario": scenario.model_copy(update=happened)})
    return replayed, Replay(period, trajectory)


def _first_row(log: Log, scenario: Scenario) -> int:
    start = scenario.start or 0.0
    if isinstance(start, datetime):
        if log.start is None:
            raise ValueError(f'scenario.start: {log.name} has no dates; give a time such as "2 d"')
        start = between(log.start, start)
    first = round(start / log.sample_time)
    if not 0 <= first < len(log) - 1:
        begins = f", which begins at {log.start}" if log.start else ""
        raise ValueError(f"scenario.start: it is outside {log.name}{begins}")
    if scenario.steps > (room := len(log) - 1 - first):
        raise ValueError(f"scenario.steps: {log.name} has only {room} steps from the start on")
    return first


def _without_gaps(period: Log) -> Log:
    """Gaps are bridged by straight lines. The readings of a slow output are evenly spaced."""
    rows, columns = np.arange(len(period)), np.hstack([period.u, period.y]).T
    for name, values in zip([*period.inputs, *period.outputs], columns, strict=True):
        known = np.flatnonzero(np.isfinite(values))
        usual = np.median(np.diff(known)) if name in period.outputs and len(known) > 2 else 1
        if len(known) * usual < (1 - _MOST_MISSING) * len(rows):
            raise ValueError(
                f"scenario.replay: over a fifth of {name} is missing in that period; choose another"
            )
        values[:] = np.interp(rows, known, values[known])
    u, y = np.split(columns.T, [len(period.inputs)], axis=1)
    return replace(period, u=u, y=y)


def _lined_up(table: Any, start: Any, path: str = "") -> Any:
    """With time 0 of every dated schedule at ``start``."""
    if isinstance(table, Schedule):
        moved = table.starting(start)
        if table.start and not moved.period and not moved.times[0] <= 0 <= _end(moved):
            raise ValueError(
                f"{path[1:]}: its dates begin at {table.start}, and do not include {start}"
            )
        return moved
    if isinstance(table, BaseModel):
        return table.model_copy(
            update=_lined_up({k: getattr(table, k) for k in table.model_fields_set}, start, path)
        )
    if isinstance(table, dict):
        return {key: _lined_up(value, start, f"{path}.{key}") for key, value in table.items()}
    return (
        tuple(_lined_up(item, start, path) for item in table) if isinstance(table, tuple) else table
    )


def warn_of_short_schedules(study: Study) -> None:
    """A dated schedule is a record, whose last value does not really stay."""
    end = study.control.sample_time * ((study.scenario.steps if study.scenario else 0) - 1)
    for path, schedule in _schedules(study):
        if schedule.start and not schedule.period and _end(schedule) < end:
            warnings.warn(
                f"{path} ends {_end(schedule) / 3600:.4g} h into the run, and its last value is "
                "used from then on; shorten the run, or give it a period",
                stacklevel=2,
            )


def _warn_of_unsure_dates(study: Study, period: Log, first: int) -> None:
    obvious = period.start.time() == time() if period.start else first == 0
    for path, schedule in _schedules(study):
        if schedule.start and period.start and not period.start.tzinfo and schedule.start.tzinfo:
            warnings.warn(
                f"{path} has the time zone {schedule.start.tzinfo}, so the log's dates are taken "
                "to be in it too; give the log's own as data.timezone",
                stacklevel=2,
            )
        if schedule.start is None and not (obvious and (schedule.period or not period.start)):
            warnings.warn(
                f"{path} has no date, so its time 0 is the first step of the replay; give it a "
                "start if that is not meant",
                stacklevel=2,
            )


def _end(schedule: Schedule) -> float:
    """The last value lasts as long as the one before it."""
    times: Array = np.array(schedule.times)
    return float(2 * times[-1] - times[-2]) if len(times) > 1 else np.inf


def _schedules(table: Any, path: str = "") -> Iterator[tuple[str, Schedule]]:
    if isinstance(table, Schedule):
        yield path[1:], table
    elif isinstance(table, BaseModel | dict):
        for key, value in dict(table).items():
            yield from _schedules(value, f"{path}.{key}")
    elif isinstance(table, tuple):
        for item in table:
            yield from _schedules(item, path)
