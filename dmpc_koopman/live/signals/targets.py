"""What the controller is asked for now: the study, the operators' entries, and the pins."""

from collections.abc import Iterator, Mapping
from functools import partial
from math import isclose
from typing import Any

import numpy as np

from dmpc_koopman.control.controller import Controller
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.problem.schedule import every_value, mapped
from dmpc_koopman.problem.signals import Disturbance, Input, Signal
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.limits import SIDES
from dmpc_koopman.problem.unit_parsing import Translator
from dmpc_koopman.study.file.live_schema import ENTRIES, Live

Changes = dict[str, Any]  # the keywords of ``Controller.update``

_NARROW = {"min": np.maximum, "soft_min": np.maximum, "max": np.minimum, "soft_max": np.minimum}


class Targets:
    """Keeps a controller up to date, with as few updates as it can.

    Attributes:
        entries: By signal, the operators' values that are in force.
        refusals: By signal, why what is entered now is not.
    """

    def __init__(self, controller: Controller, live: Live, study: Problem) -> None:
        self._controller, self._live, self._study = controller, live, study
        self.entries: dict[str, dict[str, float]] = {name: {} for name in study.tables}
        self.refusals: dict[str, str] = {}
        self._given: dict[str, Changes] = {name: {} for name in study.tables}
        self._asked: dict[str, Any] = {}

    def follow(
        self, study: Problem, readings: Mapping[str, Reading], pins: Mapping[str, float]
    ) -> dict[str, Changes]:
        """Return what was updated, by signal. Without ``readings`` the entries stay."""
        reread, self._study, updates = study is not self._study or not self._asked, study, {}
        for name in study.tables:
            keys = {key: f"tags.{name}.{key}" for key in ENTRIES}
            entered = {key: readings[tag] for key, tag in keys.items() if tag in readings}
            asked = [(key, r.fault or r.value) for key, r in entered.items()], pins.get(name)
            if reread or (readings and asked != self._asked[name]):
                self._asked[name] = asked
                if changes := self._update(name, entered, pins.get(name)):
                    updates[name] = changes
        return updates

    def unpinned(self, name: str) -> Changes:
        """What would be asked of an input if it could be moved."""
        return self._wanted(name, self.entries[name], None)

    def news(self, before: Mapping[str, Mapping[str, float]]) -> Iterator[str]:
        """The entries that differ from ``before``, or at first from the study."""
        for name, spec in self._study.signals.items():
            known = spec.stated() | {"price": spec.price, **before[name]}
            for key, value in self.entries[name].items():
                if not (
                    isinstance(old := known.get(key), float) and isclose(value, old, rel_tol=1e-6)
                ):
                    yield f"{key} of {name} is {value:g}{_overruled(spec, key, value)}"

    def _update(self, name: str, entered: Mapping[str, Reading], pin: float | None) -> Changes:
        """An entry that is refused leaves the one before it in force."""
        faults = {key: reading.fault for key, reading in entered.items() if reading.fault}
        good = {key: reading.value for key, reading in entered.items() if not reading.fault}
        before = self.entries[name]
        # They are tried together first, as moving both limits may pass through a crossing.
        trials = [before | good, *({key: value} for key, value in good.items())]
        given = dict(self._given[name])
        if self._try(name, trials[0], pin):
            self._try(name, before, pin)
            for entry in trials[1:]:
                if fault := self._try(name, self.entries[name] | entry, pin):
                    faults |= {key: f"{value:g}: {fault}" for key, value in entry.items()}
        self.refusals.pop(name, None)
        if faults:
            self.refusals[name] = "; ".join(
                f"{key} is refused, {why}" for key, why in faults.items()
            )
        return {k: v for k, v in self._given[name].items() if k not in given or given[k] != v}

    def _try(self, name: str, entries: dict[str, float], pin: float | None) -> str:
        """Why these entries cannot be taken, or nothing if they have been."""
        try:
            wanted, given = self._wanted(name, entries, pin), self._given[name]
            if changes := {k: v for k, v in wanted.items() if k not in given or given[k] != v}:
                self._controller.update(name, **changes)
        except ValueError as error:
            return str(error).removeprefix(f"{name}: ").partition(";")[0]
        self._given[name], self.entries[name] = wanted, entries
        return ""

    def _wanted(self, name: str, entries: Mapping[str, float], pin: float | None) -> Changes:
        spec = self._study.tables[name]
        if isinstance(spec, Disturbance):
            return spec.changeable()
        assert isinstance(spec, Signal)
        wanted = spec.changeable()
        for key, value in entries.items():
            if key in SIDES:  # the first tier; those beyond it stay
                first, *further = wanted[key]
                wanted[key] = [mapped(first, partial(_NARROW[key], value)), *further]
            elif key in _NARROW:
                wanted[key] = mapped(wanted[key], partial(_NARROW[key], value))
            else:
                wanted[key] = self._price(name, value) if key == "price" else value
        if "setpoint" in entries and not spec.widest[0] <= entries["setpoint"] <= spec.widest[1]:
            raise ValueError("it is outside the study's limits")
        if min(every_value(wanted["min"])) > max(every_value(wanted["max"])):  # a pin would hide it
            raise ValueError("min is above max")
        if isinstance(spec, Input):
            wanted["pinned"] = pin = spec.pinned if pin is None else pin
            for key, widen in (("min", np.minimum), ("max", np.maximum)) if pin is not None else ():
                wanted[key] = mapped(wanted[key], partial(widen, pin))  # a hand can go beyond them
        return wanted

    def _price(self, name: str, value: float) -> float:
        if not (unit := self._live.tags[name].price_unit):
            return value
        study = self._study
        translator = Translator(study.control.sample_time, study.currency)
        return translator.value("price_unit", "price", f"{value!r} {unit}", study.tables[name].unit)


def _overruled(spec: Signal, key: str, value: float) -> str:
    own = spec.stated().get(key)
    if key in _NARROW and isinstance(own, float) and not isclose(own, value, rel_tol=1e-6):
        tighter = _NARROW[key](own, value) == own
        return f", but the study's {own:g} is tighter and stays" if tighter else ""
    return ""
