"""The slacks and rows that stand for ``fmax`` and ``fabs`` in do-mpc's costs."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import casadi as ca
import numpy as np

from dmpc_koopman._buffered import Buffered
from dmpc_koopman._common import Array, Indices
from dmpc_koopman.qp.adapter.model import entry_names
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.forms.epigraph import Epigraph, NoEpigraph, epigraph, has_kinks

OTHERWISE = 'or keep it and use solver="ipopt"'
_ARGUMENTS = {
    "lterm": ("x", "u", "z", "tvp", "p"),
    "mterm": ("x", "tvp", "p"),
    "rterm": ("x", "u", "u_prev", "z", "tvp", "p"),
}


class Weights:
    """Watches the weights of one cost's maxima, at each step and in each scenario."""

    def __init__(self, mpc: Any, cost: str, function: ca.Function, names: list[str]) -> None:
        model, horizon = mpc.model, mpc.settings.n_horizon
        self._cost, self._names = cost, names
        self._steps = [horizon] if cost == "mterm" else list(range(horizon))
        scenarios = getattr(mpc, "n_combinations", 1) if mpc.settings.n_robust else 1
        first_p = model.n_x + (horizon + 1) * model.n_tvp
        tvp = np.arange(model.n_x, first_p).reshape(horizon + 1, model.n_tvp)[self._steps]
        p = first_p + np.arange(scenarios * model.n_p).reshape(scenarios, model.n_p)
        self._places = np.hstack([np.repeat(tvp, scenarios, 0), np.tile(p, (len(tvp), 1))])
        self._function = Buffered(function.map(len(self._places)))

    def __call__(self, p: Array) -> str | None:
        """What is wrong with them for these values of ``opt_p``."""
        negative = self._function(p[self._places.ravel()])[0] < 0
        if not negative.any():
            return None
        step, _, which = np.argwhere(negative.reshape(len(self._steps), -1, len(self._names)))[0]
        return (
            f"{self._cost} is not convex in {self._names[which]}, "
            f"whose weight has the wrong sign at step {self._steps[step]}"
        )


class SmoothCost:
    """One of do-mpc's costs with slacks for its maxima.

    While the problem is stated, do-mpc calls this in place of the cost. So the arguments and the
    scenarios' probabilities are do-mpc's own, and each call gets slacks of its own.

    Attributes:
        function: Maps the cost's arguments and its slacks to the cost and the rows.
        entry, size: The name and size of the slacks in ``_eps``.
    """

    def __init__(
        self, mpc: Any, name: str, function: ca.Function, weights: Weights | None = None
    ) -> None:
        self.name, self.entry = name, f"{name} slacks"
        self.function, self.weights = function, weights
        self.n_slacks, self.n_rows = function.numel_in(function.n_in() - 1), function.numel_out(1)
        horizon = mpc.settings.n_horizon
        self._steps = range(horizon - 1, horizon) if name == "mterm" else range(horizon)
        self._in_one_step = mpc.settings.nl_cons_single_slack
        self.size = self.n_slacks * (len(self._steps) if self._in_one_step else 1)

    def places(self, mpc: Any) -> Indices:
        """Its slacks in ``opt_x``, with a row for each step and branch, in do-mpc's order."""
        places = []
        for i, k in enumerate(self._steps):
            step, first = (0, i * self.n_slacks) if self._in_one_step else (k, 0)
            for branch in range(mpc.scenario_tree["n_scenarios"][k + 1]):
                places.append(
                    mpc._opt_x.f["_eps", step, branch, self.entry][first:][: self.n_slacks]
                )
        return np.array(places, dtype=np.intp)

    def stand_in(self, mpc: Any, rows: list[Any]) -> Any:
        """A function like do-mpc's own for this cost, which also adds to ``rows``."""
        places: list[list[int]] = []

        def cost(*arguments: Any) -> Any:
            if not places:  # do-mpc has only just made its variables
                places.extend(self.places(mpc).tolist())
            value, own_rows = self.function(*arguments, mpc._opt_x.cat[places[len(rows)]])
            rows.append(own_rows)
            return value

        return cost


def smooth_costs(mpc: Any, for_ipopt: bool) -> list[SmoothCost]:
    """Those of the costs that have maxima. IPOPT takes a cost as it is if slacks will not do."""
    costs = []
    for name in _ARGUMENTS:
        is_stated = mpc.flags["rterm_fun" if name == "rterm" else "set_objective"]
        if is_stated and has_kinks(getattr(mpc, f"{name}_fun")):
            try:
                costs.append(_smooth_cost(mpc, name, for_ipopt))
            except NoEpigraph as error:
                if not for_ipopt:
                    raise ValueError(f"{error}; change that term, {OTHERWISE}") from None
    return [cost for cost in costs if cost]


