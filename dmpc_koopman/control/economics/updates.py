"""Changes to the signals' tables between steps."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from math import remainder
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from dmpc_koopman._common import first_fault
from dmpc_koopman.control import forecast
from dmpc_koopman.control.economics.changes import Changes, Reader, changed, check_keys, is_tiered
from dmpc_koopman.control.timeline import Time, Timeline
from dmpc_koopman.data.log import later, without_fault_codes
from dmpc_koopman.problem.schedule import Schedule, end_of, schedules, with_schedules
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.base import is_money
from dmpc_koopman.problem.unit_parsing import naming


class _Array(NamedTuple):
    """A quantity that has one value a step, from the step at the time ``first``."""

    name: str
    key: str
    tier: int
    first: float


class _Tables(NamedTuple):
    """Never changed in place, so that an update that fails leaves nothing behind."""

    specs: dict[str, Any]
    changes: dict[str, Changes]
    timeline: Timeline
    arrays: tuple[_Array, ...] = ()


class Updates:
    """An update holds from the next step on, whose time is certain only when that step begins.

    So an update with a forecast is made twice: at once for the expected time, which shows most
    faults, and again at the step.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._origins = problem, (problem.origin, problem.date)
        self._step = problem.control.sample_time
        self._tables = self._settled = _Tables(problem.tables, {}, Timeline(problem.origin))
        self._pending: list[tuple[str, Changes]] = []  # what leads from _settled to _tables
        self._run_out: set[str] = set()  # the warnings that have been given

    @property
    def specs(self) -> dict[str, Any]:
        return self._tables.specs

    @property
    def changes(self) -> dict[str, Changes]:
        return self._tables.changes

    @property
    def origin(self) -> datetime | None:
        """The date of time 0. A scenario's start is none until the schedules are lined up there."""
        timeline, (nominal, real) = self._tables.timeline, self._origins
        return timeline.origin if timeline.dated or timeline.origin != nominal else real

    def add(self, name: str, changes: Mapping[str, Any], expected: float) -> None:
        given = Reader(self._problem, self.specs, name)(changes)
        stated = self._problem.disturbances.get(name)
        if (
            stated
            and stated.period
            and stated.forecast is None
            and given.get("forecast") is not None
        ):
            warnings.warn(
                f"{name}: the readings of a period ago take precedence over this forecast; "
                "remove its period from the study to use your own",
                stacklevel=4,
            )
        self._take(name, given, expected)

    def settle(self, time: Time | None, expected: float) -> float:
        """The time in seconds of the step that begins.

        Raises:
            ValueError: An update does not fit that time. It is dropped, and the others stay.
        """
        specs, changes, before, arrays = self._settled
        if time is None and before.latest == expected and not (self._pending or arrays):
            return expected  # this step has begun already
        timeline = replace(before, stamped=self._tables.timeline.stamped)
        now = timeline.seconds(time, expected, self._step)
        if timeline.dated and not before.dated:
            specs = _lined_up(specs, timeline)
            _warn_of_later_dates(specs, now, {name for name, _ in self._pending})
        tables, faults = self._in_step(_Tables(specs, changes, timeline, arrays), now), {}
        for i, (name, given) in enumerate(self._pending):
            try:
                tables = self._changed(tables, name, given, now, certain=True)
            except ValueError as error:
                if _unreplaced(name, given, self._pending[i + 1 :]):
                    faults[i] = f"{error} (this update is dropped)"
        if faults:
            kept = [update for i, update in enumerate(self._pending) if i not in faults]
            self._tables, self._pending = tables, kept
            raise ValueError("; ".join(faults.values()))
        tables.timeline.latest, tables.timeline.fixed = now, True
        self._tables = self._settled = tables
        self._pending = []
        if tables.timeline.dated or tables.timeline.stamped:
            self._warn_of_past_dates(now)
        return now

    def get_state(self) -> dict[str, Any]:
        _, changes, timeline, arrays = self._settled
        return {
            "updates": changes,
            "arrays": list(map(list, arrays)),
            "pending": list(map(list, self._pending)),
            "timeline": timeline.get_state(),
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        """Updates made so far stay, unless the state has one of the same quantity.

        A state from an earlier version has only its updates, which are on its own clock.
        """
        timeline, saved = Timeline.from_state(state.get("timeline", {})), state["updates"]
        specs, changes, _, own_arrays = self._settled
        for name, plain in saved.items():
            check_keys(self.specs, name, plain)
            specs, changes = changed(specs, changes, name, plain)
        if timeline.dated:
            specs = _lined_up(specs, timeline)
        arrays = [array for array in own_arrays if array.key not in saved.get(array.name, ())]
        arrays += [_Array(*array) for array in state.get("arrays", ())]
        own = [(name, _unreplaced(name, given, saved.items())) for name, given in self._pending]
        self._tables = self._settled = _Tables(specs, changes, timeline, tuple(arrays))
        self._pending, now = [], float(state["time"])
        for name, given in own:
            self._pending.append((name, given))
            with suppress(ValueError):  # the step will tell whether it fits
                self._tables = self._changed(self._tables, name, given, now, certain=False)
        for name, given in state.get("pending", ()):
            check_keys(self.specs, name, given)
            self._take(name, given, now)

    def _in_step(self, tables: _Tables, now: float) -> _Tables:
        """With each array moved by up to half a step, so that one of its values begins now."""
        moved: dict[str, Changes] = {}
        for name, key, tier, first in tables.arrays:
            tiers = _tiers(moved.get(name, {}).get(key, tables.changes[name][key]))
            begin, times = first + remainder(now - first, self._step), tiers[tier]["times"]
            if abs(begin - times[0]) > 1e-7:
                times = [begin + k * self._step for k in range(len(times))]
                tiers[tier] = tiers[tier] | {"times": times}
                moved.setdefault(name, {})[key] = tiers if is_tiered(key) else tiers[0]
        specs, changes = tables.specs, tables.changes
        for name, plain in moved.items():
            with suppress(ValueError):  # a limit stays where it is, if it would cross the other one
                specs, changes = changed(specs, changes, name, plain)
        return tables._replace(specs=specs, changes=changes)

    def _warn_of_past_dates(self, now: float) -> None:
        for path, schedule in schedules(self.specs):
            if schedule.start and not schedule.period and end_of(schedule) <= now:
                text = (
                    f"the dates of {path} do not include the step: it ran out at "
                    f"{later(schedule.start, end_of(schedule))}, and its last value stays"
                )
                if text not in self._run_out:
                    self._run_out.add(text)
                    warnings.warn(text, stacklevel=2)

    def _take(self, name: str, given: Changes, expected: float) -> None:
        self._tables = self._changed(self._tables, name, given, expected, certain=False)
        if self._pending or any(map(_varies, given.values())):
            self._pending.append((name, given))
        else:
            self._settled = self._tables

    def _changed(
        self, tables: _Tables, name: str, given: Changes, now: float, *, certain: bool
    ) -> _Tables:
        timeline = replace(tables.timeline)

        def placed(key: str, value: Any) -> Any:
            if isinstance(value, list):
                return [placed(key, limit) for limit in value]
            if not isinstance(value, dict):
                return value
            # The present reading stands in for a forecast's first step.
            lead = (
                self._step if key == "forecast" else self._problem.lead(name) * (not is_money(key))
            )
            with naming(f"{name}: {key}"):
                try:
                    schedule = timeline.placed(value, now, self._step, lead if certain else None)
                except ValidationError as error:
                    raise ValueError(first_fault(error)) from None
                _refuse_fault_codes(schedule, key)
            return schedule.model_dump(mode="json")

        plain = {key: placed(key, value) for key, value in given.items()}
        arrays = [array for array in tables.arrays if array.name != name or array.key not in given]
        arrays += [
            _Array(name, key, tier, now)
            for key in given
            for tier, value in enumerate(_tiers(given[key]))
            if isinstance(value, dict) and value["form"] == forecast.Form.AHEAD
        ]
        return _Tables(*changed(tables.specs, tables.changes, name, plain), timeline, tuple(arrays))


def _tiers(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list) else [value]


def _unreplaced(name: str, given: Changes, others: Iterable[tuple[str, Changes]]) -> Changes:
    replaced = {key for other, keys in others if other == name for key in keys}
    return {key: value for key, value in given.items() if key not in replaced}


def _refuse_fault_codes(schedule: Schedule, key: str) -> None:
    """As a maximum or, negative, as a minimum, the largest float says that there is no limit."""
    values = np.array(schedule.values)
    outward = {"max": 1, "min": -1}.get(key.removeprefix("soft_"), 0)
    faults = values[np.isnan(without_fault_codes(values)) & (np.sign(values) != outward)]
    if len(faults):
        raise ValueError(f"{faults[0]:g} is a fault code; replace it, or leave its row out")


def _varies(value: Any) -> bool:
    return any(map(_varies, value)) if isinstance(value, list) else isinstance(value, dict)


def _lined_up(specs: dict[str, Any], timeline: Timeline) -> dict[str, Any]:
    def line_up(schedule: Schedule, path: str) -> Schedule:
        with naming(path):
            return timeline.lined_up(schedule)

    return dict(with_schedules(specs, line_up))


def _warn_of_later_dates(specs: dict[str, Any], now: float, updated: Collection[str]) -> None:
    for path, schedule in schedules({n: spec for n, spec in specs.items() if n not in updated}):
        if schedule.start and not schedule.period and now < schedule.times[0]:
            text = f"the dates of {path} do not include the step, so its first value counts"
            warnings.warn(text, stacklevel=2)
