"""Closed loops against OPC UA servers that the tests start on 127.0.0.1."""

import asyncio
import json
import re
import signal
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from urllib.request import urlopen

import pytest
from asyncua import ua
from asyncua.server.user_managers import User, UserRole
from live_rig import WatchedPlc, rig, study_text, written

import dmpc_koopman as dk
from dmpc_koopman.live.check import check
from dmpc_koopman.live.connections.opcua_security import PASSWORD, _make_certificate
from dmpc_koopman.live.record import files
from dmpc_koopman.live.record.history import save_history
from dmpc_koopman.live.rehearsal.server import PREFIX, PlcServer
from dmpc_koopman.live.service import study_now


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    server = PlcServer(WatchedPlc(dk.load_study(written(tmp_path_factory.mktemp("plc")))))
    yield server
    server.close()


@pytest.fixture
def server(shared):
    shared.command("mend")
    return shared


def text(server, security='security = "none"', **options):
    return study_text(f'connection = "{server.url}"\n{security}', PREFIX, **options)


@pytest.mark.slow
def test_a_closed_loop_through_bad_quality_a_restart_and_a_stall(tmp_path, server):
    plc = server._plc
    with rig(tmp_path, text(server, more="timeout = 1"), plc=plc, server=server) as live:
        live.do("set heartbeat 0").engage(40)
        assert plc.tags["Heat"] == pytest.approx(52, abs=0.5)
        assert 0.1 <= plc.tags["Fan.write"] < 0.1 + 1e-4  # the nearest float32 is not enough
        live.do("set Temp.soft_min 80", 5)
        assert 80.1 - 1e-4 < plc.tags["Heat.write"] <= 80.1
        live.loop._actuation._beats = 65534
        assert live.do("set Temp.soft_min 45", 3).plc.tags["heartbeat"] == 1

        assert "its quality is BadSensorFailure" in live.do("break Temp", 6).alarms
        assert live.loop.state.reason == "no reading of Temp"

        live.do("mend").engage()
        server.command("cut")
        assert not live.do("mend", 3).loop.state.engaged and not plc.tags["active"]
        assert "the link failed" in live.loop.state.reason and not live.alarms

        live.engage()
        server._loop.call_soon_threadsafe(time.sleep, 1.3)
        assert "did not answer within 1 s" in live.run().loop.state.reason
        live.engage()
    server.scan()
    assert not plc.tags["active"]


def test_a_tag_that_comes_back_after_the_link_is_written_in_its_type(tmp_path, server):
    with rig(tmp_path, text(server), plc=server._plc, server=server) as live:
        nodes = server._server.iserver.aspace._nodes
        key = server._nodes["Heat.write"].nodeid
        node = nodes.pop(key)
        live.loop.link.close()
        live.loop.link.read()
        nodes[key] = node
        assert "refuses" not in live.engage(5).alarms


def test_a_check_names_each_wrong_tag_and_writes_nothing(tmp_path, server):
    before = dict(server._plc.tags)
    wrong = text(server).replace("s=Outside", "s=Outsde").replace("s=Heat.min", "s=Heat.remote")
    wrong = wrong.replace("s=Fan.write", "s=Fan").replace("ns=2;s=Heat.max", "i=2259x")
    with pytest.raises(ValueError, match=r"live\.tags\.Heat\.max: 'i=2259x' is no node id"):
        check(study_now(written(tmp_path, wrong)))
    found = {
        tag.key: tag for tag in check(study_now(written(tmp_path, wrong.replace("2259x", "2261"))))
    }
    assert {key: tag.fault.partition(";")[0] for key, tag in found.items() if tag.fault} == {
        "tags.Outside.read": "the server has no such variable",
        "tags.Fan.write": "it is read-only",
        "tags.Heat.min": "it is a Boolean",
        "tags.Heat.max": "it is a String",
    }
    assert found["heartbeat"][3:6] == ("uint16", "good", True)
    server.command("mend")
    assert server._plc.tags == before


