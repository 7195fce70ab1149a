"""The prices, limits, setpoints and forecasts that the C controller lets its caller change."""

import re
from collections import Counter
from collections.abc import Mapping
from math import ceil, nan
from typing import NamedTuple

import numpy as np

from dmpc_koopman._common import Array, whole_ratio
from dmpc_koopman.problem.clock import DAY
from dmpc_koopman.problem.schedule import Schedule, at, over_steps
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.terms.base import is_money
from dmpc_koopman.problem.terms.limits import SIDES

_MOST_VALUES = 200_000


class Quantity(NamedTuple):
    """``values`` has one for each step, and repeats if it is ``periodic``."""

    signal: str
    key: str
    identifier: str  # for C
    values: Array
    periodic: bool


def quantities(
    problem: Problem, stated: Mapping[tuple[str, str], float | Schedule | None]
) -> list[Quantity]:
    found, step = [], problem.control.sample_time
    for (name, key), identifier in zip(stated, _identifiers(problem, list(stated)), strict=True):
        value = stated[name, key]
        times = step * np.arange(
            _length(value, step, f"{problem.role(name)}.{name}.{key.split()[0]}")
        )
        value = nan if value is None else value
        averaged = is_money(key) or key == "forecast"
        values = over_steps(value, times, step) if averaged else at(value, times)
        found.append(Quantity(name, key, identifier, values, bool(getattr(value, "period", None))))
    return found


def _length(value: float | Schedule | None, step: float, key: str) -> int:
    if not isinstance(value, Schedule):
        return 1
    if value.timezone and value.start and value.period and value.period % DAY == 0:
        raise ValueError(
            f"{key}: the C controller has no calendar, so it cannot follow a timezone; "
            "remove that, and give the local time to its set_time function"
        )
    length = whole_ratio(value.period, step) if value.period else ceil(value.times[-1] / step) + 1
    if length is None:
        raise ValueError(f"{key}: the C controller needs a period of whole steps of {step:g} s")
    if length > _MOST_VALUES:
        raise ValueError(
            f"{key}: the C controller would need a table of {length:,} steps for this schedule; "
            "give a number, and pass the values to its set_ahead function as it runs"
        )
    return max(length, 1)


def _identifiers(problem: Problem, columns: list[tuple[str, str]]) -> list[str]:
    """Such as HEATER_PRICE and T1_SOFT_MIN_2_COST. Ambiguous ones get their signal's place too."""

    def joined(*words: object) -> str:
        return "_".join(re.findall("[A-Z0-9]+", " ".join(map(str, words)).upper()))

    def spoken(key: str) -> str:
        side, *words = key.split()
        if side not in SIDES:
            return side
        tier, *cost = words
        return joined(side, int(tier) + 1 if int(tier) else "", *cost)

    plain = [joined(name, spoken(key)) for name, key in columns]
    counts, places = Counter(plain), list(problem.tables)
    return [
        text if counts[text] == 1 else joined(name, "signal", places.index(name) + 1, spoken(key))
        for text, (name, key) in zip(plain, columns, strict=True)
    ]
