"""The handshake as the PLC sees it, under any order of kills, restarts, trips and faults."""

from collections import Counter
from contextlib import ExitStack

import numpy as np
import pytest
from live_rig import FakeClock, WatchedPlc, oven_model, rig, study_text, written

import dmpc_koopman as dk
from dmpc_koopman.live.adaptation.switching import switch
from dmpc_koopman.live.rehearsal.plc import WATCHDOG


class JudgingPlc(WatchedPlc):
    """Asserts at each scan that no old move acts, and that no trip has been undone.

    Attributes:
        trip_in: The requests after which it trips, so that a trip can fall inside a cycle.
        cut_in: Likewise for the link. A write that is cut off still takes effect.
    """

    def __init__(self, study):
        super().__init__(study)
        self.ages, self.counts = dict.fromkeys(study.inputs, np.inf), Counter()
        self.tripped, self.trip_in, self.cut_in = False, np.inf, np.inf

    def read(self, addresses):
        readings = super().read(addresses)
        self._after_request()
        return readings

    def write(self, values):
        refused = super().write(values)
        self.ages |= {n: 0 for n in self.ages if f"{n}.write" in values.keys() - refused.keys()}
        self._after_request()
        return refused

    def scan(self):
        was_active = self.tags["active"]
        super().scan()
        acts = self.tags["active"] and self.tags["request"]
        assert not (self.tripped and self.tags["active"]), "a trip was undone"
        assert not acts or max(self.ages.values()) < WATCHDOG, "an old move acts"
        self.ages = {name: age + 1 for name, age in self.ages.items()}
        watchdog = was_active and not self.tags["active"]
        self.tripped = self.tags["request"] and (self.tripped or watchdog)
        self.counts.update(acting=bool(acts), watchdog=bool(watchdog))

    def trip(self):
        self.tripped = self.tripped or (self.tags["active"] and self.tags["request"])
        self.counts.update(trips=bool(self.tags["active"]))
        self.tags["active"] = False

    def _after_request(self):
        self.trip_in, self.cut_in = self.trip_in - 1, self.cut_in - 1
        if self.trip_in == 0:
            self.trip()
        if self.cut_in == 0:
            self.down = True
            raise ConnectionError("cut")


EVENTS = {
    "nothing": 30,
    "toggle": 14,
    "trip": 4,
    "cut": 2,
    "mend": 14,
    "refuse": 3,
    "stall": 2,
    "stick": 1,
    "kill": 3,
    "stop": 1,
    "switch": 2,
}


@pytest.mark.parametrize(("seed", "failures"), [(0, 3), (1, 3), (2, 1), (3, 50), (4, 50)])
@pytest.mark.slow
def test_no_old_move_outlives_the_watchdog_and_no_trip_is_undone(tmp_path, seed, failures):
    random, clock = np.random.default_rng(seed), FakeClock()
    text = study_text(more=f"failures = {failures}")
    plc, live = JudgingPlc(dk.load_study(written(tmp_path, text))), None
    shares = np.array(list(EVENTS.values())) / sum(EVENTS.values())
    with ExitStack() as program:
        for k, event in enumerate(random.choice(list(EVENTS), 500, p=shares)):
            plc.on_read = lambda late=event == "stall": clock.sleep(1.5 * late)
            if event == "toggle":
                plc.command("release" if plc.tags["request"] and live else "engage")
            elif event in ("trip", "cut"):
                setattr(plc, f"{event}_in", random.integers(1, 5))
            elif event == "refuse":
                plc.refusing = {random.choice(["Heat.write", "Fan.write", "active", "heartbeat"])}
            elif event == "stick":
                plc.command("stick Heat 30")
            elif event == "mend":
                plc.down, plc.refusing, plc.stuck = False, set(), set()
            elif event == "switch" and live:
                oven_model(gain=1 + k / 1e4).save(tmp_path / "new.npz")
                switch(live.loop.source, tmp_path / "new.npz")
            elif event in ("kill", "stop"):
                was_down, plc.down = plc.down, plc.down or event == "kill"  # it writes nothing more
                program.close()
                plc.down, live = was_down, None
            if not (live or plc.down or plc.cut_in == 1) and random.random() < 0.7:
                mode = random.choice(["control", "advise", "shadow"], p=[0.7, 0.2, 0.1])
                live = program.enter_context(rig(tmp_path, text, mode, plc, clock))
            if live:
                live.run()
            else:
                clock.sleep(1)
                plc.scan()
    assert plc.counts["acting"] > 20 and plc.counts["watchdog"] + plc.counts["trips"] > 2


@pytest.mark.parametrize("requests", range(1, 4))
def test_a_trip_at_any_point_of_a_cycle_stays(tmp_path, requests):
    plc = JudgingPlc(dk.load_study(written(tmp_path)))
    with rig(tmp_path, plc=plc) as live:
        live.engage(3).plc.trip_in = requests
        assert live.run(3).loop.state.reason == "the plant has cleared active"


def test_advice_after_a_kill_lets_the_watchdog_run_out_and_then_goes_on(tmp_path):
    plc = JudgingPlc(dk.load_study(written(tmp_path)))
    with rig(tmp_path, plc=plc) as killed:
        killed.engage(3).plc.down = True
    plc.down = False
    with rig(tmp_path, mode="advise", plc=plc, clock=killed.clock) as live:
        assert "the heartbeat stops" in live.run().alarms
        assert not live.run(WATCHDOG).plc.tags["active"]
        beat = plc.tags["heartbeat"]
        assert live.run(2).plc.tags["heartbeat"] == beat + 2 and not live.alarms


def test_active_is_cleared_seconds_after_the_link_returns_in_a_step_of_15_minutes(tmp_path):
    def note_the_time():
        if plc.tags["active"]:
            times.append(live.clock.now)

    with rig(tmp_path, study_text(step=900)) as live:
        plc, times = live.engage(3).plc, []
        plc.down = True
        back, sleep = live.run().clock.now + 100, live.clock.sleep

        def sleep_until_it_is_back(seconds):
            sleep(seconds)
            plc.down = live.clock.now < back
            note_the_time()

        live.clock.sleep = sleep_until_it_is_back
        assert live.run().loop.state.tripped and back <= times[-1] <= back + 2


def test_active_is_never_set_twice_even_if_the_first_write_seemed_to_fail(tmp_path):
    def write(values):
        refused = JudgingPlc.write(plc, values)
        if values.get("active"):
            plc.trip()
            return {"active": "BadTimeout"}
        return refused

    plc = JudgingPlc(dk.load_study(written(tmp_path)))
    plc.write = write
    with rig(tmp_path, plc=plc) as live:
        live.do("release", 2).do("engage", 5)
        assert plc.writes.count(("active", 1)) == 1 and "BadTimeout" in live.loop.state.reason


def test_advice_from_a_study_without_active_lets_the_watchdog_run_out_too(tmp_path):
    plc = JudgingPlc(dk.load_study(written(tmp_path)))
    with rig(tmp_path, plc=plc) as killed:
        killed.engage(3).plc.down = True
    plc.down, text = False, study_text().replace('active = "active"', "")
    with rig(tmp_path, text, "advise", plc, killed.clock) as live:
        assert not live.run(8).plc.tags["active"] and plc.writes[-1] == ("heartbeat", 3)
