"""OPC UA, through asyncua. A tag is a node id, such as "ns=2;s=Temp" or "nsu=urn:oven;s=Temp"."""

import asyncio
import logging
from collections.abc import Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from functools import partial
from math import nan
from pathlib import Path
from threading import Thread
from typing import Any, NamedTuple, TypeVar

from asyncua import Client, ua

from dmpc_koopman.live.connections.base import Reading, unusable
from dmpc_koopman.live.connections.opcua_history import TOO_LARGE, RawHistory, stamp
from dmpc_koopman.live.connections.opcua_namespaces import Namespaces
from dmpc_koopman.live.connections.opcua_security import remedy, secure
from dmpc_koopman.study.file.live_schema import Live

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
_HISTORY_PAGE = 100  # in timeouts
_SESSION = 60.0  # seconds for which a server keeps a lost session; a PLC has room for few
_OPERATION_LIMITS = {
    "read": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead,
    "write": ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerWrite,
}


class Node(NamedTuple):
    id: Any
    variant: Any  # None if it is not known
    writable: bool


class OpcUa:
    """asyncua runs in a thread of its own, so that it keeps the session alive between cycles."""

    def __init__(self, live: Live, home: Path) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL + 1)  # it can log what it sends
        self._live, self._home, self._timeout = live, home, live.timeout
        self._namespaces = Namespaces(live, home)
        self._client: Any = None
        self._nodes: dict[str, Node] = {}  # those whose namespace the server has
        self._limits: dict[str, int] = {}  # the most nodes in one request, or 0 for any number
        self._loop = asyncio.new_event_loop()
        Thread(target=self._loop.run_forever, name="OPC UA", daemon=True).start()

    def open(self) -> None:
        self._nodes = {}
        self._run(self._open(), _REQUESTS_TO_OPEN * self._timeout)
        self._limits = {service: self._stated(i) or 0 for service, i in _OPERATION_LIMITS.items()}

    def read(self, addresses: Sequence[str]) -> list[Reading]:
        typed = {address for address, node in self._nodes.items() if node.variant is not None}
        if unknown := [address for address in addresses if address not in typed]:
            self._describe(unknown)  # again in each cycle, as a PLC may still be loading
        nodes = {address: self._nodes[address] for address in addresses if address in self._nodes}
        values = self._read([node.id for node in nodes.values()], ua.AttributeIds.Value)
        found = dict(zip(nodes, map(_reading, nodes.values(), values), strict=True))
        return [found.get(a) or unusable(self._namespaces.absence(a)) for a in addresses]

    def write(self, values: Mapping[str, float]) -> dict[str, str]:
        def request(addresses: list[str]) -> Any:
            nodes = [self._nodes[address] for address in addresses]
            data = [_bare_value(self._nodes[address], values[address]) for address in addresses]
            return self._client.uaclient.write_attributes([node.id for node in nodes], data)

        results = zip(values, self._in_parts("write", request, list(values)), strict=True)
        return {address: status.name for address, status in results if not status.is_good()}

    def history(self, address: str, start: datetime, end: datetime) -> list[Reading]:
        """asyncua has one timeout for a whole session, so a history gets a more patient one."""
        if self._timeout == self._live.timeout:
            self.close()
            self._timeout *= _HISTORY_PAGE
            self.open()
        self._describe([address])
        if (node := self._nodes.get(address)) is None:
            raise ConnectionError(self._namespaces.absence(address))
        history = RawHistory(self._client.uaclient, node.id, self._run)
        return [_reading(node, v)._replace(stamp=stamp(v)) for v in history.between(start, end)]

    def close(self) -> None:
        if self._client:
            with suppress(OSError):
                self._run(self._close(), min(self._timeout, 1))

    async def _open(self) -> None:
        timeout = self._timeout
        client = self._client = Client(self._live.connection, timeout, watchdog_intervall=timeout)
        client.name = client.description = "dmpc_koopman"
        client.session_timeout = round(1000 * max(_SESSION, 2 * timeout))
        await secure(client, self._live, self._home)
        await client.connect()

    async def _close(self) -> None:
        client, self._client = self._client, None
        try:
            await client.disconnect()
        finally:
            client.disconnect_socket()
            for task in asyncio.all_tasks() - {asyncio.current_task()}:  # the client's watchdogs
                task.cancel()

    def _describe(self, addresses: list[str]) -> None:
        uris = self._stated(ua.ObjectIds.Server_NamespaceArray) or []
        ids, attributes = self._namespaces.resolved(addresses, uris), ua.AttributeIds
        described = [
            self._read(list(ids.values()), attribute)
            for attribute in (attributes.Value, attributes.DataType, attributes.UserAccessLevel)
        ]
        self._nodes |= zip(ids, map(_node, ids.values(), *described), strict=True)

    def _stated(self, number: Any) -> Any:
        """The value of one of the standard's own variables, or None if the server lacks it."""
        (data,) = self._read([ua.NodeId(number)], ua.AttributeIds.Value)
        return data.Value.Value if data.Value else None

    def _read(self, ids: list[Any], attribute: Any) -> list[Any]:
        request = partial(self._client.uaclient.read_attributes, attr=attribute)
        return self._in_parts("read", request, ids)

    def _in_parts(self, service: str, request: Callable[[list[T]], Any], items: list[T]) -> Any:
        """The results for all items, from requests as large as the server takes.

        Not every server states its limit, so a request that is refused as too large is halved.
        """
        results: list[Any] = []
        while part := items[len(results) :][: self._limits.get(service) or None]:
            try:
                replies = self._run(request(part)) or []
            except ConnectionError as error:
                if len(part) == 1 or type(error.__cause__).__name__ not in TOO_LARGE:
                    raise
                replies = None
            if replies is None or (len(part) > 1 and any(map(_is_too_large, replies))):
                self._limits[service] = len(part) // 2
            elif len(replies) == len(part):
                results += replies
            else:
                raise ConnectionError(f"the server gave {len(replies)} results for {len(part)}")
        return results

    def _run(self, request: Coroutine[Any, Any, T], timeout: float | None = None) -> T:
        timeout = timeout or self._timeout
        future = asyncio.run_coroutine_threadsafe(request, self._loop)
        try:
            return future.result(timeout)
        except TimeoutError:
            future.cancel()
            raise ConnectionError(f"the server did not answer within {timeout:g} s") from None
        except ConnectionRefusedError:
            raise ConnectionError("no OPC UA server answers there") from None
        except ua.UaError as error:
            raise ConnectionError(remedy(error, self._live, self._home)) from error


def _is_too_large(reply: Any) -> bool:
    """Some servers say so for each node, and not for the request."""
    status = getattr(reply, "StatusCode", reply)
    return status is not None and status.name in TOO_LARGE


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
