"""Reading the name of a unit, and telling whether two names mean the same."""

from functools import cache
from math import isclose
from typing import Any

from dmpc_koopman import _unit_names as unit_names

_CUBED_PREFIXES = ("micro", "milli", "centi", "deci", "deca", "hecto")


@cache
def registry() -> Any:
    import pint

    units: Any = pint.UnitRegistry()
    for definition in unit_names.DEFINITIONS:
        units.define(definition)
    return units


def parsed(spelt: str, text: str) -> Any:
    """pint's unit for what ``for_pint`` has made of this text."""
    if not text:
        raise ValueError("a quantity with a unit needs the signal's own; give its unit")
    try:
        unit = registry().parse_units(spelt)
    except Exception:  # pint's parser raises errors of many kinds
        raise ValueError(f"the unit {text!r} is not known; give a plain number") from None
    for name, power in registry().Quantity(1, unit).to_tuple()[1]:
        if abs(power) > 1 and _is_multiple(name, abs(power)):
            raise ValueError(
                f"the prefix in {text!r} has several meanings; write it as in thousand m3"
            )
    return unit


def _is_multiple(name: str, power: float) -> bool:
    """Whether a length's prefix may count the areas or volumes, though pint raises it too."""
    prefix, base, _ = registry().parse_unit_name(name)[0]
    if not prefix or not registry().Unit(base).is_compatible_with("m"):
        return False
    return base != "meter" or (power > 2 and prefix not in _CUBED_PREFIXES)


def same(one: str, other: str) -> bool:
    """Whether these are certainly one unit, however they are spelt."""
    spelt = [unit_names.for_pint(text) for text in (one, other)]
    if spelt[0] == spelt[1]:
        return True
    try:
        first, second = (registry().Quantity(1.0, parsed(x, x)) for x in spelt)
    except ValueError:
        return False
    return first.is_compatible_with(second) and isclose(first.to(second.units).magnitude, 1.0)


def differ(one: str, other: str) -> bool:
    """Whether these are certainly two units. Some pairs are neither that nor the ``same``."""
    if not one or not other or one == other:
        return False
    first, second = map(unit_names.for_pint, (one, other))
    try:
        these, those = (
            [registry().Quantity(1.0, parsed(x, x)) for x in unit_names.readings(spelt)]
            for spelt in (first, second)
        )
    except ValueError:
        return False
    stated = unit_names.conditions(first), unit_names.conditions(second)
    if all(stated) and stated[0] != stated[1]:
        return True
    # One may spell out what the other leaves open, as "t/h" does for "ton/h".
    if sizes := [a.to(b.units).magnitude for a in these for b in those if a.is_compatible_with(b)]:
        return not any(isclose(size, 1.0) for size in sizes)
    # pint may have misread one, unless it is a power against something else.
    return any(all(x.is_compatible_with("W") for x in side) for side in (these, those))
