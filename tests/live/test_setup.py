"""The [live] table, missing extras, the TCLab example and the rehearsal."""

import shutil
import sys

import pytest
from live_rig import FakeClock, oven_model, rig, study_text, written
from support import ROOT

import dmpc_koopman as dk
from dmpc_koopman.live.clock import ticks
from dmpc_koopman.live.connections import connection
from dmpc_koopman.live.rehearsal.setup import Rehearsal
from dmpc_koopman.live.service import running, study_now


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('Outside = { read = "Outside" }', "", "live.tags: Outside has no tag"),
        ("Temp = { read", "Tmp = { read", "did you mean 'Temp'"),
        ('soft_min = "Temp', 'write = "Temp', "live.tags.Temp.write: it is for inputs"),
        ('soft_min = "Temp', 'min = "Temp', "give Temp a min in the study"),
        ('"Fan.write"', '"Heat.write"', "tags.Fan.write is written, and tags.Heat.write has the"),
        ('active = "active"', 'active = "request"', "active is written, and request has the same"),
        ('"python"', '"opc.tcp://me:secret@127.0.0.1"', "keep credentials out of it"),
        ('"python"', '"http://127.0.0.1"', "should be .opc.tcp"),
        ('heartbeat = "heartbeat"', "", "live.heartbeat: this key is missing"),
        ("[live]", '[live]\npage = "127.0.0.1"', "add a port"),
    ],
)
def test_a_mistake_in_the_table_is_named(tmp_path, old, new, message):
    with (
        pytest.raises(ValueError, match=message) as error,
        rig(tmp_path, study_text().replace(old, new)),
    ):
        pass
    assert "secret" not in str(error.value)


@pytest.mark.parametrize(
    ("url", "package", "extra"),
    [("opc.tcp", "asyncua", "opcua"), ("modbus", "pymodbus.client", "modbus")],
)
def test_a_missing_extra_gives_the_command(tmp_path, monkeypatch, url, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    monkeypatch.delitem(sys.modules, f"dmpc_koopman.live.connections.{extra}", raising=False)
    source = study_now(written(tmp_path, study_text(f'connection = "{url}://127.0.0.1:1"')))
    with pytest.raises(ValueError, match=rf'pip install "\.\[{extra}\]"'):
        connection(source.live, source.home)


def test_the_tclab_example_holds_its_temperatures(tmp_path):
    shutil.copytree(ROOT / "examples/tclab", tmp_path, dirs_exist_ok=True)
    A = [[0.6, 0.05, 0, 0], [0.05, 0.6, 0, 0], [0.07, 0, 0.93, 0], [0, 0.07, 0, 0.93]]
    B, C = [[0.25, 0], [0, 0.13], [0, 0], [0, 0]], [[0, 0, 1, 0], [0, 0, 0, 1]]
    rough = dk.build_model(A, B, C=C, sample_time=10, inputs=["Q1", "Q2"], outputs=["T1", "T2"])
    rough.save(tmp_path / "model.npz")
    clock = FakeClock()
    source = study_now(tmp_path / "study.toml", clock)
    lab = connection(source.live, source.home)
    lab.board.synced = False
    with running(source, "control", clock, lab) as loop:
        for k, tick in zip(range(150), ticks(clock, 10, lambda: False), strict=False):
            lab.board.update(clock.now)
            if k == 2:
                (tmp_path / "request").touch()
            loop.cycle(tick)
        assert loop.state.engaged
        assert pytest.approx((45, 35), abs=1) == (lab.board.T1, lab.board.T2)
    assert (lab.board.Q1(), lab.board.Q2()) == (0, 0)


@pytest.mark.slow
def test_any_study_can_be_rehearsed_and_its_own_plant_is_never_reached(tmp_path):
    path = written(tmp_path, study_text('connection = "modbus://127.0.0.1:1"'), oven_model())
    rehearsal, seen = Rehearsal(path, tmp_path / "out", lambda *_: None), []

    def script():
        if rehearsal.plc.tags["heartbeat"] >= 2 and not rehearsal.plc.tags["request"]:
            rehearsal.server.command("engage")
        seen.append(rehearsal.plc.tags["active"])
        return any(seen) or len(seen) > 2000

    rehearsal.run("control", 5, False, script)
    assert any(seen) and not (tmp_path / "study-live").exists()


@pytest.fixture(scope="module")
def rehearsal(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rehearsal")
    rehearsal = Rehearsal(written(folder), folder / "out", lambda *_: None)
    yield rehearsal
    rehearsal.server.close()


@pytest.mark.parametrize(
    ("lines", "why"),
    [
        ("break Heat", "break needs an output, and 'Heat' is none; choose from Temp"),
        ("stick Temp", "stick needs an input"),
        ("stick Heat 500", "Heat can only be from 0 to 80.1"),
        ("set Heat.max", "it needs a number at its end, as in: set Heat.max 1"),
        ("set Heat.max 1e300", "too large"),
        ("set Heat 5", "type manual Heat"),
        ("set Temp 5", "type freeze Temp first"),
        ("set heartbeat inf", "a count up to 65535"),
        ("release now", "takes nothing after it"),
        ("set request 1, engage", "on already; type release, and then engage"),
        ("cut, engage", "off the network"),
    ],
)
@pytest.mark.slow
def test_a_refused_command_says_why_and_changes_nothing(rehearsal, lines, why):
    *earlier, last = ["mend", "release", *lines.split(", ")]
    for line in earlier:
        rehearsal.command(line, "control")
    before = dict(rehearsal.plc.tags)
    with pytest.raises(ValueError, match=why):
        rehearsal.command(last, "control")
    assert rehearsal.plc.tags == before


def test_an_entry_beyond_the_study_and_a_mode_that_cannot_engage_say_so(tmp_path, rehearsal):
    with pytest.raises(ValueError, match="the mode shadow never engages"):
        rehearsal.command("engage", "shadow")
    with rig(tmp_path) as live:
        told = live.do("set Heat.max 500").page["events"][0][1]
    assert told == "Entry: max of Heat is 500, but the study's 80.1 is tighter and stays"
