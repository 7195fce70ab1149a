"""The fault campaign, in closed loop with a simulated PLC. Each fault ends in its stated state."""

import numpy as np
import pytest
from live_rig import FakeClock, WatchedPlc, oven_model, rig, study_text, written

import dmpc_koopman as dk
from dmpc_koopman.live import service
from dmpc_koopman.live.adaptation.switching import switch
from dmpc_koopman.live.connections.base import Reading
from dmpc_koopman.live.connections.link import Command
from dmpc_koopman.live.record import files
from dmpc_koopman.live.record.replay import replay
from dmpc_koopman.qp.solution import Attempt


@pytest.fixture
def live(tmp_path):
    with rig(tmp_path) as running:
        yield running.engage(40)


def assert_stays_off(live, reason):
    assert not live.loop.state.engaged and reason in live.loop.state.reason
    live.plc.moves()
    live.do("mend", 8)
    assert (live.plc.moves(), live.plc.tags["active"]) == ([], False)
    assert reason in live.loop.state.reason
    live.engage()


def test_it_holds_the_soft_limit_at_the_least_cost_and_lets_go(live):
    assert (live.plc.tags["Heat"], live.plc.tags["Fan"]) == pytest.approx((52, 0.1), abs=0.5)
    live.plc.moves()
    live.do("release", 3)
    assert (live.plc.moves(), live.plc.tags["active"], live.loop.state.tripped) == (
        [],
        False,
        False,
    )


@pytest.mark.parametrize(
    ("mode", "tags"), [("shadow", set()), ("advise", {"Heat.advice", "heartbeat"})]
)
def test_a_mode_writes_only_what_it_may(tmp_path, mode, tags):
    with rig(tmp_path, mode=mode) as live:
        live.do("release", 2).do("engage", 5)
        with pytest.raises(AttributeError if mode == "shadow" else PermissionError):
            live.loop.link.write({"tags.Heat.write": Command(1)})
    assert {tag for tag, _ in live.plc.writes} == tags


def test_a_request_that_is_already_on_engages_nothing_and_a_stop_clears_active(tmp_path):
    with rig(tmp_path) as live:
        live.plc.tags["active"] = True
        live.do("engage", 3)
        assert live.plc.writes[:3] == [("active", 0), ("active", 0), ("heartbeat", 1)]
        assert not live.plc.moves()
        live.engage()
    assert live.plc.writes[-1] == ("active", 0)


def test_engaging_causes_no_bump_even_with_a_wrong_model(tmp_path):
    """The PLC already sits at the optimum, which only a running estimator can know."""
    with rig(tmp_path, model=oven_model(gain=1.4)) as live:
        live.do("set Temp.soft_min 47").do("manual Fan", 80).engage(5)
        assert [value for _, value in live.plc.moves()] == pytest.approx([60] * 5, abs=0.5)


@pytest.mark.parametrize("fault", ["break Temp", "break Fan", "invalid", "nan"])
@pytest.mark.slow
def test_it_coasts_on_a_missing_reading_and_then_trips(live, fault):
    if fault.startswith("break"):
        live.plc.bad.add(fault.split()[1])
    else:
        live.plc.frozen.add("Temp")
        live.plc.tags["Temp"] = 888.8 if fault == "invalid" else np.nan
    live.run(5)
    assert live.loop.state.engaged and "is missing" in live.alarms
    assert live.plc.tags["Heat"] == pytest.approx(52, abs=1)
    assert_stays_off(live.run(), "no reading of")


@pytest.mark.parametrize("noise", [0.02, 0])
@pytest.mark.slow
def test_a_frozen_sensor_trips_and_a_steady_one_does_not(tmp_path, noise):
    plc = WatchedPlc(dk.load_study(written(tmp_path)), noise)
    with rig(tmp_path, plc=plc) as live:
        live.engage(40 if noise else 250)
        assert not live.alarms
        live.do("freeze Temp").do(f"set Temp.soft_min {45 if noise else 46}", 16)
        assert "Temp is missing: it is frozen" in live.alarms
        assert_stays_off(live, "no reading of Temp")


def test_a_stale_reading_is_missing(tmp_path):
    text = study_text().replace('read = "Outside"', 'read = "Outside", stale = "3 s"')
    with rig(tmp_path, text) as live:
        read, stamp = live.plc.read, live.clock.wall
        live.loop.link._read = lambda tags: [r._replace(stamp=stamp() + 3600) for r in read(tags)]
        live.engage(9)
        stamp = lambda: 0  # noqa: E731
        assert "Outside is missing: it is stale" in live.run(5).alarms