@pytest.mark.parametrize("stated", [True, False])
def test_requests_keep_to_the_operation_limits(tmp_path, server, monkeypatch, stated):
    def limited(service, items, limit):
        def answer(request, *others, **options):
            if len(getattr(request, items)) > limit:
                refused.append(items)
                raise ua.UaStatusCodeError(ua.StatusCodes.BadTooManyOperations)
            return original(request, *others, **options)

        original = getattr(services, service)
        monkeypatch.setattr(services, service, answer)

    def state(*limits):
        for kind, limit in zip(("Read", "Write"), limits, strict=True):
            name = f"Server_ServerCapabilities_OperationLimits_MaxNodesPer{kind}"
            value = ua.DataValue(ua.Variant(limit, ua.VariantType.UInt32))
            node = ua.NodeId(getattr(ua.ObjectIds, name))
            server._run(server._server.write_attribute_value(node, value))

    services, refused = server._server.iserver.attribute_service, []
    state(*((3, 1) if stated else (0, 0)))
    limited("read", "NodesToRead", 3)
    limited("write", "NodesToWrite", 1)
    with rig(tmp_path, text(server), plc=server._plc, server=server) as live:
        assert len(live.engage(3).loop.row.sent) == 2 and not live.alarms
    state(0, 0)
    assert set(refused) == (set() if stated else {"NodesToRead", "NodesToWrite"})


def test_tags_follow_their_namespace_when_the_server_numbers_it_anew(tmp_path, server):
    """The tags stay at index 2, so whichever URI stands there is the unit that they belong to."""

    def number(*uris):
        server._run(array.write_value([*original[:2], *uris]))
        server.command("cut")
        server.command("mend")

    array, plc = server._server.nodes.namespace_array, server._plc
    original = server._server.read_attribute_value(array.nodeid).Value.Value[:]
    number("urn:a;1", "urn:b")
    by_uri = text(server).replace("ns=2;", "nsu=urn:a%3B1;")
    assert not any(tag.fault for tag in check(study_now(written(tmp_path, by_uri))))
    with rig(tmp_path, text(server), plc=plc, server=server) as live:
        live.engage(2)
        for others in (("urn:b", "urn:a;1"), ("urn:b",)):
            number(*others)
            before = [plc.tags[key] for key in ("heartbeat", "Heat.write")]
            live.do("release", 2).do("engage", 2)
            assert [plc.tags[key] for key in ("heartbeat", "Heat.write")] == before
        assert "the server has no namespace urn:a;1" in live.alarms
        number("urn:a;1", "urn:b")
        live.engage()
    number("urn:b", "urn:a;1")
    with pytest.raises(ValueError, match=r"ns=2 was urn:a;1 .* and is now urn:b"):
        check(study_now(written(tmp_path, text(server))))
    number(*original[2:])


def test_a_page_of_history_may_take_longer_than_the_timeout(tmp_path, server, monkeypatch):
    async def read_history(request):
        await asyncio.sleep(delays.pop() if delays else 0)
        value = ua.DataValue(ua.Variant(1.0), SourceTimestamp=end)
        return [ua.HistoryReadResult(HistoryData=ua.HistoryData([value]))]

    end, delays = datetime.now(UTC), [2.5]
    monkeypatch.setattr(server._server.iserver.history_manager, "read_history", read_history)
    named = text(server, more="timeout = 1").replace("Outside = {", '"=1+2" = {')
    source = study_now(written(tmp_path, named))
    assert save_history(source, end - timedelta(hours=1), end, tmp_path / "log.csv")["=1+2"] == 1
    assert ",'=1+2,1.0,Good" in (tmp_path / "log.csv").read_text()


def test_history_is_saved_as_a_log(tmp_path, server):
    start = datetime.now(UTC).replace(microsecond=0) - timedelta(hours=1)

    async def store():
        storage = server._server.iserver.history_manager.storage
        storage.max_history_data_response_size = 7  # so that it comes in pages
        for name in ("Temp", "Heat", "Fan", "Outside"):
            await storage.new_historized_node(node := server._nodes[name].nodeid, None)
            for k in range(0, 40, 1 if name == "Temp" else 13):
                status = ua.StatusCode(ua.StatusCodes.Bad if k == 20 else ua.StatusCodes.Good)
                value = ua.DataValue(ua.Variant(float(k)), status, start + timedelta(minutes=k))
                await storage.save_node_value(node, value)

    source, period = study_now(written(tmp_path, text(server))), (start, start + timedelta(hours=1))
    with pytest.raises(ValueError, match="no history of it in that period"):
        save_history(source, *period, tmp_path / "log.csv")
    server._run(store())
    assert save_history(source, *period, tmp_path / "log.csv")["Temp"] == 40
    with pytest.warns(dk.LogWarning):
        log = dk.read_log(tmp_path / "log.csv", ["Heat", "Fan", "Outside"], ["Temp"])
    assert (log.start, log.sample_time, log.y[19, 0]) == (start, 60, 19)
    assert log.u[[12, 13, 14], 0].tolist() == [0, 13, 13]


