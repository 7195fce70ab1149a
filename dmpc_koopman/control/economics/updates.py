"""Changes to the signals' tables between steps."""

import warnings
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from math import isclose, remainder
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError
from pydantic_core import to_jsonable_python

from dmpc_koopman._arrays import check_unit, name_and_unit
from dmpc_koopman._common import first_fault, suggestion
from dmpc_koopman.control import forecast
from dmpc_koopman.control.timeline import Time, Timeline
from dmpc_koopman.data.log import later, without_fault_codes
from dmpc_koopman.problem import units
from dmpc_koopman.problem.schedule import Schedule, end_of, schedules, with_schedules
from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.base import is_money
from dmpc_koopman.problem.terms.limits import SIDES
from dmpc_koopman.problem.unit_parsing import Translator, naming

_CHANGEABLE = ("price", "min", "max", "setpoint", *SIDES, "pinned", "forecast")

Changes = dict[str, Any]  # of one signal, as JSON values by key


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
        self._problem = problem
        self._step, self._currency = problem.control.sample_time, problem.currency
        self._tables = self._settled = _Tables(problem.named, {}, Timeline(problem.origin))
        self._pending: list[tuple[str, Changes]] = []  # what leads from _settled to _tables
        self._run_out: set[str] = set()  # the warnings that have been given

    @property
    def specs(self) -> dict[str, Any]:
        return self._tables.specs

    @property
    def changes(self) -> dict[str, Changes]:
        return self._tables.changes

    def add(self, name: str, changes: Mapping[str, Any], expected: float) -> None:
        self._check_keys(name, changes)
        given = {}
        for key, value in changes.items():
            with naming(name):
                given[key] = self._plain(name, key, value)
        self._take(name, given, expected)

    def settle(self, time: Time | None, expected: float) -> float:
        """The time in seconds of the step that begins.

        Raises:
            ValueError: An update does not fit that time. It is dropped, and the others stay.
        """
        specs, changes, before, arrays = self._settled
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
            self._check_keys(name, plain)
            specs, changes = _with(specs, changes, name, plain)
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
            self._check_keys(name, given)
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
                moved.setdefault(name, {})[key] = tiers if key in SIDES else tiers[0]
        specs, changes = tables.specs, tables.changes
        for name, plain in moved.items():
            with suppress(ValueError):  # a limit stays where it is, if it would cross the other one
                specs, changes = _with(specs, changes, name, plain)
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

    def _check_keys(self, name: str, changes: Mapping[str, Any]) -> None:
        if name not in self.specs:
            raise ValueError(f"unknown signal {name!r}; {suggestion(name, self.specs)}")
        allowed = [key for key in _CHANGEABLE if key in type(self.specs[name]).model_fields]
        for key in changes:
            if key not in allowed:
                raise ValueError(f"{key} of {name} cannot be updated; {suggestion(key, allowed)}")

    def _plain(self, name: str, key: str, value: Any) -> Any:
        """A JSON value, in which a forecast has its form."""
        spec = self.specs[name]
        if key in SIDES:
            count = len(getattr(spec, key))
            listed = isinstance(value, list | tuple) and len(value) == count
            if not listed and count != 1:
                raise ValueError(f"{key} has {count} tiers in the study; give one limit for each")
            return [self._plain(name, "limit", limit) for limit in (value if listed else [value])]
        if isinstance(value, Schedule):
            return value.model_dump(mode="json") | {"form": forecast.Form.STATED}
        if value is None or isinstance(value, dict | str):
            plain = Translator(self._step, self._currency).value(key, key, value, spec.unit)
            if isinstance(value, dict):
                return forecast.of_table(value, to_jsonable_python(plain))
            return plain
        if hasattr(value, "iloc"):
            self._check_label(name, key, value)
        if hasattr(value, "iloc") and list(value.index[:2]) in ([name], [key]):
            value = value.to_numpy()  # a single number, under its own name
        with naming(key):
            plain = forecast.of_values(value, self._step)
        if key == "pinned" and isinstance(plain, dict) and len(plain["values"]) == 1:
            return plain["values"][0]  # such as the last row of a log
        return plain

    def _check_label(self, name: str, key: str, values: Any) -> None:
        """The name of a Series or of a frame's one column must not contradict the signal.

        Nothing is converted, because pandas keeps a label when the user has converted the values.
        """
        labels = [values.name] if values.ndim == 1 else list(values.columns)
        if len(labels) != 1 or not isinstance(label := labels[0], str) or label == name:
            return
        (short, unit), own = name_and_unit(label), self.specs[name].unit
        if short != name and (short in self.specs or label in self.specs):
            facts = f"{key} is labelled {label}, which is another signal; rename it if it is meant"
            if values.ndim > 1:
                raise ValueError(facts)
            warnings.warn(f"{name}: {facts}", stacklevel=2)  # a Series' name may be an accident
        if key != "price":
            check_unit(label, name, own, key)
        elif units.is_price(unit) and own:
            size = Translator(self._step, self._currency).value(key, key, f"1 {unit}", own)
            if not isclose(size, 1.0):
                raise ValueError(
                    f"price has {label}, but counts as the cost of one {own} for one step; "
                    f"drop the unit from its label, and multiply it by {size:g} if not yet done"
                )
        elif unit:
            text = f"{name}: price has {label}, but counts as the cost of one unit for one step"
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
        is_input = name in self._problem.inputs

        def placed(key: str, value: Any) -> Any:
            if isinstance(value, list):
                return [placed(key, limit) for limit in value]
            if not isinstance(value, dict):
                return value
            # Only an input's quantities and the prices count in the present step already.
            lead = 0.0 if is_input or is_money(key) else self._step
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
        return _Tables(*_with(tables.specs, tables.changes, name, plain), timeline, tuple(arrays))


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


def _with(
    specs: dict[str, Any], changes: dict[str, Changes], name: str, plain: Changes
) -> tuple[dict[str, Any], dict[str, Changes]]:
    """Both with these changes, which are checked as a study file's tables are."""
    old, fields = specs[name], dict(plain)
    for side in fields.keys() & SIDES:
        if len(tiers := getattr(old, side)) != len(plain[side]):
            raise ValueError(f"{side} of {name} has {len(tiers)} tiers; give one limit for each")
        pairs = zip(tiers, plain[side], strict=True)
        fields[side] = [{**dict(tier), "limit": limit} for tier, limit in pairs]
    try:
        new = type(old).model_validate({**dict(old), **fields})
    except ValidationError as error:
        raise ValueError(f"{name}: {first_fault(error)}") from None
    if isinstance(old, Signal) and new.quantities().keys() != old.quantities().keys():
        raise ValueError(f"an update can move the limits of {name}, but not add or remove one")
    return specs | {name: new}, changes | {name: changes.get(name, {}) | plain}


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
