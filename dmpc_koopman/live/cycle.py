"""One cycle: read, estimate, plan, decide, write, and then record."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import timedelta
from functools import partial
from math import isfinite
from time import perf_counter

from dmpc_koopman.live.adaptation import switching
from dmpc_koopman.live.clock import Clock, Tick
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.live.connections.link import Command, Link, LinkError, Mode, WritingLink
from dmpc_koopman.live.controller import RunningController
from dmpc_koopman.live.engagement import Engagement, Rules, Seen
from dmpc_koopman.live.record.accounts import restore_accounts, save_accounts
from dmpc_koopman.live.record.files import Record, Row
from dmpc_koopman.live.record.journal import Journal
from dmpc_koopman.live.record.restart import samples_before
from dmpc_koopman.live.record.totals import Totals
from dmpc_koopman.live.signals.actuation import Actuation
from dmpc_koopman.live.signals.following import Following
from dmpc_koopman.live.signals.measurements import Measurements, Sample
from dmpc_koopman.live.signals.switches import Switches
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.models.model import Model
from dmpc_koopman.qp.solution import Status

_COAST = 5  # steps, unless the study says
_LONGEST_WATCHDOG = 5  # cycles; the manual asks for three to four


class Loop:
    """A controller at work on its plant. ``service.py`` gives it its cycles.

    Attributes:
        row: Of the latest cycle.
        planner: The controller that planned that cycle. A switch may have replaced it since.
    """

    def __init__(
        self, source: LiveStudy, model: Model, link: Link, mode: Mode, clock: Clock
    ) -> None:
        self.source, self.link, self.mode, self._clock = source, link, mode, clock
        study, live, folder = source.study, source.live, source.home / "record"
        self._step = timedelta(seconds=study.control.sample_time)
        coast = _COAST if live.coast is None else int(live.coast / study.control.sample_time + 1e-9)
        self.state = Engagement(Rules(coast, live.failures))
        self.journal, self.totals = Journal(source.origin), Totals()
        self.running = RunningController(source, model, samples_before(source, coast))
        accounts, resumed = self.running.controller.mpc.accounts, bool(self.running.recent)
        if fault := restore_accounts(source, accounts, resumed):
            self.journal.tell("warning", fault)
        self.planner, self.following = self.running, Following(link, live, study)
        self._measurements = Measurements(live, study, self.running.controller)
        self._actuation = Actuation(link, live, study) if isinstance(link, WritingLink) else None
        self._record = Record(folder, study, source.origin, live.record_megabytes)
        self._record.renew(self.running.controller, source.origin, now=True)
        self.journal.tell("start", f"{mode} mode, with {self.running.controller.model!r}")
        for name, (low, high) in self._measurements.valid.items():
            if not (name in study.outputs or live.tags[name].valid or isfinite(high - low)):
                text = f"any reading of {name} will be believed; set live.tags.{name}.valid"
                self.journal.tell("warning", text)
        self.row: Row | None = None

    def cycle(self, tick: Tick) -> None:
        began, before, last = perf_counter(), self.state, self.row
        readings, link_fault = self._read()
        sample, faults = self._measurements.take(tick.date, readings)
        self._catch_up(tick, sample)
        self.journal.date = tick.date
        switches = Switches.of(readings, self.source.study.inputs)
        sample = self._as_applied(sample, switches)
        self._follow_targets(readings, sample, [*switches.held, *self.following.stuck])
        self.planner, planning = self.running, perf_counter()
        planned = self.running.step(sample, plans=not link_fault)
        commands = self.running.commands(sample, planned, self.following.stuck)
        planning = perf_counter() - planning

        status = self.running.controller.status if planned else None
        doubted = frozenset(status.skipped if status else ()) & sample.read.keys()
        controls = self.mode == "control"
        faults |= switches.faults if controls else {}
        seen = Seen(switches.request, switches.active, frozenset(faults), doubted, link_fault)
        self.state = self.state.before_move(seen) if controls else self.state.counting(seen)
        fallback = status.detail if status and status.outcome == "fallback" else ""
        link_fault = link_fault or self._write(tick, switches, commands, fallback)

        sent = self._actuation.sent if self._actuation and not link_fault else {}
        self._measurements.held |= sent
        self.row = Row(sample, planned, sent, self.state.engaged, status.outcome if status else "")
        self._report(before, link_fault, faults, switches)
        self._record.add(self.row, self.journal.take())
        self.totals.add(self.row, last, self.running.controller, self.source)
        self._keep_house(tick)
        self.totals.timed(perf_counter() - began, planning)

    def hand_back(self) -> None:
        """Between cycles: clear ``active`` if that is still owed and the link now allows it."""
        actuation = self._actuation
        if actuation and self.mode == "control" and not (self.state.engaged or actuation.cleared):
            with suppress(LinkError):
                if not self.link.is_open:
                    self.link.read()
                actuation.clear_active()

    def stop(self) -> None:
        """Hand the plant back, if the link allows. If not, its watchdog takes it."""
        self.state = self.state.trip("it was stopped")
        for _ in range(2):  # the link may have broken unnoticed
            self.hand_back()
        self.link.close()
        self.journal.tell("stop", "the program ends")
        self._record.close(self.journal.take())

    def _read(self) -> tuple[dict[str, Reading], str]:
        try:
            return self.link.read(), ""
        except LinkError as error:
            return {}, str(error)

    def _catch_up(self, tick: Tick, sample: Sample) -> None:
        """The estimator coasts through the cycles that were missed, or that a restart took."""
        missed, recent = tick.missed, self.running.recent
        if self.row is None and recent:
            missed = max(round((tick.date - recent[-1].date) / self._step) - 1, 0)
        if tick.jump:
            self.journal.tell("clock", f"the wall clock was set by {tick.jump:+.0f} s")
            self._record.renew(self.running.controller, tick.date, now=True)
        for ago in range(min(missed, self.source.study.control.horizon), 0, -1):
            unread = Sample(tick.date - ago * self._step, {}, sample.before)
            self.running.step(unread, plans=False)
            self._record.add(Row(unread, {}, {}), [])
        for _ in range(min(tick.missed, self.state.rules.failures)):
            self.state = self.state.after_move("there was no time for it")
        self.totals.missed += tick.missed

    def _as_applied(self, sample: Sample, switches: Switches) -> Sample:
        """Only an input that the plant takes from the controller has a command to follow."""
        in_charge = self.state.engaged and switches.request and switches.active is not False
        if self.row and in_charge:
            self.following.compare(self.row.sent, sample.read)
        for name in switches.held if in_charge else self.source.study.inputs:
            self.following.forget(name)
        return sample._replace(before={**sample.before, **self.following.obeyed})

    def _follow_targets(
        self, readings: Mapping[str, Reading], sample: Sample, held: list[str]
    ) -> None:
        """The operators' entries are taken, and the inputs ``held`` are pinned where they are."""
        usual = self.running.controller.mpc.preview.held
        pins = {name: sample.before.get(name, float(usual(name))) for name in held}
        entries = dict(self.running.targets.entries)
        if self._actuation and self.mode == "control":
            readings = self._actuation.screened(readings)
        for name, changes in self.running.follow(readings, pins).items():
            self.journal.note("update", signal=name, changes=changes)
        for text in self.running.targets.news(entries):
            self.journal.tell("entry", text)
        if readings:
            self.journal.stand(
                "entry", {n: f"{n}: {why}" for n, why in self.running.targets.refusals.items()}
            )

    def _write(
        self, tick: Tick, switches: Switches, commands: Mapping[str, Command], fallback: str
    ) -> str:
        """Returns a link fault.

        The heartbeat tells the PLC that all that it may take from the controller is fresh. So
        there is a beat only if every move or advice of this cycle was written, and if ``active``
        enables no other moves than those.
        """
        if (actuation := self._actuation) is None:
            return ""
        actuation.begin(partial(self._in_time, tick))
        just_released = self.mode == "control" and not actuation.cleared
        engaged, objection = self.state.engaged, self._objection_to_beat(switches)
        try:
            failure = self._send(actuation, switches, commands)
            if self.source.live.heartbeat and not (failure or objection):
                failure = actuation.beat()
            self.state = self.state.after_move(failure or fallback)
            if engaged and not self.state.engaged:
                actuation.clear_active()
        except LinkError as error:
            self.state = self.state.trip(f"the link failed: {error}")
            return str(error)
        late, journal = actuation.dropped, self.journal
        self.totals.late += late
        journal.alarm("late", "the cycle was late, so not all of it was written" if late else "")
        journal.stand(
            "write", {k: f"{k} refuses its value ({why})" for k, why in actuation.refused.items()}
        )
        journal.alarm("heartbeat", "" if just_released else objection)
        return ""

    def _objection_to_beat(self, switches: Switches) -> str:
        """Why a beat might keep the move of an earlier engagement acting."""
        live = self.source.live
        if self.state.engaged or live.heartbeat is None or switches.active is False:
            return ""
        if live.active:
            return "active does not read false, so the heartbeat stops until the PLC clears it"
        if self.totals.cycles < _LONGEST_WATCHDOG:
            return "live.active is not named, so the heartbeat waits for any watchdog to run out"
        return ""

    def _send(
        self, actuation: Actuation, switches: Switches, commands: Mapping[str, Command]
    ) -> str:
        """Returns what went wrong. Moves go first, so that ``active`` never enables an old one."""
        if self.mode == "advise":
            return "a reading is lost" if self.state.lost else actuation.advise(commands)
        if not self.state.engaged:
            return actuation.clear_active()
        moves = {name: move for name, move in commands.items() if name not in switches.held}
        if failure := actuation.move(moves):
            return failure
        if switches.unsure:  # the PLC may still be taking their old commands
            return f"{switches.unsure[0]}.remote cannot be read"
        if not self.state.announced:
            failure = actuation.set_active()
            self.state = self.state.announce(failure)
        return failure

    def _in_time(self, tick: Tick) -> bool:
        return self._clock.monotonic() < tick.deadline

    def _report(
        self, before: Engagement, link_fault: str, faults: Mapping[str, str], switches: Switches
    ) -> None:
        journal, state = self.journal, self.state
        journal.alarm("link", link_fault and f"the link has failed: {link_fault}")
        if not link_fault:
            journal.stand("reading", {n: f"{n} is missing: {why}" for n, why in faults.items()})
            local = {n: f"{n} is not in remote, so it is left as it is" for n in switches.local}
            journal.stand("local", local)
            journal.alarm("plan", _trouble(self.running.controller.status))
        journal.stand("follow", self.following.alarms if state.engaged else {})
        journal.stand("drift", self.running.drift.alarms())
        if state.engaged != before.engaged or (state.tripped and state.reason != before.reason):
            event = "engaged" if state.engaged else "trip" if state.tripped else "released"
            self.totals.trips += event == "trip"
            journal.tell(event, state.reason)

    def _keep_house(self, tick: Tick) -> None:
        """What may take long is done after the move."""
        source, journal = self.source, self.journal
        try:
            for path in source.refresh():
                journal.alarm("file", "")
                journal.tell("schedule", f"{path.name} was read again")
        except ValueError as error:
            journal.alarm("file", str(error))
        journal.stand("schedule", {line: line for line in source.uncovered(source.time(tick.date))})
        journal.alarm("accounts", save_accounts(source, self.running.controller.mpc.accounts))
        switched = self._switch_model(tick)
        self._record.renew(self.running.controller, tick.date, now=switched)
        journal.alarm("record", self._record.fault)

    def _switch_model(self, tick: Tick) -> bool:
        try:
            if model := switching.requested(self.source):
                self.running.prepare(model)
                self.journal.alarm("switch", "")
        except (ValueError, OSError) as error:
            self.journal.alarm("switch", f"the model was not switched: {error}")
        if successor := self.running.successor(partial(self._in_time, tick)):
            self.running = successor
            self._measurements.use(successor.controller)
            self.journal.tell("switch", f"the model is now {successor.controller.model!r}")
        return successor is not None


def _trouble(status: Status | None) -> str:
    if status and status.outcome in ("relaxed", "fallback"):
        return f"the plan is a {status.outcome} one: {status.detail}"
    return ""