@pytest.mark.slow
def test_the_command_survives_kill_9_stays_off_and_stops_cleanly(tmp_path, server):
    plc, study = server._plc, written(tmp_path, text(server, step=0.2, more='page = "127.0.0.1:0"'))

    def until(condition):
        for _ in range(600):
            server.scan()
            if condition():
                return
            time.sleep(0.2)
        pytest.fail("it never happened")

    def started():
        arguments = [sys.executable, "-m", "dmpc_koopman", "live", study, "--mode", "control"]
        process = subprocess.Popen(arguments, stderr=subprocess.PIPE, text=True)
        processes.append(process)
        page = next(
            re.search("http://[0-9.:]+", line)[0] for line in process.stderr if "page" in line
        )
        until(lambda: json.load(urlopen(f"{page}/state")).get("totals"))
        return process, page

    def engage():
        for switch in ("release", "engage"):
            server.command(switch)
            beat = plc.tags["heartbeat"]
            until(lambda beat=beat: plc.tags["heartbeat"] > beat + 1)
        return plc.tags["active"]

    processes = []
    try:
        first, page = started()
        until(engage)
        assert json.load(urlopen(f"{page}/health"))["healthy"]
        assert b'dmpc_signal_value{signal="Temp"}' in urlopen(f"{page}/metrics").read()
        first.kill()
        until(lambda: not plc.tags["active"])

        second, page = started()
        state = json.load(urlopen(f"{page}/state"))
        assert (state["state"], plc.tags["request"]) == ("off", True) and "off and on" in state[
            "why"
        ]
        until(engage)
        second.send_signal(signal.SIGTERM)
        assert second.wait(60) == 0
        server.command("mend")
        assert not plc.tags["active"]
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    killed = files.segments(tmp_path / "study-live/record")[0]
    assert len(dk.read_log(files.part(killed, "csv"), ["Heat"], ["Temp"])) >= 3


def test_encryption_needs_a_trusted_server_and_the_right_password(
    tmp_path, server, monkeypatch, caplog
):
    class Users:
        def get_user(self, iserver, username=None, password=None, certificate=None):
            return User(UserRole.User) if (username, password) == ("mpc", "s3cret") else None

    async def lock():
        own = server._server
        await own.load_certificate(tmp_path / "trusted/server.der")
        await own.load_private_key(tmp_path / "server.pem")
        own.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        own.iserver.set_user_manager(Users())

    def checked(security):
        return check(study_now(written(tmp_path, text(server, f'user = "mpc"\n{security}'))))

    monkeypatch.setenv(PASSWORD, "wrong")
    with pytest.raises(ValueError, match='does not offer "encrypt", only "none"'):
        checked("")
    for folder in ("trusted", "others"):
        (tmp_path / folder).mkdir()
    _make_certificate(tmp_path / "trusted/server.der", tmp_path / "server.pem")
    _make_certificate(tmp_path / "others/other.der", tmp_path / "other.pem")
    server.command("cut")
    server._run(lock())
    server.command("mend")
    pinned = 'server_certificate = "trusted/server.der"'
    for security, message in (
        ("", "live.server_certificate: this key is missing"),
        ('server_certificate = "others/other.der"', "the server shows another one"),
        ('trusted = "nowhere"', "live.trusted: .* holds no certificates"),
        ('trusted = "others"', "live.trusted: .* not vouched for"),
        (pinned, "refuses the login"),
    ):
        with pytest.raises(ValueError, match=message):
            checked(security)
    monkeypatch.setenv(PASSWORD, "s3cret")
    caplog.set_level(1)
    assert not any(tag.fault for tag in checked('trusted = "trusted"'))
    with rig(
        tmp_path, text(server, f'user = "mpc"\n{pinned}'), plc=server._plc, server=server
    ) as live:
        live.engage(3)
    kept = b"".join(path.read_bytes() for path in tmp_path.glob("study-live/record/*"))
    assert "s3cret" not in caplog.text and b"s3cret" not in kept
