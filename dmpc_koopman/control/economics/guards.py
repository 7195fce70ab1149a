"""Further limits that keep a plan from exploiting its model. They cost no real money.

They are soft limits with high prices, so they give way to the study's hard limits.
"""

from collections.abc import Iterator

import numpy as np

from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.control.schedule import every_value
from dmpc_koopman.control.signals import Hinge, Input, Output, Signal

_MARGIN = 0.05  # of the logged range, to each side
# The prices for passing a guard by a signal's whole range, in all that a step can otherwise cost.
_RANGE_PRICE, _BACK_OFF_PRICE = 20.0, 1000.0


class Guarded(Signal):
    """Adds a hinge at each end of the logged range."""

    logged: tuple[float, float] | None = None
    worth: float  # of one unit

    def hinges(self) -> Iterator[Hinge]:
        yield from super().hinges()
        for sign in (-1, 1) if self.logged else ():
            yield Hinge(f"logged {sign}", sign, self._edge(sign), _RANGE_PRICE * self.worth)

    def confines(self, value: float) -> bool:
        """Whether the value is at an end of the logged range, with room left to its own limits."""
        low, high = self.widest
        if not (self.logged and low < value < high):
            return False
        tolerance = 1e-4 * (self.logged[1] - self.logged[0])
        return any(abs(value - self._edge(sign)) <= tolerance for sign in (-1, 1))

    def _edge(self, sign: int) -> float:
        """The range's end, moved out to where the study wants the signal to be."""
        assert self.logged is not None
        wanted = [*every_value(self.setpoint), *every_value(self.first_limit(-sign))]
        furthest = sign * max(sign * value for value in [self.logged[sign > 0], *wanted])
        return furthest + sign * _MARGIN * (self.logged[1] - self.logged[0])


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
