"""A controller that is kept up to date, and that can change its model without a bump."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping
from math import ceil

import numpy as np

from dmpc_koopman._common import Array
from dmpc_koopman.control.controller import Controller
from dmpc_koopman.control.economics.mpc import EconomicMPC
from dmpc_koopman.live.adaptation.drift import Drift
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.live.connections.link import Command
from dmpc_koopman.live.signals.following import Stuck
from dmpc_koopman.live.signals.measurements import Sample
from dmpc_koopman.live.signals.targets import Changes, Targets
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.models.model import Model
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.signals import Input
from dmpc_koopman.qp.adapter.views import flat

_MEMORY = 300  # samples, through which a new estimator runs before it takes over
_CATCH_UP = 3  # of them in a cycle, even if there is no time
_FADE = 10  # steps, over which a new model's plan replaces the old one's


def memory(source: LiveStudy) -> int:
    """The samples that a new controller needs, with a whole period of each disturbance."""
    periods = [spec.period or 0 for spec in source.study.disturbances.values()]
    return max(_MEMORY, 1 + ceil(max(periods, default=0) / source.study.control.sample_time))


class RunningController:
    def __init__(self, source: LiveStudy, model: Model, past: Iterable[Sample]) -> None:
        self._source, self.recent = source, deque[Sample](maxlen=memory(source))
        self.controller = controller = Controller(model, source.study)
        self.targets = Targets(controller, source.live, source.study)
        self.drift = Drift(controller.model, source.live.drift)
        self._unpinned: EconomicMPC | None = None  # set up when an input first gets stuck
        self._fading: deque[dict[str, float]] = deque()
        self._next: RunningController | None = None
        self._unseen: deque[Sample] = deque()  # by the next one
        for sample in past:
            self._observe(sample)

    def prepare(self, model: Model) -> None:
        """Begin a switch, which ``successor`` completes."""
        self._next, self._unseen = RunningController(self._source, model, ()), deque(self.recent)

    def successor(self, in_time: Callable[[], bool]) -> "RunningController | None":
        """The one with the new model, once it has caught up in the time that cycles leave.

        Its moves begin as this one had planned them.
        """
        if (successor := self._next) is None:
            return None
        for done in range(len(self._unseen)):
            if done >= _CATCH_UP and not in_time():
                return None
            successor._observe(self._unseen.popleft())
        successor.targets.entries = self.targets.entries
        successor.controller.mpc.accounts.set_state(self.controller.mpc.accounts.get_state())
        if (plan := self.controller.mpc.plan) is not None:
            rows = plan[np.minimum(1 + np.arange(_FADE), len(plan) - 1)].tolist()
            inputs = self.controller.model.inputs
            successor._fading.extend(dict(zip(inputs, row, strict=True)) for row in rows)
        return successor

    def follow(
        self, readings: Mapping[str, Reading], pins: Mapping[str, float]
    ) -> dict[str, Changes]:
        return self.targets.follow(self._source.study, readings, pins)

    def step(self, sample: Sample, plans: bool) -> dict[str, float]:
        """The planned inputs, or none if the estimator alone is to run."""
        controller, time = self.controller, self._source.time(sample.date)
        (y, u, w), preview = sample.arguments(controller), controller.mpc.preview
        acted = {name: preview.present(name, time) for name in controller.disturbances}
        acted |= {name: sample.read.get(name, np.nan) for name in controller.inputs}
        planned = {}
        if plans:
            moves = controller.step(y, u, disturbances=w, time=time)
            planned = dict(zip(controller.inputs, moves.tolist(), strict=True))
        else:
            controller.observe(y, u, disturbances=w, time=time)
        self.recent.append(sample)
        if self._next:
            self._unseen.append(sample)
        believed = np.where(
            np.isin(controller.model.outputs, controller.estimator.skipped), np.nan, y
        )
        self.drift.add(
            np.array([acted[n] for n in controller.model.inputs]), believed, self.estimated
        )
        return planned

    @property
    def estimated(self) -> Array:
        return self.controller.estimator.model.measure(flat(self.controller.estimator.x0))

    def commands(
        self, sample: Sample, planned: Mapping[str, float], stuck: Mapping[str, Stuck]
    ) -> dict[str, Command]:
        """The planned inputs with their limits, and after a switch faded in.

        The plan holds a stuck input, but commanding that value could never show it to be free.
        So it is commanded what a plan without the hold asks of it now.
        """
        share = len(self._fading) / _FADE
        old, commands = self._fading.popleft() if self._fading else planned, {}
        latest = {**sample.before, **{name: state.command for name, state in stuck.items()}}
        sample = sample._replace(before=latest)
        wishes = self._plan_without_holds(sample, stuck) if planned and stuck else {}
        for name, value in planned.items():
            value, spec = wishes.get(name, (value, self.controller.mpc.preview.specs[name]))
            now = self._source.time(sample.date)
            low, high = float(at(spec.min, now)), float(at(spec.max, now))
            before, reach = sample.before.get(name, value), spec.rate_limit or np.inf
            if share and spec.pinned is None and name not in stuck:
                value = np.clip(value + share * (old[name] - value), before - reach, before + reach)
            commands[name] = Command(float(np.clip(value, low, high)), low, high, before, reach)
        return commands

    def _plan_without_holds(
        self, sample: Sample, stuck: Mapping[str, Stuck]
    ) -> dict[str, tuple[float, Input]]:
        """The move and the limits of each stuck input, from a second MPC in the same state."""
        controller, inputs = self.controller, self.controller.model.inputs
        if self._unpinned is None:
            self._unpinned = EconomicMPC(controller.estimator.model, self._source.study)
            self._unpinned.settings.history = 1
            self._unpinned.setup()
        mpc, plan = self._unpinned, controller.mpc.plan
        assert plan is not None
        mpc.set_state(controller.mpc.get_state() | {"time": self._source.time(sample.date)}, plan)
        for name in stuck:
            mpc.update(name, **self.targets.unpinned(name))
        mpc.x0 = controller.estimator.x0
        mpc.u0 = np.array([sample.before.get(n, u) for n, u in zip(inputs, plan[0], strict=True)])
        mpc.set_initial_guess()
        mpc.back_off(controller.estimator)
        moves = dict(zip(inputs, mpc.make_step(flat(mpc.x0)).ravel().tolist(), strict=True))
        return {
            name: (min(max(moves[name], state.low), state.high), mpc.preview.specs[name])
            for name, state in stuck.items()
        }

    def _observe(self, sample: Sample) -> None:
        y, u, w = sample.arguments(self.controller)
        self.controller.observe(y, u, disturbances=w, time=self._source.time(sample.date))
        self.recent.append(sample)
