"""Modbus TCP: literal registers, and a closed loop against a server on 127.0.0.1."""

import asyncio
import re
import socket
import struct
from contextlib import suppress
from dataclasses import replace
from itertools import cycle
from threading import Thread

import pytest
from live_rig import WatchedPlc, rig, study_text, written

import dmpc_koopman as dk
from dmpc_koopman.live.check import check
from dmpc_koopman.live.connections.modbus import Modbus, Place, _blocks
from dmpc_koopman.live.service import study_now
from dmpc_koopman.models.scaler import Scaler
from dmpc_koopman.study.file.live_schema import Live

# name: first register, format, scale. The floats have their low word first.
MAP = {
    "request": (0, "H", 1),
    "active": (1, "H", 1),
    "heartbeat": (2, "h", 1),
    "Fan.remote": (3, "H", 1),
    "Outside": (4, "h", 0.1),
    "Heat": (5, "H", 0.25),
    "Heat.write": (6, "H", 0.25),
    **{
        name: (10 + 2 * i, "f", 1)
        for i, name in enumerate(
            ["Temp", "Temp.soft_min", "Fan", "Fan.write", "Heat.advice", "Heat.min", "Heat.max"]
        )
    },
}
READ, ILLEGAL_ADDRESS, ILLEGAL_VALUE = 3, 2, 3


