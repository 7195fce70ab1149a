"""Closed loops against servers that share no code with our clients. ``make interop`` runs them."""

import os
import signal
import socket
import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from types import SimpleNamespace

import pytest
from live_rig import rig, study_text, written

from dmpc_koopman.live.check import check
from dmpc_koopman.live.record.history import save_history
from dmpc_koopman.live.service import study_now

MODBUS = """
[live]
connection = "modbus://127.0.0.1:{port}"
model = "model.npz"
timeout = 1
request = "coil:0"
active = "coil:1"
heartbeat = "holding:0:uint16"
tags.Temp = {{ read = "input:4:float32" }}
tags.Outside.read = {{ address = "input:1:int16", offset = 50 }}
tags.Fan = {{ read = "input:2:float32", write = "holding:2:float32", remote = "discrete:0" }}
tags.Heat.read = {{ address = "input:0:uint16", scale = 0.1 }}
tags.Heat.write = {{ address = "holding:1:uint16", scale = 0.1 }}
tags.Heat.max = "input:6:float32:cdab"
"""


@contextmanager
def started(program, *arguments):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    environment = {**os.environ, "NODE_PATH": f"{os.environ['INTEROP']}/node_modules"}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "env": environment}
    with subprocess.Popen([*program, str(port), *arguments], **pipes) as process:

        def command(line):
            print(line, file=process.stdin, flush=True)
            next(line for line in process.stdout if line == "done\n")

        try:
            ready = next(line for line in process.stdout if line.startswith("ready")).split()
            yield SimpleNamespace(
                port=port, ready=ready, command=command, scan=lambda: None, process=process
            )
        finally:
            process.kill()


@pytest.fixture(scope="module")
def node(tmp_path_factory):
    with started(
        ["node", Path(__file__).with_name("opcua_server.js")], tmp_path_factory.mktemp("pki")
    ) as server:
        yield server


@pytest.mark.parametrize("security", ["none", "sign", "encrypt"])
def test_node_opcua(tmp_path, node, security, monkeypatch):
    monkeypatch.setenv("DMPC_KOOPMAN_PASSWORD", "s3cret")
    connection = (
        f'connection = "opc.tcp://127.0.0.1:{node.port}"\nsecurity = "{security}"\ntimeout = 2\n'
    )
    if security != "none":
        connection += f'user = "mpc"\nserver_certificate = "{node.ready[1]}"'
    text = study_text(connection, "ns=2;s=").replace(
        's=Temp",', 's=Temp", frozen = false, stale = false,'
    )
    source, began = study_now(written(tmp_path, text)), datetime.now(UTC)
    assert not any(tag.fault for tag in check(source))
    with rig(tmp_path, text, server=node) as live:
        read = live.do("mend", 2).engage(40).loop.row.sample.read
        assert (read["Temp"], read["Heat"]) == pytest.approx((45, 52), abs=0.2) and not live.alarms
        assert "UncertainSensorNotAccurate" in live.do("break Temp", 8).alarms
        assert live.loop.state.tripped

        live.do("mend", 2).engage()
        node.process.send_signal(signal.SIGSTOP)
        assert "the link failed" in live.run().loop.state.reason
        node.process.send_signal(signal.SIGCONT)
        assert not live.run(2).loop.state.engaged
        live.engage()
    assert next(tag.value for tag in check(source) if tag.key == "active") == 0
    counts = save_history(
        source, began - timedelta(hours=1), datetime.now(UTC), tmp_path / "log.csv"
    )
    assert counts["Temp"] > 40


def test_libmodbus(tmp_path):
    with started([f"{os.environ['INTEROP']}/modbus_server"]) as server:
        text = study_text().partition("[live]")[0] + MODBUS.format(port=server.port)
        values = {tag.key: tag.value for tag in check(study_now(written(tmp_path, text)))}
        assert (values["tags.Heat.max"], values["tags.Outside.read"]) == pytest.approx(
            (123.456, 20)
        )
        with rig(tmp_path, text, server=server) as live:
            read = live.run(45).loop.row.sample.read
            assert (read["Temp"], read["Heat"]) == pytest.approx((45, 52), abs=0.2)
            assert live.loop.state.engaged and not live.alarms
            server.process.send_signal(signal.SIGSTOP)
            assert "the link failed" in live.run().loop.state.reason
            server.process.send_signal(signal.SIGCONT)
            assert not live.run(3).loop.state.engaged and not live.alarms