@pytest.mark.parametrize("refused", [{"Heat.write", "Fan.write"}, {"Fan.write"}, {"heartbeat"}])
@pytest.mark.slow
def test_repeated_refusals_trip(live, refused):
    live.plc.refusing = refused
    assert live.run(2).loop.state.engaged and "refuses its value (locked)" in live.alarms
    live.run().plc.refusing = set()
    assert live.plc.tags["active"] == 0
    assert_stays_off(live, "3 cycles in a row failed")


def test_a_refused_move_never_sets_active_and_a_stuck_active_stops_the_heartbeat(tmp_path):
    with rig(tmp_path) as live:
        live.plc.refusing = {"Fan.write"}
        live.engage(2)
        assert ("active", 1) not in live.plc.writes
        live.plc.refusing, beat = {"active"}, live.plc.tags["heartbeat"]
        assert live.run(3).plc.tags["heartbeat"] == beat


def test_repeated_fallbacks_trip(live, monkeypatch):
    route = live.loop.running.controller.mpc._route
    with monkeypatch.context() as patch:
        for method in ("solve", "solve_again", "solve_relaxed"):
            patch.setattr(route, method, lambda _: Attempt(None, "no luck"))
        live.run(3)
    assert_stays_off(live, "no luck")


def test_a_late_move_is_dropped_and_cycles_keep_their_beat(live):
    live.plc.moves()
    date, beat = live.loop.row.sample.date, live.plc.tags["heartbeat"]
    live.plc.on_read = lambda: live.clock.sleep(2.3)
    assert (live.run().plc.moves(), live.plc.tags["heartbeat"]) == ([], beat)
    live.plc.on_read = lambda: None
    assert len(live.run().plc.moves()) == 2
    assert (live.loop.row.sample.date - date).total_seconds() == 3
    live.clock.sleep(60)  # the whole program stalls
    assert (live.run().plc.moves(), live.loop.totals.missed) == ([], 60)
    assert_stays_off(live, "no time")


def test_a_lost_link_trips_and_the_watchdog_takes_the_plant(live):
    live.plc.down = True
    assert "the link has failed: cut" in live.run(5).alarms and not live.plc.tags["active"]
    live.plc.down = False
    assert_stays_off(live, "the link failed")


def test_it_trips_when_the_plant_sheds_it(live):
    assert_stays_off(live.do("set active 0"), "the plant has cleared active")


def test_an_input_in_manual_is_planned_around_even_beyond_its_limits(live):
    live.plc.tags["Fan"] = 0.9
    live.plc.moves()
    live.do("manual Fan", 40)
    assert {tag for tag, _ in live.plc.moves()} == {"Heat.write"}
    assert live.plc.tags["Heat"] == pytest.approx(68, abs=0.5)
    assert max(value for tag, value in live.do("mend", 3).plc.moves() if "Fan" in tag) <= 0.7


def test_an_unreadable_remote_switch_trips_instead_of_leaving_a_move_for_good(live):
    live.plc.bad.add("Fan.remote")
    beat = live.plc.tags["heartbeat"]
    assert live.run(2).loop.state.engaged and "Fan.remote is missing" in live.alarms
    assert live.plc.tags["heartbeat"] == beat
    assert_stays_off(live.run(), "Fan.remote cannot be read")


def test_an_unreadable_active_is_a_missing_reading(live):
    live.plc.bad.add("active")
    assert "active is missing" in live.run().alarms
    assert_stays_off(live.run(5), "no reading of active")


def test_advice_stays_fresh_for_an_input_in_manual(tmp_path):
    with rig(
        tmp_path,
        study_text().replace('"Fan.write"', '"Fan.write", advice = "Fan.advice"'),
        "advise",
    ) as live:
        assert live.do("manual Fan").do("set Fan 0.5", 2).plc.tags["Fan.advice"] == 0.5


@pytest.mark.parametrize(("stamps_until", "stale"), [(25, False), (30, True)])
def test_a_stamp_that_stops_with_a_settled_reading_is_not_stale(tmp_path, stamps_until, stale):
    def stamped(tags):
        readings, now = dict(zip(tags, live.plc.read(tags), strict=True)), round(live.clock.now)
        readings["Temp"] = Reading(47 + 0.01 * 0.8 ** min(now, 25), stamp=min(now, stamps_until))
        return list(readings.values())

    with rig(tmp_path, mode="shadow") as live:
        live.loop.link._read = stamped
        assert live.run(45).alarms == "Temp is missing: it is stale" * stale