class Device:
    """The PLC's tags as holding registers, without pymodbus, whose server changes by release."""

    def __init__(self, plc):
        self.plc, self.locked, self.server, self.links = plc, None, None, []
        self.forgotten = []  # links that stay open, but get no answer
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.port = probe.getsockname()[1]
        self.scan, self.command, self.loop = plc.scan, plc.command, asyncio.new_event_loop()
        Thread(target=self.loop.run_forever, daemon=True).start()

    def answer(self, request):
        """To a request that reads or writes several registers."""
        code, address, count = struct.unpack(">BHH", request[:5])
        registers = [0] * 24
        if address + count > len(registers):
            return bytes([code | 0x80, ILLEGAL_ADDRESS])
        for name, (start, form, scale) in MAP.items():
            if code != READ and start == address:
                if name == self.locked:
                    return bytes([code | 0x80, ILLEGAL_VALUE])
                values = struct.unpack(f">{count}H", request[6:])
                self.plc.tags[name] = (
                    scale * struct.unpack(f"<{form}", struct.pack(f"<{count}H", *values))[0]
                )
            raw = self.plc.tags[name] / scale
            data = struct.pack(f"<{form}", raw if form == "f" else round(raw))
            registers[start : start + len(data) // 2] = struct.unpack(f"<{len(data) // 2}H", data)
        if code != READ:
            return request[:5]
        return struct.pack(f">BB{count}H", code, 2 * count, *registers[address : address + count])

    async def serve(self, reader, writer):
        self.links.append(writer)
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                number, _, length, unit = struct.unpack(">HHHB", await reader.readexactly(7))
                request = await reader.readexactly(length - 1)
                if writer in self.forgotten:
                    continue
                reply = self.answer(request)
                writer.write(struct.pack(">HHHB", number, 0, len(reply) + 1, unit) + reply)

    def listen(self, wanted):
        async def switch():
            if self.server:
                self.server.close()
            while self.links:
                self.links.pop().close()
            if wanted:
                self.server = await asyncio.start_server(self.serve, "127.0.0.1", self.port)

        asyncio.run_coroutine_threadsafe(switch(), self.loop).result()

    def text(self, **options):
        def tag(match):
            start, form, scale = MAP[match[1]]
            kind = {"H": "uint16", "h": "int16", "f": "float32"}[form]
            return f'{{ address = "holding:{start}:{kind}", scale = {scale} }}'

        connection = f'connection = "modbus://127.0.0.1:{self.port}"\nword_order = "little"'
        return re.sub(r'"@([\w.]+)"', tag, study_text(connection, "@", **options))


@pytest.fixture
def device(tmp_path):
    device = Device(WatchedPlc(dk.load_study(written(tmp_path))))
    device.listen(True)
    yield device
    device.listen(False)


@pytest.mark.parametrize(
    ("tag", "registers", "value"),
    [
        ("float32", [0x42F6, 0xE979], 123.456),
        ("float32:cdab", [0xE979, 0x42F6], 123.456),
        ("float32:badc", [0xF642, 0x79E9], 123.456),
        ("float32:dcba", [0x79E9, 0xF642], 123.456),
        ("float64", [0x3FF8, 0, 0, 0], 1.5),
        ("int16", [0xFFFE], -2),
        ("uint16", [0xFFFE], 65534),
        ("int32:cdab", [0xFFFE, 0xFFFF], -2),
        ("uint32", [1, 2], 65538),
    ],
)
def test_types_and_orders(tag, registers, value):
    place = Place.of(f"holding:0:{tag}", "big")
    assert (place.decoded(registers), place.encoded(value)) == (pytest.approx(value), registers)


def test_no_request_spans_a_gap_or_more_than_125_registers():
    places = [Place.of(f"holding:{start}:float32", "big") for start in [*range(0, 140, 2), 142]]
    assert [(b[0].start, b[-1].stop) for b in _blocks(places)] == [(0, 124), (124, 140), (142, 144)]


def test_a_closed_loop_through_a_half_failed_write_and_a_restart(tmp_path, device):
    with rig(tmp_path, device.text(), plc=device.plc, server=device) as live:
        assert live.engage(40).plc.tags["Heat"] == pytest.approx(52, abs=0.5) and not live.alarms
        assert live.do("set Heat.max 60.2").do("set Temp.soft_min 80", 5).plc.tags["Heat"] == 60
        live.loop._actuation._beats = 32766
        assert live.run(3).plc.tags["heartbeat"] == 1

        device.locked = "Fan.write"
        assert (
            "Fan was not taken (Modbus exception 3, illegal value)" in live.run(3).loop.state.reason
        )
        device.locked = None
        live.engage()
        device.listen(False)
        live.run()
        device.listen(True)
        assert "the link failed" in live.run(3).loop.state.reason and not live.plc.tags["active"]
        live.engage()


def test_a_check_finds_a_wrong_address_and_a_wrong_word_order(tmp_path, device):
    model = dk.load_model(tmp_path / "model.npz")
    logged = replace(model, output_scaler=Scaler([0], [1], [44], [48]))
    device.plc.tags["Temp"] = 123.456
    wrong = (
        device.text().replace("holding:22:", "holding:24:").replace("10:float32", "10:float32:abcd")
    )
    faults = {t.key: t.fault for t in check(study_now(written(tmp_path, wrong, logged))) if t.fault}
    assert list(faults) == ["tags.Temp.read", "tags.Heat.max"]
    assert "word order" in faults["tags.Temp.read"] and "count from 0" in faults["tags.Heat.max"]
    with pytest.raises(ValueError, match=r"tags\.Heat\.max: it overlaps holding:20:float32"):
        check(study_now(written(tmp_path, device.text().replace("holding:22:", "holding:21:"))))


def test_a_check_finds_a_tag_whose_type_ends_below_the_limit(tmp_path, device):
    text = device.text().replace('6:uint16", scale = 0.25', '6:int16", scale = 0.001')
    faults = {t.key: t.fault for t in check(study_now(written(tmp_path, text))) if t.fault}
    assert list(faults) == ["tags.Heat.write"] and "-32.768 to 32.767" in faults["tags.Heat.write"]


@pytest.mark.parametrize("how", ["closes", "forgets"])
def test_a_device_that_drops_idle_connections_stays_in_control(tmp_path, device, how):
    with rig(tmp_path, device.text(more="timeout = 0.5"), plc=device.plc, server=device) as live:
        live.engage(3)
        for _ in range(3):
            device.forgotten += device.links
            if how == "closes":
                device.listen(True)
            assert live.run().loop.row.sent and not live.alarms
        assert live.plc.tags["active"]


@pytest.mark.parametrize("code", [10, 11])
def test_a_gateway_without_its_device_is_a_failed_link(tmp_path, device, code):
    with rig(tmp_path, device.text(), plc=device.plc, server=device) as live:
        live.engage(3)
        asked = []
        device.answer = lambda request: asked.append(request) or bytes([request[0] | 0x80, code])
        assert "the gateway cannot reach the device" in live.run().loop.state.reason
        assert len(asked) == 1 and not live.page["linked"]


def test_a_busy_device_is_asked_again(tmp_path, device):
    answer, busy = device.answer, cycle([True, False])
    device.answer = lambda request: bytes([request[0] | 0x80, 6]) if next(busy) else answer(request)
    with rig(tmp_path, device.text(), plc=device.plc, server=device) as live:
        assert live.engage(2).plc.tags["active"] and not live.alarms


@pytest.mark.parametrize(
    ("tag", "offered", "sent", "refusal"),
    [
        ("holding:1:uint16", 6, [16, 6, 6], ""),
        ("holding:1:uint16", 16, [16, 16], ""),
        ("coil:1", 15, [5, 15, 15], ""),
        ("coil:1", 5, [5, 5], ""),
        ("holding:1:float32", 6, [16, 16], "name a tag of 16 bits"),
    ],
)
def test_it_finds_the_write_function_that_a_device_offers(device, tag, offered, sent, refusal):
    def answer(request):
        requests.append(request)
        return request[:5] if request[0] == offered else bytes([request[0] | 0x80, 1])

    requests, device.answer = [], answer
    url = f"modbus://127.0.0.1:{device.port}"
    plant = Modbus(Live.model_validate({"connection": url, "active": tag, "tags": {}}))
    plant.open()
    faults = [plant.write({tag: 1}).get(tag, "") for _ in range(2)]
    plant.close()
    assert [request[0] for request in requests] == sent
    assert all(refusal in fault if refusal else not fault for fault in faults)
    one = {5: "0001ff00", 6: "00010001", 15: "000100010101", 16: "00010001020001"}
    assert refusal or requests[-1][1:].hex() == one[offered]


def test_a_true_active_is_not_sent_again_when_its_reply_is_lost(tmp_path, device):
    def lose_the_reply(request):
        reply = answer(request)
        if request[0] != READ and request[2] == MAP["active"][0] and request[-1]:
            sent.append(request)
            device.links[-1].close()
        return reply

    answer, sent, device.answer = device.answer, [], lose_the_reply
    with rig(tmp_path, device.text(), plc=device.plc, server=device) as live:
        assert live.do("release", 2).do("engage", 3).loop.state.tripped
    assert len(sent) == 1 and not device.plc.tags["active"]
