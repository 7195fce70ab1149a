"""What a controller is asked to do, and how it is tuned."""

import warnings
from collections.abc import Mapping
from datetime import datetime
from math import inf
from typing import Any, Literal, Self

import numpy as np
from pydantic import (
    Field,
    PositiveInt,
    PrivateAttr,
    ValidationInfo,
    field_validator,
    model_validator,
)

from dmpc_koopman._common import Array
from dmpc_koopman._units import differ, same
from dmpc_koopman.problem.clock import between
from dmpc_koopman.problem.derived import Derived, unit_of_sum
from dmpc_koopman.problem.periods import Calendar
from dmpc_koopman.problem.schedule import schedules
from dmpc_koopman.problem.signals import Disturbance, Input, Output, Signal
from dmpc_koopman.problem.terms import terms_of
from dmpc_koopman.problem.terms.base import Steps, Term
from dmpc_koopman.problem.toml_table import Named, Table, require_defined
from dmpc_koopman.problem.unit_parsing import Translator, naming
from dmpc_koopman.problem.units import Seconds, seconds, steps
from dmpc_koopman.qp.solvers import check_solver

MAX_HORIZON = 2000
ROLES = ("inputs", "outputs", "disturbances", "derived")  # the tables that hold signals


class ControlSettings(Table):
    sample_time: Seconds = Field(gt=0)
    horizon: int = Field(ge=1, le=MAX_HORIZON)
    blocks: tuple[PositiveInt, ...] = ()  # steps that each move is held for; the last repeats
    solver: str = "daqp"
    solver_options: dict[str, Any] = Field(default_factory=dict)
    time_limit: Seconds | None = Field(None, gt=0)  # for one solve
    history: int | None = Field(None, ge=1)  # steps that do-mpc's data keeps
    stay_in_logged_range: bool = False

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
    """All that a controller needs besides its model.

    Attributes:
        typed: The quantities that were given with units, as they were typed, by dotted key.
    """

    currency: str = ""
    typed: dict[str, str] = Field(default_factory=dict, repr=False)
    inputs: dict[str, Input] = Field(min_length=1)
    outputs: dict[str, Output] = Field(min_length=1)
    disturbances: dict[str, Disturbance] = Field(default_factory=dict)
    derived: dict[str, Derived] = Field(default_factory=dict)
    control: ControlSettings
    estimator: EstimatorSettings = EstimatorSettings()
    _date: datetime | None = PrivateAttr(None)

    @property
    def signals(self) -> dict[str, Signal]:
        """Those that have limits and costs."""
        return {**self.inputs, **self.outputs, **self.derived}

    @property
    def terms(self) -> list[Term]:
        """The economics: every cost and limit."""
        return [term for name, spec in self.signals.items() for term in terms_of(name, spec)]

    @property
    def named(self) -> dict[str, Named]:
        """Those that are logged."""
        return {**self.inputs, **self.disturbances, **self.outputs}

    @property
    def tables(self) -> dict[str, Named]:
        """Those of all signals."""
        return {**self.named, **self.derived}

    def role(self, name: str) -> str:
        """The table that holds a signal."""
        return next(role for role in ROLES if name in getattr(self, role))

    @property
    def model_inputs(self) -> list[str]:
        return [*self.inputs, *self.disturbances]

    @property
    def origin(self) -> datetime | None:
        """The date of time 0 by which forecasts with dates are lined up."""
        return self.date

    @property
    def date(self) -> datetime | None:
        """The date of time 0: the run's, or else that of the dated schedules if they agree."""
        starts = [schedule.start for _, schedule in schedules(self.tables) if schedule.start]
        agree = starts and not any(between(self._date or starts[0], start) for start in starts)
        return starts[0] if agree else self._date  # a schedule may know the time zone

    def dated(self, origin: datetime) -> Self:
        """For a run whose time 0 is at this date. The schedules are not moved."""
        problem = self.model_copy()
        problem._date = origin
        return problem

    @property
    def has_peaks(self) -> bool:
        return any(spec.peak for spec in self.signals.values())

    @property
    def idle_loads(self) -> list[str]:
        """The disturbances that are part of a sum, and so need not act on the model."""
        return [n for n in self.disturbances if any(n in d.sum for d in self.derived.values())]

    def parts(self, name: str) -> list[str]:
        """Those of a derived signal, or else the signal itself."""
        return list(self.derived[name].sum) if name in self.derived else [name]

    def lead(self, name: str) -> float:
        """How long after a step begins a signal has the value that the step pays for."""
        return self.control.sample_time * any(part in self.outputs for part in self.parts(name))

    def with_derived(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """These values, and that of each derived signal whose parts are all among them."""
        whole = {n: spec for n, spec in self.derived.items() if spec.sum.keys() <= values.keys()}
        return {**values, **{name: spec.value(values) for name, spec in whole.items()}}

    def with_derived_sizes(self, sizes: Mapping[str, float]) -> dict[str, float]:
        return {**sizes, **{name: spec.size(sizes) for name, spec in self.derived.items()}}

    def steps(
        self, values: Mapping[str, Array], before: Mapping[str, float], start: float = 0.0
    ) -> dict[str, Steps]:
        """For each of the ``signals`` whose values are given, what its terms need to charge it.

        Args:
            values: Of successive steps. An output's are those that the steps lead to.
            before: The inputs before the first step. One that is left out has not moved.
            start: The time at which that step begins.
        """
        calendar, values = (
            Calendar(self.control.sample_time, self.date),
            self.with_derived(values),
        )
        starts = start + calendar.step * np.arange(max(map(len, values.values()), default=0))
        return {
            name: Steps(own, starts, calendar, self.lead(name), before.get(name, own[0]))
            for name in self.signals
            if (own := values.get(name)) is not None
        }

    def check_units(self, units: Mapping[str, str], source: str) -> None:
        """Warn where a log or a model gives a signal a unit that may not be the study's.

        It is an error if the two certainly differ, and typed quantities were converted.
        """
        for name, text in self.unit_conflicts(units, source).items():
            converted = any(f".{name}." in f"{key}." for key in self.typed)
            if converted and differ(self.named[name].unit, units[name]):
                raise ValueError(text)
            warnings.warn(text, stacklevel=2)

    def unit_conflicts(self, units: Mapping[str, str], source: str) -> dict[str, str]:
        return {
            name: f"{name} is in {spec.unit} in the study, but in {units[name]} in {source}; "
            f'set unit = "{units[name]}", or convert the log with data.scale'
            for name, spec in self.named.items()
            if spec.unit and units.get(name) and not same(spec.unit, units[name])
        }

    @model_validator(mode="before")
    @classmethod
    def _without_units(cls, tables: Any, info: ValidationInfo) -> Any:
        control = tables.get("control") if isinstance(tables, dict) else None
        step = dict(control).get("sample_time") if isinstance(control, dict | Table) else None
        with naming("control.sample_time"):
            step = seconds(step)
        if not (isinstance(step, int | float | str) and 0 < float(step) < inf):
            return tables  # validation will say what is wrong
        translator = Translator(float(step), str(tables.get("currency", "")), info.context)
        tables = cls._translated(dict(tables), translator)
        typed = {**tables.get("typed", {}), **translator.typed}
        return {"currency": translator.currency, **tables, "typed": typed}

    @classmethod
    def _translated(cls, tables: dict[str, Any], translator: Translator) -> dict[str, Any]:
        if isinstance(control := tables["control"], dict) and "horizon" in control:
            with naming("control.horizon"):
                tables["control"] = control | {
                    "horizon": steps(control["horizon"], translator.step)
                }
        if isinstance(derived := tables.get("derived"), dict):
            tables["derived"] = {name: _with_unit(table, tables) for name, table in derived.items()}
        for role in ROLES:
            if isinstance(signals := tables.get(role), dict):
                tables[role] = {
                    name: translator.table(f"{role}.{name}", table, unit_of(tables, name))
                    for name, table in signals.items()
                }
        return tables

    @model_validator(mode="after")
    def _signals_fit(self) -> Self:
        names = [*self.model_inputs, *self.outputs, *self.derived]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(
                    f"{name!r} has two of the roles input, output, disturbance and derived"
                )
            if name == "default":
                raise ValueError("do-mpc reserves the name 'default'; rename that signal")
        for name, spec in self.disturbances.items():
            if spec.period and spec.period < self.control.sample_time:
                raise ValueError(
                    f"disturbances.{name}.period: {spec.period:g} s is shorter than a step; "
                    'give it a unit, as in "24 h"'
                )
        for term in self.terms:
            try:
                term.check(self.control.sample_time)
            except ValueError as error:
                raise ValueError(f"{self.role(term.signal)}.{term.signal}.{error}") from None
        return self

    @model_validator(mode="after")
    def _sums_fit(self) -> Self:
        units = {name: spec.unit for name, spec in self.named.items()}
        for name, spec in self.derived.items():
            key = f"derived.{name}.sum"
            for part in spec.sum.keys() & self.derived.keys():
                raise ValueError(f"{key}: {part} is derived too; list its parts instead")
            require_defined(key, spec.sum, self.named)
            for text in spec.misfits(units):
                if any(typed.startswith(f"derived.{name}.") for typed in self.typed):
                    raise ValueError(f"{key}: {text}")
                warnings.warn(f"{key}: {text}", stacklevel=2)
        return self


def _with_unit(table: Any, tables: dict[str, Any]) -> Any:
    """A derived signal's table with the unit that its parts give it."""
    if not (isinstance(table, dict) and isinstance(weights := table.get("sum"), dict)):
        return table
    given, parts = table.get("unit", ""), {name: unit_of(tables, name) for name in weights}
    return table | {"unit": unit_of_sum(given, weights, parts)} if isinstance(given, str) else table


def unit_of(tables: dict[str, Any], name: Any) -> str:
    """A signal's unit, from tables that have not been validated yet."""
    for role in ROLES:
        if isinstance(signals := tables.get(role), dict) and str(name) in signals:
            table = signals[str(name)]
            return str(dict(table).get("unit", "")) if isinstance(table, dict | Table) else ""
    return ""
