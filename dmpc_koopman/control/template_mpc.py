"""Controllers whose costs and limits the user writes, as ``template_mpc.py`` does."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from math import inf
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from pydantic import BaseModel

from dmpc_koopman.control.economics.mpc import EconomicMPC
from dmpc_koopman.control.economics.objective import row_name, set_limits
from dmpc_koopman.control.economics.preview import Preview
from dmpc_koopman.control.economics.safeguards import LoggedRange, safeguarded
from dmpc_koopman.problem.schedule import Schedule, mapped
from dmpc_koopman.problem.specification import Problem

# The keys that a template writes out, that ``bind`` applies to any MPC, or that are not an MPC's
# business. Templates in users' folders rely on these lists, so no new cost or limit may join.
_TABLES = {"currency", "typed", "inputs", "outputs", "disturbances", "control", "estimator"}
_CONTROL = {"sample_time", "horizon", "solver", "solver_options", "history", "stay_in_logged_range"}
_TIER = {"limit", "cost", "name"}
_SIGNAL = {
    *("price", "setpoint", "tracking_cost", "move_cost", "min", "max", "soft_min", "soft_max"),
    *("pinned", "forecast", "period"),
    *("label", "unit", "valid", "reading_interval"),
}

Quantity = Callable[[str, str, Any], Any]  # from a signal, a key and the study's value


class BoundTier(NamedTuple):
    """``added_cost`` is what the tier costs above the one before it."""

    name: str
    limit: Any
    added_cost: float


class BoundSignal(NamedTuple):
    """A signal's table in the symbols of one MPC. An output's missing limit is None."""

    value: Any
    price: Any
    setpoint: Any
    tracking_cost: float
    move_cost: float
    min: Any
    max: Any
    soft_min: list[BoundTier]
    soft_max: list[BoundTier]


class TemplateMPC(EconomicMPC):
    """An ``EconomicMPC`` whose prices, setpoints, move costs and limits you write out yourself.

    ``Study.bind`` takes those terms out, and gives you the symbols to write them with. The rest of
    the study, such as a rate limit, stays in force beside what you write. The arguments are those
    of ``EconomicMPC``.
    """

    _remaining_cost: Any = 0

    def set_objective(self, mterm: Any = None, lterm: Any = None) -> None:
        super().set_objective(mterm=mterm, lterm=lterm + self._remaining_cost)

    def setup(self) -> None:
        _take_settings(self, self.preview, self._study)
        self._own_bounds = self._input_bounds()
        written = {row["expr_name"] for row in self.nl_cons_list}
        self._rows = [limit for limit in self._rows if row_name(*limit) in written]
        super().setup()

    def _release(self) -> dict[str, BoundSignal]:
        """Take out the terms that a template writes."""
        study, parameters = self._study, ca.vertsplit(self.model.tvp["economics"])
        symbols = dict(zip(self.preview.columns, parameters, strict=False))
        outputs = dict(zip(self._predictor.outputs, ca.vertsplit(self._y_next), strict=True))
        signals = _signals(self, study, outputs, lambda name, key, _: symbols[name, key])
        remaining, rows = self.lterm, set()
        for name, signal in signals.items():
            remaining = remaining - signal.price * signal.value
            if signal.setpoint is not None:
                remaining -= signal.tracking_cost * (signal.value - signal.setpoint) ** 2
            rows |= {row_name(name, "min"), row_name(name, "max")}
            rows |= {tier.name for tier in (*signal.soft_min, *signal.soft_max)}
        self.nl_cons_list[:] = [row for row in self.nl_cons_list if row["expr_name"] not in rows]
        self.slack_vars_list[:] = [s for s in self.slack_vars_list if s["slack_name"] not in rows]
        for name in study.inputs:
            self.bounds["lower", "_u", name], self.bounds["upper", "_u", name] = -inf, inf
            self.rterm_factor[name] = 0
        self._remaining_cost, self.flags["set_objective"] = remaining, False
        return signals


def bind(mpc: Any, study: Problem) -> dict[str, BoundSignal]:
    """See ``Study.bind``."""
    unwritten = ", ".join(_unwritten(study))
    if isinstance(mpc, TemplateMPC):
        if unwritten:
            warnings.warn(
                f"the template does not write out {unwritten}; "
                "dk.EconomicMPC adds that to the terms that are written",
                stacklevel=3,
            )
        return mpc._release()
    if isinstance(mpc, EconomicMPC):
        raise ValueError("dk.EconomicMPC has stated its own terms already; use dk.TemplateMPC")
    if unwritten:
        raise ValueError(
            f"the template does not write out {unwritten}, and this MPC would ignore that; "
            "remove it from the study, or use dk.TemplateMPC"
        )
    return _Feed(mpc, study).signals


class _Feed:
    """Gives any other do-mpc MPC the study's schedules, forecasts and readings at each step."""

    def __init__(self, mpc: Any, study: Problem) -> None:
        model = mpc.model
        self._mpc, self._study, self._started = mpc, study, False
        terms = safeguarded(study, model)
        self._preview = Preview(study, terms, model.inputs, model.typical_inputs)
        self._columns: list[int] = []  # of the preview, for each entry of the model's _tvp
        mpc.settings.t_step = study.control.sample_time
        mpc.settings.n_horizon = study.control.horizon
        mpc.settings.supress_ipopt_output()
        y_next = model.observation(model.transition(model.x.cat, model.u.cat))
        outputs = dict(zip(model.outputs, ca.vertsplit(y_next), strict=True))
        self.signals = _signals(mpc, study, outputs, self._quantity)
        for term in (term for term in terms if isinstance(term, LoggedRange)):
            given = {k: self._quantity(term.signal, k, v) for k, v in term.quantities().items()}
            set_limits(mpc, term, self.signals[term.signal].value, given)
        self._tvp = mpc.get_tvp_template()
        mpc.set_tvp_fun(self._fill)
        mpc.measure, mpc.back_off = self._measure, lambda _: None  # main.py calls both

    def _quantity(self, name: str, key: str, value: Any) -> Any:
        if not isinstance(value, Schedule):
            return value
        if (column := self._preview.columns.index((name, key))) not in self._columns:
            self._columns.append(column)
        if len(self._columns) > self._mpc.model.n_tvp:
            raise ValueError(f"the schedule of {name} needs a dk.TemplateModel of this study")
        return self._mpc.model.tvp["schedules"][self._columns.index(column)]

    def _measure(self, disturbances: Mapping[str, float]) -> None:
        for name, value in disturbances.items():
            if name not in self._study.disturbances:
                raise ValueError(f"{name!r} is no disturbance")
            self._preview.read(name, float(value), float(self._mpc.t0[0]))

    def _fill(self, time: Any) -> Any:
        mpc, preview, now = self._mpc, self._preview, float(np.ravel(time)[0])
        if mpc.flags["setup"]:
            if not self._started:
                _take_settings(mpc, preview, self._study)
                self._started = True
            preview.begin_step(None, now)
            limits = zip(*preview.input_limits(now), strict=True) if preview.limits_vary else ()
            for k, (lower, upper) in enumerate(limits):
                mpc.lb_opt_x["_u", k, 0], mpc.ub_opt_x["_u", k, 0] = lower, upper
        table = np.zeros((self._study.control.horizon + 1, mpc.model.n_tvp))
        table[:, : len(self._columns)] = preview.table(now)[:, self._columns]
        self._tvp.master = ca.DM(table.ravel())
        return self._tvp


