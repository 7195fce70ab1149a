"""Modbus TCP, through pymodbus. A tag is written as "holding:100:float32" or "coil:3"."""

import logging
import re
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from math import inf
from typing import Any, NamedTuple, Self
from urllib.parse import urlsplit

import numpy as np
from pymodbus.client import ModbusTcpClient
from pymodbus.constants import ExcCodes
from pymodbus.exceptions import ModbusException

from dmpc_koopman.live.connections.base import Reading, unusable
from dmpc_koopman.study.file.live_schema import Live

_TYPES = "int16|uint16|int32|uint32|float32|float64"
_TAG = re.compile(
    rf"(?P<bits>coil|discrete):(?P<bit>\d+)"
    rf"|(?P<table>holding|input):(?P<start>\d+):(?P<type>{_TYPES})(:(?P<order>abcd|cdab|badc|dcba))?"
)
_MOST_AT_ONCE = 125  # registers
_PAUSE = 0.05  # seconds before a busy device is asked again
_GATEWAY = (10, 11)  # the exceptions "path unavailable" and "target device failed to respond"
_NEVER_READABLE = {
    ExcCodes.ILLEGAL_ADDRESS: (
        "the device has no such address; they count from 0, where many manuals start at 1"
    ),
    ExcCodes.ILLEGAL_FUNCTION: "the device does not offer this table; name a tag in another one",
}


