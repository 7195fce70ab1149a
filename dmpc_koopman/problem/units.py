"""Quantities as people type them, such as "15 min" and "0.30 EUR/kWh", as plain numbers."""

import re
from datetime import time, timedelta
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from dmpc_koopman import _unit_names as unit_names
from dmpc_koopman._units import parsed, registry

POWER_UNITS = {"W": 1e-3, "kW": 1.0, "MW": 1e3}  # known without pint, which is slow to load

_QUANTITY = re.compile(
    r"\s*(?P<sign>[-+]?)(?P<coin>[€$£]?)\s*(?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    r"(?![.,']|\s*\d(?!/)|\d)\s*(?P<unit>.*?)\s*"
)
_TIME_OF_DAY = re.compile(r"\s*(\d\d?):([0-5]\d)(?::([0-5]\d))?\s*")
_SPELLINGS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "$": "USD", "£": "GBP"}
_HUNDREDTHS = {
    **dict.fromkeys(["c", "ct", "cent", "cents", "¢"], ""),
    **dict.fromkeys(["euro cent", "euro cents", "eurocent", "€ct", "ct€"], "EUR"),
    **dict.fromkeys(["p", "pence", "gbx"], "GBP"),
}


def split(text: str) -> tuple[float, str]:
    """The number and the unit.

    >>> split("0.30 EUR/kWh"), split("€0.30/kWh")
    ((0.3, 'EUR/kWh'), (0.3, '€/kWh'))
    """
    if not (match := _QUANTITY.fullmatch(text)):
        raise ValueError(f'{text!r} is no number with a unit; write it as in "1.5 kW"')
    return float(match["sign"] + match["number"]), match["coin"] + match["unit"]


def is_typed(value: Any) -> bool:
    """Whether this is a text with a unit. Plain numbers in quotes, and "inf", are not."""
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return True
    return False


def is_time_of_day(value: Any) -> bool:
    return isinstance(value, time) or bool(isinstance(value, str) and _TIME_OF_DAY.fullmatch(value))


def seconds(value: Any) -> Any:
    """A duration, or a time of day such as "06:30", in seconds. The rest is passed on."""
    if isinstance(value, timedelta | np.timedelta64):
        return float(np.timedelta64(value) / np.timedelta64(1, "s"))
    if isinstance(value, np.datetime64):  # it would pass for its number of ticks
        raise ValueError(f"{value} is a date; give seconds")
    if isinstance(value, time):
        value = value.strftime("%H:%M:%S")
    if not is_typed(value):
        return value
    if clock := _TIME_OF_DAY.fullmatch(value):
        return 3600 * int(clock[1]) + 60 * int(clock[2]) + int(clock[3] or 0)
    return level(*split(value), "s")


def _share(value: Any) -> Any:
    return level(*split(value), "dimensionless") if is_typed(value) else value


Seconds = Annotated[float, BeforeValidator(seconds)]
Share = Annotated[float, BeforeValidator(_share)]  # 0.95, or "95 %"


def steps(value: Any, step: float) -> Any:
    """A typed duration as a whole number of steps. Anything else is passed on as it is."""
    if not is_typed(value):
        return value
    if abs((count := seconds(value) / step) - round(count)) > 1e-6:
        raise ValueError(f"{value} is no whole number of steps of {step:g} s")
    return round(count)


def level(value: Any, unit: str, target: str) -> Any:
    """A value in another unit. Temperatures are converted with their offsets."""
    if unit == target:
        return value
    return _converted(registry().Quantity(value, _unit(unit)), _unit(target), unit, target)


def change(value: float, unit: str, target: str) -> float:
    """A difference in another unit. Temperatures are converted without their offsets."""
    return float(_converted(value * _difference(unit), _difference(target), unit, target))


def summed(value: float, unit: str, signal: str, step: float) -> float:
    """An amount such as 6 kWh, as the sum of the signal's values over steps."""
    given, target = value * _difference(unit), _difference(signal)
    if not _is_rate(signal):
        return float(_converted(given, target, unit, signal))
    return (
        float(_converted(given, target * registry().second, unit, f"{signal} times a time")) / step
    )


def change_per_step(unit: str, signal: str, step: float) -> float:
    """One ``unit`` of a rate, or of a change for each step, in the signal's unit."""
    given, target = 1 * _difference(unit), _difference(signal)
    if not given.is_compatible_with(target):
        given = given * step * registry().second
    return float(_converted(given, target, unit, f"{signal} in a time"))


def gain(unit: str, moved: str, read: str) -> float:
    """One ``unit`` of a loop's gain, in the unit that it moves over the unit that it reads."""
    target = _difference(moved) / _difference(read)
    return float(_converted(1 * _difference(unit), target, unit, f"{moved}/{read}"))


def money(unit: str, currency: str, signal: str, power: int, step: float | None) -> float:
    """One ``unit`` of a price, in ``currency`` for the signal's unit to a power, for one step.

    Args:
        step: Its seconds, or None for a cost that is paid once, as that of a move is.
    """
    paid, slash, bought = (part.strip() for part in unit.partition("/"))
    if not slash:
        raise ValueError(f'{unit!r} does not say what it pays for; write it as in "EUR/kWh"')
    amount = _difference(signal) ** power * (1.0 if step is None else step * registry().second)
    ratio = amount * _difference(f"1/{bought}")
    if why := unit_names.doubt(ratio.dimensionality, f"{unit} {signal}"):
        raise ValueError(f"{unit} does not fit a signal in {signal}: {why}")
    if step and (ratio / registry().second).dimensionless and not _is_rate(signal):
        raise ValueError(
            f"{unit} pays for an amount, so the signal has to be a rate, not {signal}; convert "
            f"it with data.scale, or for the cost of holding a stock write {paid}/({bought} h)"
        )
    if not ratio.dimensionless or _turns(ratio.units):
        each = signal if power == 1 else f"({signal})^2"
        fitting = "kWh" if kilowatts(signal) and power == 1 and step else f"({each} h)"
        raise ValueError(
            f"{unit} does not fit a signal in {signal}; "
            f"give it in a unit such as {paid}/{fitting if step else each}"
        )
    return _exchanged(paid, currency) * float(ratio.to("dimensionless").magnitude)


def currency_of(unit: str) -> str:
    """That of a price, such as "EUR" for "€/kWh". A bare cent has none."""
    return _coin(unit.partition("/")[0].strip())[0]


def is_price(unit: str) -> bool:
    """Whether a column's unit is money for something."""
    paid = unit.partition("/")[0].strip()
    known = paid in _SPELLINGS or paid.lower() in _HUNDREDTHS or re.fullmatch("[A-Z]{3}", paid)
    return "/" in unit and bool(known)


def kilowatts(unit: str) -> float | None:
    """One of this unit in kW, or None if it is no power."""
    if unit in POWER_UNITS or not re.search("(?i)w|j|btu|hp|cal|th|rt|tr|mbh", unit):
        return POWER_UNITS.get(unit)
    try:
        return float(level(1.0, unit, "kW"))
    except ValueError:
        return None


def _exchanged(paid: str, currency: str) -> float:
    (first, size), (second, other_size) = _coin(paid), _coin(currency)
    if first and second and first != second:
        raise ValueError(f"{paid} is not the study's currency, {currency}; give all costs in one")
    return size / other_size


def _coin(name: str) -> tuple[str, float]:
    """The currency, which a bare cent leaves open, and the coin's share of it."""
    if name in ("GBp", "USc"):  # as markets write them; the case matters
        return "GBP" if name == "GBp" else "USD", 0.01
    if name.lower() in _HUNDREDTHS:
        return _HUNDREDTHS[name.lower()], 0.01
    return _SPELLINGS.get(name.lower(), name.upper()), 1.0


def _unit(text: str) -> Any:
    return parsed(unit_names.for_pint(text), text)


def _difference(text: str) -> Any:
    """The unit of a change, which for °C is a kelvin."""
    one = registry().Quantity(1.0, parsed(unit_names.of_a_change(unit_names.for_pint(text)), text))
    return (one - registry().Quantity(0.0, one.units)).units


def _converted(quantity: Any, unit: Any, given: str, target: str) -> Any:
    if not quantity.is_compatible_with(unit):
        left = (quantity.units / unit).dimensionality
        why = unit_names.doubt(left, f"{given} {target}")
        raise ValueError(f"{given} cannot be converted to {target}" + (why and f": {why}"))
    if _turns(quantity.units) != _turns(unit):  # pint would take 1 Hz for 1 rad/s
        raise ValueError(f"{given} and {target} may differ by 2π; give it in {target}")
    return quantity.to(unit).magnitude


def _turns(unit: Any) -> bool:
    return "radian" in str(registry().get_root_units(unit)[1])


def _is_rate(signal: str) -> bool:
    """Powers and flows are. Energies, volumes and masses are amounts."""
    return not any(_difference(signal).is_compatible_with(amount) for amount in ("J", "l", "kg"))
