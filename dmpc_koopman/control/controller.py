"""Estimator and MPC as one object: measurements in, inputs out."""

import logging
from dataclasses import astuple, dataclass
from itertools import compress
from typing import Any

import numpy as np

from dmpc_koopman._archive import read_archive, write_archive
from dmpc_koopman._arrays import Values, as_vector
from dmpc_koopman._common import Array, PathLike
from dmpc_koopman.control.economics.mpc import EconomicMPC
from dmpc_koopman.control.economics.safeguards import LoggedRange
from dmpc_koopman.control.estimation.estimator import Estimator
from dmpc_koopman.control.estimation.saved_state import converted, upgraded
from dmpc_koopman.control.estimation.screening import Screen
from dmpc_koopman.control.offset_free import OffsetFreeModel
from dmpc_koopman.control.timeline import Time
from dmpc_koopman.models.model import Model
from dmpc_koopman.models.scaler import Scaler
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.qp.adapter.views import flat
from dmpc_koopman.qp.solution import Status

STATE_FORMAT, STATE_VERSION = "controller state", 2

_HISTORY = 100
_log = logging.getLogger("dmpc_koopman")


@dataclass(frozen=True)
class StepStatus(Status):
    """The status of a ``Controller``: the MPC's ``Status``, and three lists of signal names.

    Attributes:
        skipped: Outputs and measured disturbances whose readings were not used. A slow output
            is listed only when its reading is bad or overdue.
        extrapolating: Inputs and outputs that are outside the model's training range.
        confined: Signals that only ``stay_in_logged_range`` keeps from going further.
    """

    skipped: tuple[str, ...] = ()
    extrapolating: tuple[str, ...] = ()
    confined: tuple[str, ...] = ()

    def __str__(self) -> str:
        lists = {
            "skipped": self.skipped,
            "outside the training range:": self.extrapolating,
            "held in the logged range:": self.confined,
        }
        notes = [f"{title} {', '.join(names)}" for title, names in lists.items() if names]
        return "; ".join([super().__str__(), *notes])