class Place(NamedTuple):
    """Where a tag lies. ``order`` is that of its bytes on the wire, with a the most significant."""

    table: str
    start: int
    type: str
    order: str

    @classmethod
    def of(cls, address: str, word_order: str) -> Self:
        if not (tag := _TAG.fullmatch(address)):
            raise ValueError(
                f'{address!r} is no Modbus tag; write it as in "holding:100:float32", '
                '"input:7:int16" or "coil:0"'
            )
        if tag["bits"]:
            place = cls(tag["bits"], int(tag["bit"]), "bool", "")
        else:
            order = tag["order"] or ("abcd" if word_order == "big" else "cdab")
            place = cls(tag["table"], int(tag["start"]), tag["type"], order)
        if place.stop > 2**16:
            raise ValueError(f"{address!r} is beyond the last address, 65535")
        return place

    @property
    def stop(self) -> int:
        return self.start + max(np.dtype(self.type).itemsize // 2, 1)

    def decoded(self, registers: Sequence[int]) -> float:
        if self.type == "bool":
            return float(registers[0])
        data = self._ordered(registers).tobytes()
        return float(np.frombuffer(data, np.dtype(self.type).newbyteorder(">"))[0])

    def encoded(self, value: float) -> list[int]:
        if self.type == "bool":
            return [int(value)]
        data = np.array([value], np.dtype(self.type).newbyteorder(">")).tobytes()
        return self._ordered(np.frombuffer(data, ">u2")).tolist()

    def _ordered(self, registers: Any) -> Any:
        """From the wire's order to big-endian, or back."""
        words = np.array(registers, ">u2")
        words = words[::-1] if self.order in ("cdab", "dcba") else words
        return words.byteswap() if self.order in ("badc", "dcba") else words


class Modbus:
    def __init__(self, live: Live) -> None:
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)  # failures become alarms
        self._places: dict[str, Place] = {}
        for key, tag in live.named_tags():
            try:
                place = Place.of(tag.address, live.word_order)
                self._refuse_overlap(place)
            except ValueError as error:
                raise ValueError(f"live.{key}: {error}") from None
            self._places[tag.address] = place
        url, self._device, self._timeout = urlsplit(live.connection), live.device, live.timeout
        self._active = live.active and self._places[live.active.address]
        self._functions: dict[Place, list[Callable[..., Any]]] = {}  # the one that works first
        self._client = ModbusTcpClient(
            str(url.hostname), port=url.port or 502, timeout=live.timeout, retries=0
        )

    def open(self) -> None:
        if not self._client.connect():
            raise ConnectionError("no Modbus server answers there")

    def read(self, addresses: Sequence[str]) -> list[Reading]:
        places = [self._places[address] for address in addresses]
        found: dict[Place, Reading] = {}
        for block in _blocks(places):
            found |= self._read(block)
        return [found[place] for place in places]

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        faults = {a: self._write(self._places[a], value) for a, value in values.items()}
        return {address: fault for address, fault in faults.items() if fault}

    def close(self) -> None:
        self._client.close()

    def _read(self, block: list[Place]) -> dict[Place, Reading]:
        """One request for neighbours. If the device refuses it, each is asked for alone."""
        table, start, count = block[0].table, block[0].start, block[-1].stop - block[0].start
        code, function = {
            "coil": (1, self._client.read_coils),
            "discrete": (2, self._client.read_discrete_inputs),
            "holding": (3, self._client.read_holding_registers),
            "input": (4, self._client.read_input_registers),
        }[table]
        reply = self._ask(partial(function, start, count=count), patience=inf)
        if reply.isError() and reply.exception_code != ExcCodes.DEVICE_BUSY and len(block) > 1:
            return {place: self._read([place])[place] for place in block}
        if reply.isError() and reply.exception_code in _NEVER_READABLE:
            return {block[0]: unusable(_NEVER_READABLE[reply.exception_code])}
        if reply.isError():
            return {place: Reading(np.nan, _complaint(reply), type=place.type) for place in block}
        if reply.function_code != code:
            raise ConnectionError("the device answers another request")
        data = reply.bits if block[0].type == "bool" else reply.registers
        if len(data) < count:
            raise ConnectionError("the device's answer is too short")
        writable = None if table in ("coil", "holding") else False
        return {
            p: Reading(
                p.decoded(data[p.start - start : p.stop - start]), "", None, p.type, writable
            )
            for p in block
        }

    def _write(self, place: Place, value: float) -> str:
        """Returns why the value was refused, if it was.

        Many devices offer only one of the two functions that can write a coil or a register. A
        value of several registers is never split, as the plant could act on half of it.
        """
        if place not in self._functions:
            self._functions[place] = self._write_functions(place)
        functions, data = self._functions[place], place.encoded(value)
        # Sent twice, a true `active` could undo a trip. After a timeout, any write would be late.
        patience = 0 if place == self._active and value else self._timeout
        for _ in range(len(functions)):
            reply = self._ask(partial(functions[0], data), patience)
            if not reply.isError():
                return ""
            if reply.exception_code != ExcCodes.ILLEGAL_FUNCTION:
                return _complaint(reply)
            functions.reverse()
        return _complaint(reply) + "; name a tag of 16 bits" * (len(data) > 1)

    def _write_functions(self, place: Place) -> list[Callable[..., Any]]:
        client, start = self._client, place.start
        if place.type == "bool":
            return [
                lambda data, **device: client.write_coil(start, bool(data[0]), **device),
                lambda data, **device: client.write_coils(start, [bool(data[0])], **device),
            ]
        several = partial(client.write_registers, start)
        if place.stop - start > 1:
            return [several]
        return [several, lambda data, **device: client.write_register(start, data[0], **device)]

    def _ask(self, request: Callable[..., Any], patience: float) -> Any:
        """The device's own reply. While it is busy it is asked again, until the timeout."""
        deadline = time.monotonic() + self._timeout
        while (reply := self._exchange(request, patience)).isError():
            if reply.exception_code in _GATEWAY:
                raise ConnectionError(f"the gateway cannot reach the device ({_complaint(reply)})")
            if reply.exception_code != ExcCodes.DEVICE_BUSY or time.monotonic() > deadline:
                break
            time.sleep(_PAUSE)
        return reply

    def _exchange(self, request: Callable[..., Any], patience: float) -> Any:
        """Devices and firewalls drop idle connections, so a request gets one try on a new one.

        It does so only if it has failed within ``patience`` seconds.
        """
        began = time.monotonic()
        with suppress(ModbusException, OSError):
            return request(device_id=self._device)
        self.close()
        if time.monotonic() - began < patience:
            self.open()
            with suppress(ModbusException, OSError):
                return request(device_id=self._device)
        raise ConnectionError("the device does not answer")

    def _refuse_overlap(self, place: Place) -> None:
        for address, other in self._places.items():
            shared = other.start < place.stop and place.start < other.stop
            if other.table == place.table and shared and other != place:
                raise ValueError(f"it overlaps {address}; a 32-bit value takes two registers")


def _blocks(places: Sequence[Place]) -> list[list[Place]]:
    """Runs without gaps, as a device may refuse the addresses between."""
    blocks: list[list[Place]] = []
    for place in sorted(set(places)):
        last = blocks[-1] if blocks else []
        follows = last and (last[-1].table, last[-1].stop) == (place.table, place.start)
        if follows and place.stop - last[0].start <= _MOST_AT_ONCE:
            last.append(place)
        else:
            blocks.append([place])
    return blocks


def _complaint(reply: Any) -> str:
    names = {code.value: code.name.lower().replace("_", " ") for code in ExcCodes}
    return f"Modbus exception {reply.exception_code}, {names.get(reply.exception_code, 'unknown')}"
