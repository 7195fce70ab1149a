"""What a controller is asked to do, and how it is tuned."""

from typing import Any, Literal, Self

from pydantic import Field, PositiveInt, field_validator, model_validator

from dmpc_koopman.control.signals import Disturbance, Input, Named, Output, Signal
from dmpc_koopman.control.toml_table import Table
from dmpc_koopman.qp.solvers import check_solver

MAX_HORIZON = 2000


class ControlSettings(Table):
    sample_time: float = Field(gt=0)
    horizon: int = Field(ge=1, le=MAX_HORIZON)
    blocks: tuple[PositiveInt, ...] = ()  # steps that each move is held for; the last repeats
    solver: str = "daqp"
    solver_options: dict[str, Any] = Field(default_factory=dict)
    time_limit: float | None = Field(None, gt=0)  # seconds for one solve
    history: int | None = Field(None, ge=1)  # steps that do-mpc's data keeps

    @field_validator("solver")
    @classmethod
    def _known(cls, name: str) -> str:
        return check_solver(name)


class EstimatorSettings(Table):
    """The variances are those of standardised signals."""

    kind: Literal["kalman", "ekf", "mhe"] = "kalman"
    disturbance: Literal["auto", "output", "state"] = "auto"
    horizon: int = Field(10, ge=1, le=200)  # of "mhe"
    process_noise: float = Field(0.1, gt=0)
    measurement_noise: float = Field(0.5, gt=0)
    initial_covariance: float = Field(1.0, gt=0)


class Problem(Table):
    """All that a controller needs besides its model."""

    inputs: dict[str, Input] = Field(min_length=1)
    outputs: dict[str, Output] = Field(min_length=1)
    disturbances: dict[str, Disturbance] = Field(default_factory=dict)
    control: ControlSettings
    estimator: EstimatorSettings = EstimatorSettings()

    @property
    def signals(self) -> dict[str, Signal]:
        """Those that have limits and costs."""
        return {**self.inputs, **self.outputs}

    @property
    def named(self) -> dict[str, Named]:
        return {**self.inputs, **self.disturbances, **self.outputs}

    @property
    def model_inputs(self) -> list[str]:
        return [*self.inputs, *self.disturbances]

    @model_validator(mode="after")
    def _one_role_each(self) -> Self:
        names = [*self.model_inputs, *self.outputs]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"{name!r} has two of the roles input, output and disturbance")
            if name == "default":
                raise ValueError("do-mpc reserves the name 'default'; rename that signal")
        return self