def _signals(
    mpc: Any, study: Problem, outputs: Mapping[str, Any], quantity: Quantity
) -> dict[str, BoundSignal]:
    def given(name: str, key: str, value: Any) -> Any:
        return None if value in (None, -inf, inf) else quantity(name, key, value)

    def tiers(name: str, side: str, stated: tuple[Any, ...]) -> Iterator[BoundTier]:
        inner = 0.0
        for i, tier in enumerate(stated if _are_plain(stated) else ()):
            if tier.cost > inner:
                limit = quantity(name, f"{side} {i}", tier.limit)
                yield BoundTier(row_name(name, f"{side} {i}"), limit, tier.cost - inner)
            inner = tier.cost

    signals = {}
    for name, spec in {**study.inputs, **study.outputs}.items():
        if name in study.inputs:
            value, (low, high) = mpc.model.u[name], spec.widest
        else:
            value = outputs[name]
            low, high = given(name, "min", spec.min), given(name, "max", spec.max)
        signals[name] = BoundSignal(
            value=value,
            price=given(name, "price", spec.price),
            setpoint=given(name, "setpoint", spec.setpoint),
            tracking_cost=spec.tracking_cost,
            move_cost=getattr(spec, "move_cost", 0.0),
            min=low,
            max=high,
            soft_min=list(tiers(name, "soft_min", spec.soft_min)),
            soft_max=list(tiers(name, "soft_max", spec.soft_max)),
        )
    return signals


def _take_settings(mpc: Any, preview: Preview, study: Problem) -> None:
    """The preview sets each step's bounds where they vary, so it must know those written."""
    control, settings = study.control, mpc.settings
    if (settings.n_horizon, settings.t_step) != (control.horizon, control.sample_time):
        raise ValueError("n_horizon and t_step follow the study; change them in its [control]")
    for name, spec in study.inputs.items():
        written = tuple(float(mpc.bounds[side, "_u", name]) for side in ("lower", "upper"))
        if written != spec.widest:
            changes = {
                "min": _within(spec.min, written[0], np.maximum),
                "max": _within(spec.max, written[1], np.minimum),
            }
            try:
                preview.update(name, changes, 0.0)
            except ValueError as error:
                raise ValueError(f"mpc.bounds contradict the study: {error}") from None


def _within(stated: float | Schedule, written: float, tighter: Callable) -> float | Schedule:
    """A written bound replaces a number, and clips a schedule."""
    if isinstance(stated, Schedule):
        return mapped(stated, lambda values: tighter(values, written))
    return written


def _unwritten(study: Problem) -> Iterator[str]:
    """The dotted keys of all that the study states beyond the lists above."""
    yield from (key for key in _other_keys(study, _TABLES) if key in Problem.model_fields)
    yield from (f"control.{key}" for key in _other_keys(study.control, _CONTROL))
    for role in ("inputs", "outputs", "disturbances"):
        for name, spec in getattr(study, role).items():
            sides = [s for s in ("soft_min", "soft_max") if not _are_plain(getattr(spec, s, ()))]
            yield from (f"{role}.{name}.{key}" for key in [*_other_keys(spec, _SIGNAL), *sides])


def _are_plain(tiers: tuple[Any, ...]) -> bool:
    """Stock do-mpc takes only a number as the penalty of a slack."""
    return all(isinstance(tier.cost, float) and not _other_keys(tier, _TIER) for tier in tiers)


def _other_keys(table: BaseModel, known: set[str]) -> list[str]:
    return [
        key
        for key, field in type(table).model_fields.items()
        if key not in known and getattr(table, key) != field.get_default(call_default_factory=True)
    ]
