"""Putting a study at its date, and replaying a logged period."""

import warnings
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

import numpy as np

from dmpc_koopman.control.controller import StepStatus
from dmpc_koopman.data.log import Log
from dmpc_koopman.problem.clock import DAY, between
from dmpc_koopman.problem.schedule import Schedule, over_steps, schedules
from dmpc_koopman.simulation.loop import Trajectory
from dmpc_koopman.simulation.plant import Plant, Simulation
from dmpc_koopman.simulation.scenario import LOGGED, Scenario
from dmpc_koopman.study.file.dates import (
    lined_up,
    warn_of_different_starts,
    warn_of_undated_periods,
)
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.sources import study_log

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
        if isinstance(scenario.start, datetime):
            warn_of_undated_periods(study)
            return lined_up(study, scenario.start), None
        warn_of_different_starts(study)
        return study, None

    fine = study_log(study, scenario.replay)
    log = _at_control_step(fine, study)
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
    study = lined_up(study, period.start) if period.start else study
    trajectory = Trajectory(
        u_before=before,
        u=period.u[:-1, :moved],
        disturbances=period.u[:-1, moved:],
        stuck=np.zeros((scenario.steps, moved), dtype=bool),
        y=period.y,
        measured=log.y[first:][: scenario.steps],
        statuses=[StepStatus("optimal")] * scenario.steps,
        seconds=np.zeros(scenario.steps),
        paid=_bill(study, fine, first, period),
    )
    replayed = study.model_copy(update={"scenario": scenario.model_copy(update=happened)})
    return replayed, Replay(period, trajectory)


def _at_control_step(log: Log, study: Study) -> Log:
    """An output that is billed counts all the time, so it is averaged over each step."""
    coarse = log.resample(study.control.sample_time)
    flows = replace(log, u=log.y, y=log.u, inputs=log.outputs, outputs=log.inputs)[1:]
    means = flows.resample(coarse.sample_time).u[: len(coarse) - 1]
    billed = [name for name, s in study.signals.items() if s.is_priced or s.peak or s.total]
    parts = {part for name in billed for part in study.parts(name)}
    priced = [name in parts for name in study.outputs]
    return replace(coarse, y=np.vstack([coarse.y[:1], np.where(priced, means, coarse.y[1:])]))


def _bill(study: Study, fine: Log, first: int, period: Log) -> dict[str, float]:
    """Each ``price`` at the log's own rate, as the tariff and a timer may switch within a step.

    Selling and peaks stay at the control step, as the simulated controllers have no finer swings.
    """
    ratio = round(period.sample_time / fine.sample_time)
    rows = fine[first * ratio :][: (len(period) - 1) * ratio + 1]
    logged, means = (np.hstack([log.u[:-1], log.y[1:]]) for log in (rows, period))
    columns = np.where(np.isnan(logged), np.repeat(means, ratio, axis=0), logged).T
    values = study.with_derived(dict(zip(study.named, columns, strict=True)))
    starts = fine.sample_time * np.arange(len(logged))
    return {
        name: float(over_steps(spec.price, starts, fine.sample_time) @ values[name]) / ratio
        for name, spec in study.signals.items()
    }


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


def _warn_of_unsure_dates(study: Study, period: Log, first: int) -> None:
    for path, schedule in schedules(study):
        if schedule.start and period.start and not period.start.tzinfo and schedule.start.tzinfo:
            warnings.warn(
                f"{path} has the time zone {schedule.start.tzinfo}, so the log's dates are taken "
                "to be in it too; give the log's own as data.timezone",
                stacklevel=2,
            )
        obvious = schedule.period == DAY if period.start else first == 0
        if schedule.start is None and not obvious:
            warnings.warn(
                f"{path} has no date, so its time 0 is the first step of the replay; give it a "
                "start if that is not meant",
                stacklevel=2,
            )
