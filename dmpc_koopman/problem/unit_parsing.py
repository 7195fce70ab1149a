"""A signal's table with its typed quantities turned into plain numbers for one control step."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from dmpc_koopman.problem import units
from dmpc_koopman.problem.schedule_table import from_table

# The keys that take a unit. Those of a table in ``_TABLES`` are named with it.
_LEVELS = (
    *("min", "max", "setpoint", "pinned", "forecast", "limit", "value", "bias", "stuck_at"),
    *("peak.min", "peak.so_far"),
)
_SUMS = ("total.min", "total.max", "total.so_far")
# With their powers of the signal's unit
_COSTS = {
    "price": 1,
    "sell_price": 1,
    "cost": 1,
    "tracking_cost": 2,
    "move_cost": 2,
    "peak.cost": 1,
}
_PAID_ONCE = ("move_cost", "peak.cost")  # and not for a time
_TABLES = ("peak", "total")


class Translator:
    """Knows the step and the currency, and remembers what was typed.

    Attributes:
        currency: If none was given, that of the first typed cost.
        typed: The texts, by the dotted names of their keys.
    """

    def __init__(self, step: float, currency: str, context: Any = None) -> None:
        self.step, self.currency, self._context = step, currency, context
        self.typed: dict[str, str] = {}
        self._named: set[str] = set()  # the currencies met so far

    def table(self, path: str, table: Any, unit: str) -> Any:
        """What is not a table, or has no unit in it, is left for validation to judge."""
        if isinstance(table, list | tuple):
            return [self.table(f"{path}[{i}]", item, unit) for i, item in enumerate(table)]
        if not isinstance(table, Mapping):
            return table
        return {key: self.value(f"{path}.{key}", key, value, unit) for key, value in table.items()}

    def value(self, path: str, key: str, value: Any, unit: str) -> Any:
        """``unit`` is the signal's."""
        if key in ("soft_min", "soft_max", "valid"):
            if key == "valid" and isinstance(value, list | tuple):
                return [self.value(path, "limit", end, unit) for end in value]
            return self.table(path, value, unit)
        if key in _TABLES and isinstance(value, Mapping):
            return {k: self.value(f"{path}.{k}", f"{key}.{k}", v, unit) for k, v in value.items()}
        if key not in (*_LEVELS, *_SUMS, *_COSTS, "rate_limit", "size", "band"):
            return value
        convert = partial(self._converted, key, unit)
        with naming(path):
            if isinstance(value, Mapping):
                return self._schedule(path, value, convert)
            if units.is_typed(value):
                self.typed[path] = value
                return convert(*units.split(value))
        return value

    def gain(self, path: str, value: Any, moved: str, read: str) -> Any:
        """That of a loop, between signals with these units."""
        if not units.is_typed(value):
            return value
        self.typed[path] = value
        with naming(path):
            number, unit = units.split(value)
            return number * units.gain(unit, moved, read)

    def _schedule(self, path: str, table: Mapping[str, Any], convert: Callable) -> Any:
        schedule = from_table(table, self._context, priced=path.endswith(("price", "cost")))
        unit, values = schedule.pop("unit", None), schedule.get("values")
        if not isinstance(values, list | tuple) or not (unit or any(map(units.is_typed, values))):
            return schedule
        if unit is None and not all(map(units.is_typed, values)):
            raise ValueError("only some of the values have a unit; give all one, or set unit")
        pairs = [units.split(v) if units.is_typed(v) else (float(v), str(unit)) for v in values]
        lines = {name: (convert(0.0, name), convert(1.0, name)) for name in {u for _, u in pairs}}
        plain = [lines[name][0] + v * (lines[name][1] - lines[name][0]) for v, name in pairs]
        low, high = (pairs[plain.index(end(plain))] for end in (min, max))
        self.typed[path] = f"{low[0]:g} to {high[0]:g} {high[1]}"
        if low[1] != high[1]:
            self.typed[path] = f"{low[0]:g} {low[1]} to {high[0]:g} {high[1]}"
        return schedule | {"values": plain}

    def _converted(self, key: str, signal: str, number: float, unit: str) -> float:
        if key in _COSTS:
            self.currency = self.currency or unit.partition("/")[0].strip()
            self._named |= {units.currency_of(unit)} - {""}
            if len(self._named) > 1 and not units.currency_of(self.currency):
                raise ValueError(f"costs are in {' and '.join(sorted(self._named))}; use one")
            step = None if key in _PAID_ONCE else self.step
            return number * units.money(unit, self.currency, signal, _COSTS[key], step)
        if key in _LEVELS and not signal.startswith("Δ"):
            return float(units.level(number, unit, signal))
        if key in _SUMS:
            return units.summed(number, unit, signal, self.step)
        if key == "rate_limit":
            return number * units.change_per_step(unit, signal, self.step)
        return units.change(number, unit, signal)


@contextmanager
def naming(path: str) -> Iterator[None]:
    """Put a key's dotted name in front of any complaint."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None
