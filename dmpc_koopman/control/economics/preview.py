"""A problem's quantities over the horizon, and changes to them between steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import ValidationError

from dmpc_koopman._common import Array, first_fault, suggestion
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.control.schedule import Schedule, at
from dmpc_koopman.control.signals import SIDES, Disturbance, Input, Signal

_CHANGEABLE = ("price", "min", "max", "setpoint", *SIDES, "pinned", "forecast")


class Preview:
    """Stage k holds an input's quantities at step k, and an output's at step k + 1.

    Attributes:
        columns: The (signal, quantity) of each column of ``table``.
        changes: All that ``update`` has changed, as JSON values.
    """

    def __init__(self, problem: Problem, inputs: Sequence[str], typical: Array) -> None:
        self.specs: dict[str, Any] = problem.named
        self.columns = [
            (n, key) for n, spec in problem.signals.items() for key in spec.quantities()
        ]
        self.changes: dict[str, dict[str, Any]] = {}
        self.readings: dict[str, float] = {}  # of the disturbances
        self._inputs, self._typical = inputs, dict(zip(inputs, typical, strict=True))
        self._step = problem.control.sample_time
        self._ahead = self._step * np.arange(problem.control.horizon + 1)
        self._fill()

    def table(self, now: float) -> Array:
        """Every column at each stage."""
        for column, schedule, delay in self._schedules:
            self._table[:, column] = schedule.at(now + delay + self._ahead)
        return self._table

    @property
    def limits_vary(self) -> bool:
        """Whether the inputs' limits are, or ever were, more than the study's two numbers."""
        return self._limits_vary or any(name in self.changes for name in self._inputs)

    def input_limits(self, now: float) -> tuple[Array, Array]:
        """As (horizon, inputs). Pinned inputs and disturbances have equal limits."""
        times = now + self._ahead[:-1]
        lower, upper = zip(*(self._limits(name, times) for name in self._inputs), strict=True)
        return np.column_stack(lower), np.column_stack(upper)

    def held(self, name: str) -> float:
        """A disturbance's last reading, or else its typical value."""
        return self.readings.get(name, self._typical[name])

    def present(self, name: str, now: float) -> float:
        """A disturbance's reading, or else its forecast for now, or else NaN."""
        forecast = self.specs[name].forecast
        return self.readings.get(name, np.nan if forecast is None else float(at(forecast, now)))

    def update(self, name: str, changes: dict[str, Any], now: float) -> None:
        """Check the changes as a study file's are checked, and make all or none of them."""
        if name not in self.specs:
            raise ValueError(f"unknown signal {name!r}; {suggestion(name, self.specs)}")
        old = self.specs[name]
        allowed = [key for key in _CHANGEABLE if key in type(old).model_fields]
        for key in changes:
            if key not in allowed:
                raise ValueError(f"{key} of {name} cannot be updated; {suggestion(key, allowed)}")
        plain = {key: self._plain(old, key, value, now) for key, value in changes.items()}
        fields = dict(plain)
        for side in fields.keys() & SIDES:
            tiers = zip(getattr(old, side), plain[side], strict=True)
            fields[side] = [{**dict(tier), "limit": limit} for tier, limit in tiers]
        try:
            new = type(old).model_validate({**dict(old), **fields})
        except ValidationError as error:
            raise ValueError(f"{name}: {first_fault(error)}") from None
        if isinstance(old, Signal) and new.quantities().keys() != old.quantities().keys():
            raise ValueError(f"an update can move the limits of {name}, but not add or remove one")
        self.specs[name] = new
        self.changes[name] = {**self.changes.get(name, {}), **plain}
        self._fill()

    def _plain(self, spec: Any, key: str, value: Any, now: float) -> Any:
        """A JSON value. An array becomes a schedule with one value a step from now."""
        if key in SIDES:
            count = len(getattr(spec, key))
            listed = isinstance(value, list | tuple) and len(value) == count
            if not listed and count != 1:
                raise ValueError(f"{key} has {count} tiers in the study; give one limit for each")
            return [
                self._plain(spec, "limit", limit, now) for limit in (value if listed else [value])
            ]
        if isinstance(value, Schedule):
            return value.model_dump()
        if value is None or isinstance(value, dict | str):
            return value
        values = np.ravel(value).astype(float).tolist()
        times = (now + self._step * np.arange(len(values))).tolist()
        return values[0] if len(values) == 1 else {"times": times, "values": values}

    def _fill(self) -> None:
        self._table, self._schedules = np.zeros((len(self._ahead), len(self.columns))), []
        for column, (name, key) in enumerate(self.columns):
            if isinstance(value := self.specs[name].quantities()[key], Schedule):
                self._schedules.append((column, value, self._step * (name not in self._inputs)))
            else:
                self._table[:, column] = value
        self._limits_vary = not all(_has_plain_limits(self.specs[name]) for name in self._inputs)

    def _limits(self, name: str, times: Array) -> tuple[Array, Array]:
        spec = self.specs[name]
        if isinstance(spec, Disturbance):
            values = at(self.held(name) if spec.forecast is None else spec.forecast, times)
            values[0] = self.readings.get(name, values[0])
            return values, values
        if spec.pinned is not None:
            return at(spec.pinned, times), at(spec.pinned, times)
        return at(spec.min, times), at(spec.max, times)


def _has_plain_limits(spec: Input | Disturbance) -> bool:
    if isinstance(spec, Disturbance):
        return False
    numbers = isinstance(spec.min, float) and isinstance(spec.max, float)
    return numbers and spec.pinned is None and spec.rate_limit is None
