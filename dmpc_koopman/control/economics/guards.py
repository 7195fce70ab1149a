"""Further limits that keep a plan from exploiting its model. They cost no real money."""

from collections.abc import Iterator

import numpy as np

from dmpc_koopman.control.prediction import PredictionModel
from dmpc_koopman.control.problem import Problem
from dmpc_koopman.control.schedule import Schedule
from dmpc_koopman.control.signals import Hinge, Output, Signal

_MARGIN = 0.05  # of the logged range, to each side
# The prices for passing a guard by an output's whole range, in all that a step can otherwise cost.
_RANGE_PRICE, _BACK_OFF_PRICE = 20.0, 1000.0


class GuardedOutput(Output):
    """Adds a hinge at each end of the logged range, and one to back off from each first limit."""

    logged: tuple[float, float] | None = None
    worth: float  # of one unit

    def hinges(self) -> Iterator[Hinge]:
        yield from super().hinges()
        for sign in (-1, 1):
            if self.logged:
                yield Hinge(f"logged {sign}", sign, self._edge(sign), _RANGE_PRICE * self.worth)
            if self.probability and (limit := self.first_limit(sign)) is not None:
                yield Hinge(back_off_key(sign), sign, limit, _BACK_OFF_PRICE * self.worth)

    def _edge(self, sign: int) -> float:
        """The range's end, moved out to where the study wants the output to be."""
        assert self.logged is not None
        wanted = [*_values(self.setpoint), *_values(self.first_limit(-sign))]
        span = self.logged[1] - self.logged[0]
        return (
            sign * max(sign * value for value in [self.logged[sign > 0], *wanted])
            + sign * _MARGIN * span
        )


def back_off_key(sign: int) -> str:
    return f"back-off {sign}"


def guarded(problem: Problem, model: PredictionModel) -> Problem:
    """The problem with the guards that it asks for on its outputs."""
    stays = problem.control.stay_in_logged_range
    if not (stays or any(spec.probability for spec in problem.outputs.values())):
        return problem
    sizes = dict(zip(model.outputs, 4 * model.output_sizes, strict=True))
    spans = {name: _span(name, spec, model, sizes) for name, spec in problem.signals.items()}
    stakes = [_stake(spec, spans[name]) for name, spec in problem.signals.items()]
    outputs = {
        name: GuardedOutput(
            **dict(spec),
            logged=model.logged.get(name) if stays else None,
            worth=(sum(stakes) or 1) / spans[name],
        )
        for name, spec in problem.outputs.items()
    }
    return problem.model_copy(update={"outputs": outputs})


def input_ranges(problem: Problem, model: PredictionModel) -> dict[str, tuple[float, float]]:
    """Where the inputs have to stay, as far as their own limits allow."""
    if not problem.control.stay_in_logged_range:
        return {}
    ranges = {name: model.logged[name] for name in problem.inputs if name in model.logged}
    return {
        name: (low - _MARGIN * (high - low), high + _MARGIN * (high - low))
        for name, (low, high) in ranges.items()
    }


def _span(name: str, spec: Signal, model: PredictionModel, sizes: dict[str, float]) -> float:
    low, high = model.logged.get(name) or (min(_values(spec.min)), max(_values(spec.max)))
    return high - low if 0 < high - low < np.inf else float(sizes.get(name, 1.0))


def _stake(spec: Signal, span: float) -> float:
    """What it costs to move the signal over its range. Soft limits count over its margin."""
    price = max(map(abs, _values(spec.price))) + _MARGIN * sum(h.slope for h in spec.hinges())
    return price * span + (spec.tracking_cost + getattr(spec, "move_cost", 0)) * span**2


def _values(quantity: float | Schedule | None) -> list[float]:
    if isinstance(quantity, Schedule):
        return list(quantity.values)
    return [] if quantity is None else [quantity]
