"""The ``[baselines]`` tables. A setting that is left out is tuned."""

from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dmpc_koopman.problem.schedule import Varying
from dmpc_koopman.problem.toml_table import Table
from dmpc_koopman.problem.units import Seconds, seconds

_Endless = Annotated[float, Field(gt=0, allow_inf_nan=True), BeforeValidator(seconds)]
_KEYS = {
    "fixed": {"value"},
    "pid": {"output", "setpoint", "gain", "integral_time", "derivative_time", "bias", "min", "max"},
    "on-off": {"output", "setpoint", "band", "raises", "min", "max"},
}
TUNABLE = {
    "fixed": ("value",),
    "pid": ("setpoint", "gain", "integral_time"),
    "on-off": ("setpoint", "band"),
}


class Loop(Table):
    """What moves one input, or in a cascade the setpoint of another loop::

        pid      u = bias + gain · (e + ∫ e dt / integral_time − derivative_time · dy/dt)
        on-off   u = max until e < −band / 2, then min until e > band / 2

    with e = setpoint − y. If the input lowers the output, the gain is negative or ``raises`` false.
    """

    kind: Literal["pid", "on-off", "fixed"]
    value: Varying | None = None
    output: str = ""
    setpoint: Varying | None = None
    outer: "Loop | None" = None  # which gives the setpoint
    gain: float | None = None
    integral_time: _Endless | None = None
    derivative_time: Seconds = Field(0.0, ge=0)
    bias: float | None = None  # by default the value before the first step
    band: float | None = Field(None, ge=0)
    raises: bool | None = None
    min: float | None = None
    max: float | None = None

    def chain(self) -> Iterator["Loop"]:
        """This loop, and those around it."""
        yield self
        if self.outer:
            yield from self.outer.chain()

    def missing(self) -> list[str]:
        """The settings that are left to tuning."""
        given = {"setpoint"} if self.outer else set()
        return [
            key for key in TUNABLE[self.kind] if getattr(self, key) is None and key not in given
        ]

    @model_validator(mode="before")
    @classmethod
    def _usual_kind(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return {"kind": "pid" if "output" in table else "fixed", **table}

    @model_validator(mode="after")
    def _suits_its_kind(self) -> Self:
        allowed = _KEYS[self.kind] | ({"kind"} if self.kind == "fixed" else {"kind", "outer"})
        for key in sorted(self.model_fields_set - allowed):
            raise ValueError(f"{key} is no setting of a loop of the kind {self.kind!r}; remove it")
        if self.kind != "fixed" and not self.output:
            raise ValueError("name the output that the loop reads")
        if self.outer and self.setpoint is not None:
            raise ValueError("the outer loop gives the setpoint; remove one of the two")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise ValueError(f"min {self.min:g} is above max {self.max:g}; swap them")
        return self

    @field_validator("outer")
    @classmethod
    def _has_feedback(cls, outer: "Loop | None") -> "Loop | None":
        if outer and outer.kind == "fixed":
            raise ValueError("name the output that the outer loop reads")
        return outer


class Baseline(Table):
    """A loop for each input. An input without one is held at a value that is tuned."""

    label: str = ""
    inputs: dict[str, Loop] = Field(default_factory=dict)