@pytest.mark.parametrize(("valid", "warned"), [("", True), (", valid = [0, inf]", False)])
def test_only_a_reading_without_any_bound_is_warned_of(tmp_path, valid, warned):
    with rig(
        tmp_path, study_text().replace('read = "Outside"', f'read = "Outside"{valid}')
    ) as live:
        assert any("any reading of Outside" in n.text for n in live.loop.journal.latest) == warned


def test_operators_narrow_limits_within_the_study_and_bad_entries_are_refused(live):
    assert live.do("set Heat.max 40", 3).plc.tags["Heat"] == pytest.approx(40)
    for entry, why in (("min 41", "41: min is above max"), ("min nan", "it reads nan")):
        assert why in live.do(f"set Heat.{entry}", 2).alarms
        assert live.plc.tags["Heat"] == pytest.approx(40)
    live.plc.tags |= {"Heat.min": 70, "Heat.max": 500, "Temp.soft_min": 80}
    assert (live.run(9).plc.tags["Heat"], live.alarms) == (pytest.approx(80.1), "")
    live.plc.tags |= {"Heat.min": -5, "Temp.soft_min": 10}
    assert live.run(60).plc.tags["Temp"] == pytest.approx(45, abs=0.2)


@pytest.mark.parametrize("jump", [-7200, 86400])
def test_a_step_of_the_wall_clock_moves_the_schedules_and_not_the_cycles(live, jump):
    date, now = live.loop.row.sample.date, live.clock.now
    live.clock.epoch += jump
    assert live.run(2).loop.state.engaged and live.clock.now == pytest.approx(now + 2)
    assert (live.loop.row.sample.date - date).total_seconds() == jump + 2
    assert len(live.segments) == 2


def test_a_full_disk_does_not_stop_control(live):
    log = files.part(live.segments[0], "csv")
    log.rename(log.with_suffix(".kept"))
    log.symlink_to("/dev/full")
    assert "nothing is recorded: No space left" in live.run(3).alarms and live.loop.state.engaged
    log.unlink()
    assert not live.run(25).alarms
    assert "cleared" in [event["event"] for event in files.events(live.segments[-1])]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_under_random_faults_no_move_is_unasked_late_or_outside_its_limits(tmp_path, seed):
    random, commands = np.random.default_rng(seed), ["engage", "mend"] * 6 + ["release"] * 2
    commands += ["break Temp", "freeze Temp", "stick Heat", "manual Fan", "set Temp.soft_min 80"]
    commands += [
        f"set Heat.{entry}" for entry in ("max 30", "max inf", "max 99", "min 50", "min 0")
    ]
    with rig(tmp_path) as live:
        plc, sent = live.plc, 0
        for _ in range(300):
            delay = 1.5 * (random.random() < 0.03)
            plc.down, plc.on_read = random.random() < 0.01, lambda d=delay: live.clock.sleep(d)
            plc.refusing = {"Fan.write"} if random.random() < 0.05 else set()
            moves = live.do(random.choice(commands)).plc.moves()
            assert not moves or (plc.tags["request"] and not delay)
            entries, sent = live.loop.running.targets.entries["Heat"], sent + len(moves)
            heat = max(entries.get("min", 0), 0), min(entries.get("max", 99), 80.1)
            for tag, value in moves:
                low, high = heat if tag == "Heat.write" else (0.1, 0.7)
                assert low <= value <= high
    again = [replay(segment, live.loop.source.study) for segment in live.segments]
    assert sent > 100 and again[0].moves > 250 and again[0].first_different is None


def test_a_tariff_follows_the_local_clock_and_its_file(tmp_path):
    def tariff(*prices):
        rows = "".join(f"2025-10-26T0{hour}:00:00Z,{price}\n" for hour, price in enumerate(prices))
        (tmp_path / "tariff.csv").write_text(f"time,price\n{rows}")

    def prices():
        preview = live.loop.running.controller.mpc.preview
        row = preview.table(live.loop.source.time(live.loop.row.sample.date))[0]
        return [row[preview.columns.index((name, "price"))] for name in ("Heat", "Fan")]

    tariff(1, 2, 3)
    text = study_text(step=1800, price='{ file = "tariff.csv", column = "price" }')
    daily = 'price = { times = ["03:00", "22:00"], values = [7, 0], period = "1 d" }'
    text = text.replace("move_cost = 1 ", f"move_cost = 1, {daily} ")
    with rig(tmp_path, text, clock=FakeClock("2025-10-26T00:00:00Z")) as live:  # 02:00, summer time
        assert [live.run() and prices() for _ in range(5)] == [
            [1, 0],
            [1, 0],
            [2, 0],
            [2, 0],
            [3, 7],
        ]
        assert "Heat.price has run out" in live.run(2).alarms
        (tmp_path / "tariff.csv").write_text("time,")
        assert "the old schedules stay" in live.run(2).alarms and prices()[0] == 3
        tariff(*range(10))
        assert (live.run(3).alarms, prices()[0]) == ("", 5)
    assert replay(live.segments[0], live.loop.source.study).first_different is None


