"""The ``[derived]`` tables: weighted sums of logged signals, such as a site's grid import."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from math import isclose
from typing import Any

from pydantic import Field, field_validator

from dmpc_koopman._units import same
from dmpc_koopman.problem import units
from dmpc_koopman.problem.signals import Signal

_CHANGES = {"°C": "Δ°C", "°F": "Δ°F"}


class Derived(Signal):
    """At step k it adds up the inputs and disturbances of that step, and the outputs after it."""

    sum: dict[str, float] = Field(min_length=1)

    def value(self, values: Mapping[str, Any]) -> Any:
        """From numbers, arrays or symbols."""
        return sum(weight * values[name] for name, weight in self.sum.items())

    def size(self, sizes: Mapping[str, float]) -> float:
        """That of its largest part."""
        parts = (abs(weight) * sizes[name] for name, weight in self.sum.items())
        return max((size for size in parts if size < float("inf")), default=1.0)

    def formula(self) -> str:
        """The sum as text.

        >>> Derived(sum={"charge": 1, "discharge": -0.9}).formula()
        'charge − 0.9 discharge'
        """
        parts = [
            f"{'+' if weight > 0 else '−'} {f'{abs(weight):g} ' * (abs(weight) != 1)}{name}"
            for name, weight in self.sum.items()
        ]
        return " ".join(parts).removeprefix("+ ")

    def misfits(self, unit_of: Mapping[str, str]) -> Iterator[str]:
        """Parts that are added as they are, though they are in another unit of the same kind."""
        for name, weight in self.sum.items():
            with suppress(ValueError):
                factor = units.change(1.0, unit_of[name], self.unit)
                if abs(weight) == 1 and not isclose(factor, 1):
                    yield (
                        f"{name} is in {unit_of[name]} and the sum in {self.unit}, but weights "
                        f"convert nothing; give it the weight {weight * factor:g}"
                    )

    @field_validator("sum")
    @classmethod
    def _no_zero(cls, weights: dict[str, float]) -> dict[str, float]:
        for name in (name for name, weight in weights.items() if weight == 0):
            raise ValueError(f"{name} has the weight 0; leave it out")
        return weights


def unit_of_sum(given: str, weights: Mapping[str, Any], unit_of: Mapping[str, str]) -> str:
    """By default, that of the first part with a weight of ±1. Two temperatures differ by a change.

    >>> unit_of_sum("", {"flow": 1, "return": -1}, {"flow": "°C", "return": "°C"})
    'Δ°C'
    """
    plain = (unit_of[name] for name, weight in weights.items() if weight in (1, -1))
    unit = given or next(filter(None, plain), "")
    own = [w for name, w in weights.items() if unit_of[name] and isinstance(w, int | float)]
    if own and abs(sum(own)) < 1e-9:
        for scale, change in _CHANGES.items():
            if same(unit, scale):
                return change
    return unit
