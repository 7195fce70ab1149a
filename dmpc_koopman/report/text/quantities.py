"""A study's prices and limits as text: as they were typed, or else with their units."""

import re
from math import isclose
from typing import NamedTuple

from dmpc_koopman.problem import units
from dmpc_koopman.problem.schedule import Schedule
from dmpc_koopman.problem.terms.base import HARD_LIMIT, Breach, Level
from dmpc_koopman.problem.unit_parsing import Translator
from dmpc_koopman.report.tables.responses import time_text
from dmpc_koopman.study.file.loading import Study


class SignalWords(NamedTuple):
    """How the terms of one signal get their quantities as text."""

    study: Study
    signal: str

    @property
    def step(self) -> float:
        return self.study.control.sample_time

    def level(self, key: str, value: Level, per: str = "") -> str:
        unit = f"{self.study.tables[self.signal].unit} per {per}" if per else None
        return quantity(self.study, self._path(key), value, self.signal, unit)

    def cost(self, key: str, value: Level, squared: bool = False, each: str = "step") -> str:
        """A plain price of a power is also given for a kWh."""
        (study, signal), path = self, self._path(key)
        text = quantity(study, path, value, signal, cost_unit(study, signal, squared, each))
        is_power = units.kilowatts(study.tables[signal].unit)
        if key.endswith("price") and is_power and path not in study.typed:
            text += f", which is {amount(value, *price_unit(study, signal))}"
        return text

    def total(self, key: str, value: float) -> str:
        typed = self.study.typed.get(self._path(key))
        return typed or amount(value, *total_unit(self.study, self.signal))

    def _path(self, key: str) -> str:
        return f"{self.study.role(self.signal)}.{self.signal}.{key}"


def quantity(study: Study, path: str, value: Level, signal: str, unit: str | None = None) -> str:
    """The value of the study's key ``path``. A plain number is in ``unit``, or the signal's."""
    unit = study.tables[signal].unit if unit is None else unit
    text = _typed(study, path, value, signal) or amount(value, unit)
    if not isinstance(value, Schedule):
        return text
    return f"{text}, on a schedule" + (f" of {time_text(value.period)}" if value.period else "")


def amount(value: Level, unit: str, size: float = 1.0) -> str:
    """A number, or the range of a schedule, in a unit of this size.

    >>> amount(72.123456, "°C"), amount(Schedule(times=[0, 9], values=[3e4, 1e3]), "kW", 1000)
    ('72.123 °C', '1 to 30 kW')
    """
    values = value.values if isinstance(value, Schedule) else [value]
    low, high = (f"{float(f'{end(values) / size:.5g}'):g}" for end in (min, max))
    return f"{low if low == high else f'{low} to {high}'} {unit}".strip()


def price_unit(study: Study, signal: str) -> tuple[str, float]:
    """The unit to show a signal's price in, and the plain price that one of it is.

    It is the unit that was typed, or else money for a kWh if the signal is a power.
    """
    path = f"{study.role(signal)}.{signal}.price"
    if typed := study.typed.get(path):
        unit = units.split(_highest(typed))[1]
        return unit, _plain(study, path, f"1 {unit}", signal)
    if size := units.kilowatts(study.tables[signal].unit):
        unit = f"{study.currency}/kWh" if study.currency else "per kWh"
        return unit, size * study.control.sample_time / 3600
    return cost_unit(study, signal), 1.0


def total_unit(study: Study, signal: str) -> tuple[str, float]:
    """The unit to show a sum over steps in, and the plain sum that one of it is."""
    unit = study.tables[signal].unit
    if size := units.kilowatts(unit):
        return "kWh", 3600 / (size * study.control.sample_time)
    return f"{unit} × steps" if unit else "", 1.0


def breach_size(study: Study, breach: Breach) -> tuple[float, str]:
    """With its unit."""
    if breach.limit == HARD_LIMIT:
        return breach.amount, study.tables[breach.signal].unit
    unit, size = total_unit(study, breach.signal)
    return breach.amount / size, unit


def cost_unit(study: Study, signal: str, squared: bool = False, each: str = "step") -> str:
    """That of a cost which is given as a plain number."""
    unit = study.tables[signal].unit or "unit"
    if squared:
        unit = f"{unit}²" if unit.lstrip("°").isalpha() or unit == "%" else f"({unit})²"
    return f"{study.currency} per {unit}{each and f' and {each}'}".strip()


def _typed(study: Study, path: str, value: Level, signal: str) -> str | None:
    """Tiers are sorted after their texts are kept, so a tier's text is found by its value."""
    if not (tier := re.fullmatch(r"(.*\.soft_m..)\[\d+\](\.\w+)", path)):
        return study.typed.get(path)
    highest = max(value.values) if isinstance(value, Schedule) else value
    for key in (path, *study.typed):
        text = study.typed.get(key, "") if key.startswith(tier[1]) and key.endswith(tier[2]) else ""
        if text and isclose(_plain(study, key, _highest(text), signal), highest, rel_tol=1e-5):
            return text
    return None


def _highest(typed: str) -> str:
    """A schedule's text is its range."""
    return typed.rpartition(" to ")[2]


def _plain(study: Study, path: str, text: str, signal: str) -> float:
    translator = Translator(study.control.sample_time, study.currency)
    return float(translator.value(path, path.rpartition(".")[2], text, study.tables[signal].unit))