@pytest.mark.parametrize(
    ("tag", "glitch"), [("Heat", 227.67), ("Outside", 3276.7), ("Temp", -2e25)]
)
def test_one_absurd_reading_of_any_signal_moves_nothing(tmp_path, tag, glitch):
    text = study_text().replace('read = "Outside"', 'read = "Outside", valid = [-40, 60]')
    with rig(tmp_path, text.replace("valid = [0, 200], ", "")) as live:
        live.engage(40).plc.moves()
        usual, live.plc.tags[tag] = live.plc.tags[tag], glitch
        assert f"{tag} is missing" in live.run(meanwhile={tag: usual}).alarms
        heat = [value for key, value in live.run(5).plc.moves() if "Heat" in key]
        assert heat == pytest.approx([52] * 6, abs=1)


def test_it_trips_if_an_interlock_never_lets_it_in(tmp_path):
    with rig(tmp_path) as live:
        live.do("release", 2).plc.command("engage")
        assert_stays_off(live.run(5, meanwhile={"active": False}), "does not keep active set")


def test_advice_stops_with_a_lost_reading(tmp_path):
    with rig(tmp_path, mode="advise") as live:
        live.run(3).do("break Temp", 5).plc.writes.clear()
        assert not live.run(3).plc.writes and live.do("mend").plc.writes


def tenths(folder, fan="max = 0.7"):
    """The fan's command is an integer, in tenths."""
    text = study_text().replace('"Fan.write"', '{ address = "Fan.write", scale = 0.1 }')
    text = text.replace('remote = "Fan.remote"', 'min = "Fan.min", max = "Fan.max"')
    text = text.replace("max = 0.7, move_cost = 1", f"{fan}, price = -9, move_cost = 0.01")
    plc = WatchedPlc(dk.load_study(written(folder, text)))
    read, write = plc.read, plc.write
    plc.read = lambda tags: [
        r._replace(type="int16") if tag == "Fan.write" else r
        for tag, r in zip(tags, read(tags), strict=True)
    ]
    plc.write = lambda values: write({k: v / 10 if "Fan" in k else v for k, v in values.items()})
    return rig(folder, text, plc=plc)


def test_an_integer_tag_reaches_its_limit_and_keeps_to_its_rate(tmp_path):
    with tenths(tmp_path, "max = 0.7, rate_limit = 0.16") as live:
        fan = [value for tag, value in live.engage(5).plc.moves() if "Fan" in tag]
        assert fan == [0.4, 0.5, 0.6, 0.7, 0.7]
        live.plc.tags |= {"Fan.min": 0.333, "Fan.max": 0.333}
        assert "holds no value" in live.run(5).alarms and live.loop.state.engaged
    with pytest.raises(ValueError, match=r"rate_limit 0\.06 forbids"):
        tenths(tmp_path, "max = 0.7, rate_limit = 0.06").__enter__()
    with pytest.raises(ValueError, match=r"Fan\.write: .* does not reach the input's limit 4000"):
        tenths(tmp_path, "max = 4000").__enter__()


def test_the_page_and_the_engagement_go_on_through_a_switch_of_model(live, tmp_path):
    oven_model(gain=1.1).save(tmp_path / "new.npz")
    switch(live.loop.source, tmp_path / "new.npz")
    for _ in range(5):
        assert live.run().page["state"] == "engaged" and live.page["binding"]
    assert any("the model is now" in text for _, text in live.page["events"])


def test_a_fault_in_the_page_never_ends_control(live, monkeypatch):
    monkeypatch.setattr(service, "snapshot", lambda *_: 1 / 0)
    for _ in range(5):
        next(live._cycles)
        live.plc.scan()
    assert live.plc.tags["active"] and "the page cannot be drawn" in live.alarms
