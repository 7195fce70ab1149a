"""``tracking_cost · (value − setpoint)²``."""

from collections.abc import Iterator
from typing import Any, Self

from pydantic import Field, model_validator

from dmpc_koopman.problem.schedule import Varying
from dmpc_koopman.problem.terms.base import Given, Level, Term, Words
from dmpc_koopman.problem.toml_table import Table


class TrackingKeys(Table):
    setpoint: Varying | None = None
    tracking_cost: float = Field(0.0, ge=0)

    @model_validator(mode="after")
    def _both_or_neither(self) -> Self:
        if (self.setpoint is None) != (self.tracking_cost == 0):
            raise ValueError("setpoint and a positive tracking_cost go together; give both")
        return self


class Tracking(Term):
    title = "Tracking"

    @property
    def applies(self) -> bool:
        return self.spec.setpoint is not None

    def quantities(self) -> dict[str, Level]:
        return {"setpoint": self.spec.setpoint}

    def changeable(self) -> dict[str, Any]:
        return {"setpoint": self.spec.setpoint}

    def cost(self, value: Any, given: Given) -> Any:
        return self.spec.tracking_cost * (value - given["setpoint"]) ** 2

    def describe(self, words: Words) -> Iterator[str]:
        cost = words.cost("tracking_cost", self.spec.tracking_cost, squared=True)
        yield f"Off the setpoint of {words.level('setpoint', self.spec.setpoint)}: {cost}"
