"""Quantities as people type them, such as "15 min" and "0.30 EUR/kWh", as plain numbers."""

import re
from functools import cache
from typing import Annotated, Any

from pydantic import BeforeValidator

POWER_UNITS = {"W": 1e-3, "kW": 1.0, "MW": 1e3}  # known without pint, which is slow to load

_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)(?![\d.,])\s*(.*?)\s*")
_SPELLINGS = {"€": "EUR", "euro": "EUR", "euros": "EUR", "$": "USD", "£": "GBP"}
_HUNDREDTHS = {"cent": "", "cents": "", "ct": "", "euro cent": "EUR", "p": "GBP", "pence": "GBP"}
_TEMPERATURES = {"C": "degC", "F": "degF", "℃": "degC"}  # in a log, C is no coulomb


def split(text: str) -> tuple[float, str]:
    """The number and the unit.

    >>> split("0.30 EUR/kWh")
    (0.3, 'EUR/kWh')
    """
    if not (match := _QUANTITY.fullmatch(text)):
        raise ValueError(f'{text!r} is no number with a unit; write it as in "1.5 kW"')
    return float(match[1]), match[2]


def is_typed(value: Any) -> bool:
    """Whether this is a text with a unit. Plain numbers in quotes, and "inf", are not."""
    if not isinstance(value, str):
        return False
    try:
        float(value)
    except ValueError:
        return True
    return False


def seconds(value: Any) -> Any:
    """A typed duration in seconds. Anything else is passed on as it is."""
    return level(*split(value), "s") if is_typed(value) else value


Seconds = Annotated[float, BeforeValidator(seconds)]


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
    return _converted(_registry().Quantity(value, _unit(unit)), _unit(target), unit, target)


def change_per_step(unit: str, signal: str, step: float) -> float:
    """One ``unit`` of a rate, or of a change for each step, in the signal's unit."""
    given, target = 1 * _difference(unit), _difference(signal)
    if not given.is_compatible_with(target):
        given = given * step * _registry().second
    return float(_converted(given, target, unit, f"{signal} in a time"))


def money(unit: str, currency: str, signal: str, power: int, step: float | None) -> float:
    """One ``unit`` of a price, in ``currency`` for the signal's unit to a power, for one step.

    Args:
        step: Its seconds, or None for a cost that is paid once, as that of a move is.
    """
    paid, slash, bought = (part.strip() for part in unit.partition("/"))
    if not slash:
        raise ValueError(f'{unit!r} does not say what it pays for; write it as in "EUR/kWh"')
    amount = _difference(signal) ** power * (1.0 if step is None else step * _registry().second)
    ratio = amount * _difference(f"1/{bought}")
    if not ratio.dimensionless:
        each = signal if power == 1 else f"({signal})^2"
        fitting = "kWh" if kilowatts(signal) and power == 1 and step else f"({each} h)"
        raise ValueError(
            f"{unit} does not fit a signal in {signal}; "
            f"give it in a unit such as {paid}/{fitting if step else each}"
        )
    return _exchanged(paid, currency) * float(ratio.to("dimensionless").magnitude)


def is_price(unit: str) -> bool:
    """Whether a column's unit is money for something."""
    paid = unit.partition("/")[0].strip()
    known = paid in _SPELLINGS or paid.lower() in _HUNDREDTHS or re.fullmatch("[A-Z]{3}", paid)
    return "/" in unit and bool(known)


def kilowatts(unit: str) -> float | None:
    """One of this unit in kW, or None if it is no power."""
    if unit in POWER_UNITS or not re.search("W|J|BTU|Btu|hp|cal", unit):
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
    if name.lower() in _HUNDREDTHS:
        return _HUNDREDTHS[name.lower()], 0.01
    return _SPELLINGS.get(name.lower(), name.upper()), 1.0


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _unit(text: str) -> Any:
    if not text:
        raise ValueError("a quantity with a unit needs the signal's own; give its unit")
    spelt = re.sub(r"(?<![A-Za-z°_])[CF℃](?![A-Za-z])", lambda m: _TEMPERATURES[m[0]], text)
    spelt = re.sub(r"(?<=[mt])([23])\b", r"**\1", spelt)  # m3, ft2
    try:
        return _registry().parse_units(spelt)
    except Exception:  # pint's parser raises errors of many kinds
        raise ValueError(f"the unit {text!r} is not known; give a plain number") from None


def _difference(text: str) -> Any:
    """The unit of a change, which for °C is a kelvin."""
    one = _registry().Quantity(1.0, _unit(text))
    return (one - _registry().Quantity(0.0, one.units)).units


def _converted(quantity: Any, unit: Any, given: str, target: str) -> Any:
    if not quantity.is_compatible_with(unit):
        raise ValueError(f"{given} cannot be converted to {target}")
    return quantity.to(unit).magnitude
