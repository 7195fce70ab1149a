"""OPC UA, through asyncua. A tag is a node id, such as "ns=2;s=Temp"."""

import asyncio
import logging
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from math import nan
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua

from dmpc_koopman.live.connections.base import Reading, unusable
from dmpc_koopman.live.connections.opcua_security import remedy, secure
from dmpc_koopman.study.live_tables import Live

T = TypeVar("T")

_TYPES = {
    ua.VariantType.Boolean: "bool",
    ua.VariantType.SByte: "int8",
    ua.VariantType.Byte: "uint8",
    ua.VariantType.Int16: "int16",
    ua.VariantType.UInt16: "uint16",
    ua.VariantType.Int32: "int32",
    ua.VariantType.UInt32: "uint32",
    ua.VariantType.Int64: "int64",
    ua.VariantType.UInt64: "uint64",
    ua.VariantType.Float: "float32",
    ua.VariantType.Double: "float64",
}
_REQUESTS_TO_OPEN = 4  # in timeouts
_SESSION_MS = 60_000  # a server keeps a lost session this long, and a PLC has room for few


class Node(NamedTuple):
    id: Any
    variant: Any  # None if it is not known
    writable: bool


class OpcUa:
    """asyncua runs in a thread of its own, so that it keeps the session alive between cycles."""

    def __init__(self, live: Live, home: Path) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it can log what it sends
        self._live, self._home = live, home
        self._ids = {}
        for key, tag in live.named_tags():
            try:
                self._ids[tag.address] = ua.NodeId.from_string(tag.address)
            except ua.UaError:
                raise ValueError(
                    f'live.{key}: {tag.address!r} is no node id; write it as in "ns=2;s=Temp"'
                ) from None
        self._client: Any = None
        self._nodes: dict[str, Node] = {}
        self._loop = asyncio.new_event_loop()
        Thread(target=self._loop.run_forever, name="OPC UA", daemon=True).start()

    def open(self) -> None:
        self._run(self._open(), _REQUESTS_TO_OPEN * self._live.timeout)

    def read(self, addresses: Sequence[str]) -> list[Reading]:
        if unknown := [address for address in addresses if self._nodes[address].variant is None]:
            self._run(self._describe(unknown))  # a PLC may still be loading its program
        nodes = [self._nodes[address] for address in addresses]
        request = self._client.uaclient.read_attributes(
            [n.id for n in nodes], ua.AttributeIds.Value
        )
        return list(map(_reading, nodes, self._run(request)))

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        nodes = [self._nodes[address] for address in values]
        data = list(map(_bare_value, nodes, values.values()))
        results = self._run(self._client.uaclient.write_attributes([n.id for n in nodes], data))
        return {
            a: status.name
            for a, status in zip(values, results, strict=True)
            if not status.is_good()
        }

    def history(self, address: str, start: datetime, end: datetime) -> list[Reading]:
        node = self._nodes[address]
        request = self._client.get_node(node.id).read_raw_history(start, end)
        values = self._run(request, 100 * self._live.timeout)
        return [_reading(node, value) for value in values if value.SourceTimestamp]

    def close(self) -> None:
        if self._client:
            with suppress(OSError):
                self._run(self._close(), min(self._live.timeout, 1))

    async def _open(self) -> None:
        timeout = self._live.timeout
        client = self._client = Client(self._live.connection, timeout, watchdog_intervall=timeout)
        client.name = client.description = "dmpc_koopman"
        client.session_timeout = _SESSION_MS
        await secure(client, self._live, self._home)
        await client.connect()
        await self._describe(list(self._ids))

    async def _describe(self, addresses: list[str]) -> None:
        ids, attributes = [self._ids[address] for address in addresses], ua.AttributeIds
        described = [
            await self._client.uaclient.read_attributes(ids, attribute)
            for attribute in (attributes.Value, attributes.DataType, attributes.UserAccessLevel)
        ]
        self._nodes |= zip(addresses, map(_node, ids, *described), strict=True)

    async def _close(self) -> None:
        client, self._client = self._client, None
        try:
            await client.disconnect()
        finally:
            client.disconnect_socket()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:  # the client's watchdogs
                task.cancel()

    def _run(self, request: Coroutine[Any, Any, T], timeout: float | None = None) -> T:
        timeout = timeout or self._live.timeout
        future = asyncio.run_coroutine_threadsafe(request, self._loop)
        try:
            return future.result(timeout)
        except TimeoutError:
            future.cancel()
            raise ConnectionError(f"the server did not answer within {timeout:g} s") from None
        except ConnectionRefusedError:
            raise ConnectionError("no OPC UA server answers there") from None
        except ua.UaError as error:
            raise ConnectionError(remedy(error, self._live, self._home)) from None


def _node(node_id: Any, value: Any, data_type: Any, access: Any) -> Node:
    """A tag without a good value has no variant type, so its declared type comes first."""
    declared = data_type.Value.Value if data_type.Value else None
    variant = value.Value.VariantType if value.Value and value.Value.Value is not None else None
    if declared and declared.NamespaceIndex == 0 and declared.Identifier in range(1, 22):
        variant = ua.VariantType(declared.Identifier)  # the built-in types share their numbers
    level = access.Value.Value if access.Value else 0
    return Node(node_id, variant, bool((level or 0) & ua.AccessLevel.CurrentWrite.mask))


def _reading(node: Node, data: Any) -> Reading:
    status, value = data.StatusCode or ua.StatusCode(), data.Value.Value if data.Value else None
    if status.name in ("BadNodeIdUnknown", "BadNodeIdInvalid", "BadAttributeIdInvalid"):
        return unusable("the server has no such variable; check its name and namespace index")
    if isinstance(value, list) or (node.variant and node.variant not in _TYPES):
        kind = "an array" if isinstance(value, list) else f"a {node.variant.name}"
        return unusable(f"it is {kind}; name a tag that holds one number")
    fault = "" if status.is_good() else f"its quality is {status.name}"
    return Reading(
        float(value) if isinstance(value, int | float) else nan,
        fault,
        data.SourceTimestamp.timestamp() if data.SourceTimestamp else None,
        _TYPES.get(node.variant, "float64"),
        node.writable,
    )


def _bare_value(node: Node, value: float) -> Any:
    """In the tag's own type and without a timestamp, which some servers refuse."""
    variant = node.variant if node.variant in _TYPES else ua.VariantType.Double
    name = _TYPES[variant]
    number = bool(value) if name == "bool" else int(value) if "int" in name else float(value)
    return ua.DataValue(ua.Variant(number, variant))