class Controller:
    """An offset-free economic MPC with its estimator, for a model and a study.

    The input that ``step`` returns is always finite and within its hard limits. Failed steps and
    skipped readings are also reported to the logger ``dmpc_koopman``.

    Args:
        model: The plant's model. Arrays are passed and returned in the order in which it lists
            the signals. A dict or a pandas Series is matched to them by name.
        study: The limits, prices and tuning, as from ``load_study``.
        solver: A solver to use instead of the study's.
        estimator: "kalman", "ekf" or "mhe", to use instead of the study's.

    Attributes:
        inputs (list[str]): The names of the manipulated inputs.
        disturbances (list[str]): The names of the measured disturbances.
        status: The outcome of the latest step, or None before the first.
        mpc (EconomicMPC): The do-mpc controller inside, whose ``data`` holds the latest steps.
        estimator (Estimator): The do-mpc estimator inside.
    """

    def __init__(
        self,
        model: Model,
        study: Problem,
        *,
        solver: str | None = None,
        estimator: str | None = None,
    ) -> None:
        study.check_units(model.units, "the model")
        augmented = OffsetFreeModel(model, study)
        self.model = model = augmented.identified
        self.inputs = [name for name in model.inputs if name in study.inputs]
        self.disturbances = [name for name in model.inputs if name in study.disturbances]
        self._units = {name: spec.unit for name, spec in study.named.items()} | dict(model.units)
        self._moved = [model.inputs.index(name) for name in self.inputs]
        given = [model.inputs.index(name) for name in self.disturbances]
        self._actuators, self._screen = (
            input_screen(self.model, study, part) for part in (self._moved, given)
        )
        self._disturbance_kind = study.estimator.disturbance
        self.estimator = Estimator(augmented, study, estimator)
        self.mpc = EconomicMPC(augmented, study, solver)
        self.mpc.settings.history = self.estimator.data.limit = study.control.history or _HISTORY
        self.estimator.reset_history()
        self.mpc.setup()
        self.mpc.u0 = self.model.input_scaler.mean
        self.status: StepStatus | None = None
        self._skipped: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return (
            f"Controller({self.model!r}, horizon {self.mpc.settings.n_horizon}, {self.mpc.route})"
        )

    def step(
        self,
        y: Values,
        u_prev: Values | None = None,
        *,
        disturbances: Values | None = None,
        time: Time | None = None,
    ) -> Array:
        """Return the input to apply now. The first call starts the estimator from ``y``.

        Args:
            y: The outputs as measured now, with NaN for a missing reading. Between its readings,
                a slow output may be NaN or repeat its last value.
            u_prev: The input that was really applied since the last call. Where it is NaN, None
                or far outside the training range, the input that was asked for is used. At the
                first call it fills the model's dead times.
            disturbances: The present readings of the measured disturbances. They may be left out
                if each has a forecast. A missing reading or a spike is replaced by the forecast,
                or else by the last reading.
            time: The time in seconds at which schedules are read. By default it starts at 0 and
                advances by one sample time with each call. It may also be the step's date, and
                then every dated or daily schedule is read at that date. Give it a named time zone.
                A step that just misses a forecast's time stamp counts as on time.
        """
        x, y, skipped = self._estimate(y, u_prev, disturbances, time)
        self.mpc.back_off(self.estimator)
        u = self.mpc.make_step(x).ravel()
        assert self.mpc.status is not None
        outside = np.append(self.model.input_scaler.outside(u), self.model.output_scaler.outside(y))
        beyond = tuple(name for name in compress(self._signals, outside) if name not in skipped)
        ranges = {t.signal: t for t in self.mpc.preview.terms if isinstance(t, LoggedRange)}
        now = self.mpc.t0[0] - self.model.sample_time
        confined = tuple(
            name
            for name, value in zip(self._signals, [*u, *y], strict=True)
            if name in ranges and ranges[name].confines(value, now)
        )
        self.status = StepStatus(
            **vars(self.mpc.status), skipped=skipped, extrapolating=beyond, confined=confined
        )
        return u[self._moved]

    def observe(
        self,
        y: Values,
        u_prev: Values,
        *,
        disturbances: Values | None = None,
        time: Time | None = None,
    ) -> None:
        """Advance one step with the estimator alone, for example to catch up with a log.

        The arguments are those of ``step``.
        """
        self._estimate(y, u_prev, disturbances, time)
        self.mpc.skip_step()

    def _estimate(
        self,
        y: Values,
        u_prev: Values | None,
        disturbances: Values | None,
        time: Time | None,
    ) -> tuple[Array, Array, tuple[str, ...]]:
        """The state, the outputs as an array, and the signals whose readings were skipped."""
        y, u = as_vector(y, self.model.outputs, "y", self._units), flat(self.mpc.u0)
        reported = np.full(len(u), np.nan)
        if u_prev is not None:
            applied = as_vector(u_prev, self.inputs, "u_prev", self._units)
            believed = self._actuators.plausible(applied, u[self._moved])
            reported[self._moved] = np.where(believed, applied, np.nan)
            u = np.where(np.isnan(reported), u, reported)
        if disturbances is not None:
            disturbances = as_vector(disturbances, self.disturbances, "disturbances", self._units)
        self.mpc.t0 = np.array([self.mpc.preview.begin_step(time, float(self.mpc.t0[0]))])
        unused = self._measure(disturbances)
        self.mpc.u0 = u
        if self.mpc.plan is None:
            for name in self.disturbances:
                reported[self.model.inputs.index(name)] = self.mpc.preview.present(
                    name, self.mpc.t0[0]
                )
            self.mpc.x0 = x = self.estimator.start(y, reported)
            self.mpc.set_initial_guess()
        else:
            x = self.estimator.make_step(y, u)
        unused |= {name: y[self.model.outputs.index(name)] for name in self.estimator.skipped}
        for name in unused.keys() - self._skipped:
            if name in self.estimator.overdue:
                _log.warning("a reading of %s is overdue, so the model predicts it", name)
            else:
                _log.warning("%s reads %g, which is skipped", name, unused[name])
        self._skipped = tuple(unused)
        self.mpc.book(
            x, np.where([name in unused for name in self.model.outputs], np.nan, y) if unused else y
        )
        return x, y, self._skipped

    def update(self, signal: str, /, **changes: Any) -> None:
        """Change a signal's price, limits, setpoint or forecast between steps.

        For example ``update("heater", price=next_prices)`` or ``update("T1", max=90)``.
        ``EconomicMPC.update`` lists the keys and the forms that a value can take.
        """
        self.mpc.update(signal, **changes)

    def pin(self, name: str, value: float) -> None:
        """Hold an input at this value in every plan, for example while it is stuck or in manual."""
        self.update(name, pinned=value)

    def release(self, name: str) -> None:
        """Let the controller move a pinned input again."""
        self.update(name, pinned=None)

    def _measure(self, w: Array | None) -> dict[str, float]:
        """Give the MPC the readings that can be believed, and return the others."""
        names, preview = self.disturbances, self.mpc.preview
        if w is None:
            if unknown := [name for name in names if preview.specs[name].forecast is None]:
                raise ValueError(f"{', '.join(unknown)} has no forecast; pass disturbances=[...]")
            self.mpc.measure(dict.fromkeys(names, np.nan))
            return {}
        if not names:
            return {}
        used = self._screen.given(w, np.array([preview.held(name) for name in names]))
        self.mpc.measure(dict(zip(names, np.where(used, w, np.nan), strict=True)))
        return dict(compress(zip(names, w, strict=True), ~used))

    def save_state(self, path: PathLike) -> None:
        """Write the estimate, plan, clock, updates, peaks and totals, for a bumpless restart."""
        if self.mpc.plan is None:
            raise ValueError("the controller has no state to save before its first step")
        arrays = {**self.estimator.get_state(), "plan": self.mpc.plan, "A": self.model.A}
        metadata = {**self.mpc.get_state(), "signals": self._signals}
        write_archive(path, STATE_FORMAT, STATE_VERSION, metadata, arrays)

    def load_state(self, path: PathLike) -> None:
        """Resume from ``save_state``. The model must be the same, but the study may differ."""
        with read_archive(path, STATE_FORMAT, STATE_VERSION) as (metadata, arrays):
            A, plan = arrays["A"], arrays["plan"]
            settings = metadata | {key: dict(metadata[key]) for key in ("updates", "readings")}
            settings["time"], saved = float(metadata["time"]), None
            if metadata["signals"] == self._signals:
                if metadata["version"] == 1:
                    arrays = upgraded(arrays, self.model, self._disturbance_kind)
                needed = [n for n in self.estimator.get_state() if not n.startswith("errors")]
                entries = {name: arrays[name] for name in [*needed, *arrays]}
                saved = converted(entries, A, self.estimator.model)
        if saved is None:
            raise ValueError(f"{path} holds the state of another model; start without it")
        self.mpc.set_state(settings, plan)
        self.estimator.set_state(saved)
        self.mpc.x0, self.estimator.t0 = saved["x"], self.mpc.t0 - self.model.sample_time
        self.mpc.set_initial_guess()

    @property
    def _signals(self) -> list[str]:
        return [*self.model.inputs, *self.model.outputs]


def input_screen(model: Model, study: Problem, inputs: list[int]) -> Screen:
    """Where the model has no training range, the size of the study's limits stands in."""
    mean, scale, low, high = (values[inputs] for values in astuple(model.input_scaler))
    for i, name in enumerate(model.inputs[index] for index in inputs):
        if name in study.inputs and np.isinf(high[i] - low[i]):
            high[i] = np.abs(study.inputs[name].widest).max() or np.inf
            low[i] = -high[i]
    return Screen(Scaler(mean, scale, low, high), np.array([-np.inf, np.inf]))