@contextmanager
def standing_in(mpc: Any, costs: list[SmoothCost]) -> Iterator[list[list[Any]]]:
    """Within this, do-mpc states the smooth costs. Yields a list for the rows of each."""
    stated = {f"{cost.name}_fun": getattr(mpc, f"{cost.name}_fun") for cost in costs}
    rows: list[list[Any]] = [[] for _ in costs]
    for attribute, cost, own_rows in zip(stated, costs, rows, strict=True):
        setattr(mpc, attribute, cost.stand_in(mpc, own_rows))
    try:
        yield rows
    finally:
        vars(mpc).update(stated)


def positions(mpc: Any, costs: list[SmoothCost], first_row: int) -> list[Indices]:
    """For each slack and then for each row, its positions at all steps, ordered like ``Bounds``."""
    slacks, rows, first = [], [], mpc.n_opt_x + first_row
    for cost in costs:
        places = cost.places(mpc)
        slacks += list(places.T)
        rows += list(first + np.arange(len(places) * cost.n_rows).reshape(len(places), -1).T)
        first += len(places) * cost.n_rows
    return slacks + rows


def _smooth_cost(mpc: Any, name: str, for_ipopt: bool) -> SmoothCost | None:
    symbols = _symbols(mpc.model)
    arguments = [symbols[key] for key in _ARGUMENTS[name]]
    variables, parameters = ca.vertcat(*arguments[:-2]), ca.vertcat(*arguments[-2:])
    function = getattr(mpc, f"{name}_fun")
    try:
        stated = (function if function.is_a("SXFunction") else function.expand())(*arguments)
    except RuntimeError:  # an MX operation with no scalar form; the diagnosis takes it from here
        return None
    try:
        smooth = epigraph(stated, variables, parameters)
    except NoEpigraph as error:
        raise NoEpigraph(f"{name} is not quadratic or piecewise linear: {error}") from None
    if smooth is None:
        return None

    weights, cost = _checked_weights(mpc, name, smooth, parameters), smooth.cost
    if weights and for_ipopt:
        cost = ca.if_else(ca.mmin(smooth.weights) < 0, stated, cost)
    if name == "rterm" and (flat(mpc._u_scaling) != 1).any():
        _warn_of_scaled_previous_input(mpc, stated, symbols["u_prev"])
    function = ca.Function(name, [*arguments, smooth.slacks], [cost, smooth.rows])
    return SmoothCost(mpc, name, function, weights)


def _checked_weights(mpc: Any, name: str, smooth: Epigraph, parameters: ca.SX) -> Weights | None:
    """None if they are all numbers. Otherwise they are checked at their present values."""
    for weight, term in zip(smooth.weights.nonzeros(), smooth.names, strict=True):
        if weight.is_constant():
            raise NoEpigraph(f"{name} is not convex in {term}, whose weight has the wrong sign")
    if not smooth.names:
        return None
    function = ca.Function("weights", [parameters], [smooth.weights])
    weights = Weights(mpc, name, function, smooth.names)
    if (p := _present_parameters(mpc)) is not None and (complaint := weights(p)):
        raise NoEpigraph(complaint)
    return weights


def _present_parameters(mpc: Any) -> Array | None:
    """The start of ``opt_p``, or None if they are not given properly, which is reported later."""
    model, parts = mpc.model, [np.zeros(mpc.model.n_x)]
    counts = {"tvp": mpc.settings.n_horizon + 1, "p": getattr(mpc, "n_combinations", 1)}
    for kind, count in counts.items():
        if size := count * getattr(model, f"n_{kind}"):
            if not mpc.flags[f"set_{kind}_fun"]:
                return None
            parts.append(flat(getattr(mpc, f"{kind}_fun")(mpc.t0)))
            if parts[-1].size != size:
                return None
    return np.concatenate(parts)


def _symbols(model: Any) -> dict[str, ca.SX]:
    """With the model's names, so that a message can quote a term."""
    names = {key: entry_names(model[key]) for key in ("x", "u", "z", "tvp", "p")}
    names["u_prev"] = [f"{name}_prev" for name in names["u"]]
    return {key: ca.vertcat(ca.SX(0, 1), *map(ca.SX.sym, own)) for key, own in names.items()}


def _warn_of_scaled_previous_input(mpc: Any, rterm: ca.SX, u_prev: ca.SX) -> None:
    if ca.depends_on(rterm, u_prev[np.flatnonzero(flat(mpc._u_scaling) != 1).tolist()]):
        warnings.warn(
            "do-mpc gives a custom rterm u_prev divided by the input's scaling, but u unscaled; "
            "a move is u - scaling * u_prev",
            stacklevel=2,
        )
