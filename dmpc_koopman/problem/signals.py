"""The ``[inputs]``, ``[outputs]`` and ``[disturbances]`` tables. ``terms/`` defines most keys.

Quantities are in the logs' own units, and costs in one currency per control step.
"""

from math import inf
from typing import Any, Self

from pydantic import Field, model_validator

from dmpc_koopman.problem.schedule import Schedule, Varying, ever_above
from dmpc_koopman.problem.terms import KINDS, quantities_of, terms_of
from dmpc_koopman.problem.terms.limits import SIDES, LimitKeys
from dmpc_koopman.problem.terms.movement import MovementKeys
from dmpc_koopman.problem.terms.peak import PeakKeys
from dmpc_koopman.problem.terms.price import PriceKeys
from dmpc_koopman.problem.terms.total import TotalKeys
from dmpc_koopman.problem.terms.tracking import TrackingKeys
from dmpc_koopman.problem.toml_table import Named, Range
from dmpc_koopman.problem.units import Seconds, Share


class Signal(TotalKeys, PeakKeys, TrackingKeys, LimitKeys, PriceKeys):
    """A signal that can have costs and limits."""

    def stated(self) -> dict[str, float | Schedule]:
        """The limits and the setpoint that it has. Of soft limits, the first tier's."""
        soft = {side: tiers[0].limit for side in SIDES if (tiers := getattr(self, side))}
        every = {"min": self.min, "max": self.max, "setpoint": self.setpoint, **soft}
        return {k: v for k, v in every.items() if v is not None and v not in (-inf, inf)}

    def quantities(self) -> dict[str, float | Schedule]:
        """Those of all its terms."""
        return {key: value for (_, key), value in quantities_of(terms_of("", self)).items()}

    def changeable(self) -> dict[str, Any]:
        """The keywords of an update that restores this table."""
        return {k: v for kind in KINDS for k, v in kind("", self).changeable().items()}


class Input(MovementKeys, Signal):
    """A manipulated input."""

    is_bounded = True

    @model_validator(mode="after")
    def _pinned_within_limits(self) -> Self:
        if (value := self.pinned) is not None and (
            ever_above(self.min, value) or ever_above(value, self.max)
        ):
            raise ValueError(f"pinned {value:g} is outside min and max; widen them")
        return self


class Output(Signal):
    """A measured output. A reading outside ``valid`` is a sensor fault."""

    valid: Range = (-inf, inf)
    reading_interval: Seconds | None = Field(None, gt=0)  # by default the model's
    probability: Share | None = Field(None, ge=0.5, le=0.999)  # that its first limits hold

    @model_validator(mode="after")
    def _has_limit_to_hold(self) -> Self:
        if self.probability and self.first_limit(-1) is None and self.first_limit(1) is None:
            raise ValueError("probability is that of holding a limit; give the output one")
        return self


class Disturbance(Named):
    """An input that is logged but not manipulated. Without a forecast its last reading holds.

    With a ``period``, it is expected to do what it did that long ago, once that is known.
    """

    forecast: Varying | None = None
    period: Seconds | None = Field(None, gt=0)

    def changeable(self) -> dict[str, Any]:
        return {"forecast": self.forecast}
