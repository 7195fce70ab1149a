"""Further limits that keep a plan from exploiting its model. They cost no real money.

They are soft limits with high prices, so they give way to the study's hard limits.
"""

import warnings
from collections.abc import Iterator
from typing import Self

import numpy as np
from pydantic import model_validator

from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.problem.schedule import Schedule, at, every_value, mapped
from dmpc_koopman.problem.signals import Hinge, Input, Output, Signal
from dmpc_koopman.problem.specification import Problem

_MARGIN, _NEAR = 0.05, 0.01  # of the logged range: added to each side, and counted as its end
# The prices for passing a guard by a signal's whole range, in all that a step can otherwise cost.
_RANGE_PRICE, _BACK_OFF_PRICE = 20.0, 1000.0


class Guarded(Signal):
    """Adds a hinge at each end of the logged range."""

    logged: tuple[float, float] | None = None
    worth: float  # of one unit

    @property
    def margin(self) -> float:
        return _MARGIN * (self.logged[1] - self.logged[0]) if self.logged else 0.0

    def hinges(self) -> Iterator[Hinge]:
        yield from super().hinges()
        for sign in (-1, 1) if self.logged else ():
            yield Hinge(f"logged {sign}", sign, self._edge(sign), _RANGE_PRICE * self.worth)

    def confines(self, value: float, time: float) -> bool:
        """Whether the value is at an end of the logged range, with room left to its own limits."""
        if not (self.logged and at(self.min, time) < value < at(self.max, time)):
            return False
        tolerance = _NEAR * (self.logged[1] - self.logged[0])
        return any(abs(value - at(self._edge(sign), time)) <= tolerance for sign in (-1, 1))

    def _edge(self, sign: int) -> float | Schedule:
        """The range's end, moved out to where the study wants the signal to be."""
        assert self.logged is not None
        wanted = [self.setpoint, *(tier.limit for tier in self.tiers(-sign)[:1])]
        followed = next((each for each in wanted if isinstance(each, Schedule)), -sign * np.inf)
        others = [value for each in wanted if each is not followed for value in every_value(each)]
        least = max(sign * value for value in [self.logged[sign > 0], *others])
        margin = self.margin
        return mapped(followed, lambda values: sign * (np.maximum(sign * values, least) + margin))

    @model_validator(mode="after")
    def _outweighs_its_price(self) -> Self:
        """A guard's cost is fixed at the set-up, where a price can be updated."""
        if self.logged and max(map(abs, every_value(self.price))) > _RANGE_PRICE * self.worth / 4:
            warnings.warn(
                "this price is far above the study's, so stay_in_logged_range may no longer hold; "
                "give the study a price of the usual size",
                stacklevel=2,
            )
        return self


class GuardedInput(Guarded, Input):
    pass


class GuardedOutput(Guarded, Output):
    """Also adds a hinge to back off from each first limit."""

    def hinges(self) -> Iterator[Hinge]:
        yield from super().hinges()
        for sign in (-1, 1) if self.probability else ():
            if (limit := self.first_limit(sign)) is not None:
                yield Hinge(back_off_key(sign), sign, limit, _BACK_OFF_PRICE * self.worth)


def back_off_key(sign: int) -> str:
    return f"back-off {sign}"


def guarded(problem: Problem, model: PredictionModel) -> Problem:
    """The problem with the guards that it asks for."""
    stays = problem.control.stay_in_logged_range
    if not (stays or any(spec.probability for spec in problem.outputs.values())):
        return problem
    sizes = dict(zip(model.outputs, 4 * model.output_sizes, strict=True))
    spans = {name: _span(name, spec, model, sizes) for name, spec in problem.signals.items()}
    stake = sum(_stake(spec, spans[name]) for name, spec in problem.signals.items()) or 1

    def guard(name: str, spec: Signal) -> Guarded:
        kind = GuardedInput if name in problem.inputs else GuardedOutput
        logged = model.logged.get(name) if stays else None
        return kind(**dict(spec), logged=logged, worth=stake / spans[name])

    roles = {"inputs": problem.inputs.items(), "outputs": problem.outputs.items()}
    return problem.model_copy(
        update={role: {n: guard(n, spec) for n, spec in specs} for role, specs in roles.items()}
    )


def _span(name: str, spec: Signal, model: PredictionModel, sizes: dict[str, float]) -> float:
    low, high = model.logged.get(name) or spec.widest
    return high - low if 0 < high - low < np.inf else float(sizes.get(name, 1.0))


def _stake(spec: Signal, span: float) -> float:
    """What it costs to move the signal over its range. Soft limits count over its margin."""
    price = max(map(abs, every_value(spec.price))) + _MARGIN * sum(h.slope for h in spec.hinges())
    return price * span + (spec.tracking_cost + getattr(spec, "move_cost", 0)) * span**2
