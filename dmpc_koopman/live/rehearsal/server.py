"""The simulated PLC as an OPC UA server on 127.0.0.1."""

import asyncio
import logging
import socket
from collections.abc import Callable, Coroutine
from threading import Thread
from typing import Any

from asyncua import Server, ua

from dmpc_koopman.live.rehearsal.plc import Plc

PREFIX = "ns=2;s="
_VARIANTS = {bool: ua.VariantType.Boolean, int: ua.VariantType.UInt16, float: ua.VariantType.Float}


class PlcServer:
    """The PLC is touched only in the server's thread."""

    def __init__(self, plc: Plc) -> None:
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self._plc, self._types = plc, {name: type(value) for name, value in plc.tags.items()}
        self._nodes: dict[str, Any] = {}
        self._server: Any = Server()
        self.listening = False
        with socket.create_server(("127.0.0.1", 0)) as probe:
            self.url = f"opc.tcp://127.0.0.1:{probe.getsockname()[1]}"
        self._loop = asyncio.new_event_loop()
        Thread(target=self._loop.run_forever, name="PLC", daemon=True).start()
        self._run(self._build())

    def scan(self) -> None:
        self._run(self._exchange(self._plc.scan))

    def command(self, line: str) -> None:
        """As ``Plc.command``. Also "cut", which takes the server off the network until "mend"."""
        verb = line.strip()
        if verb != "cut":
            self._run(self._exchange(lambda: self._plc.command(line)))
        if verb in ("cut", "mend"):
            self._run(self._listen(verb == "mend"))

    def close(self) -> None:
        self._run(self._listen(False))

    async def _build(self) -> None:
        server = self._server
        await server.init()
        server.set_endpoint(self.url)
        server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
        await server.register_namespace("urn:dmpc-koopman:rehearsal")
        for name, value in self._plc.tags.items():
            variant = ua.Variant(value, _VARIANTS[type(value)])
            node = self._nodes[name] = await server.nodes.objects.add_variable(
                PREFIX + name, name, variant
            )
            await node.set_writable(name not in self._plc.study.named)
        await self._listen(True)

    async def _listen(self, wanted: bool) -> None:
        if wanted != self.listening:
            await (self._server.start() if wanted else self._server.stop())
        self.listening = wanted

    async def _exchange(self, action: Callable[[], None]) -> None:
        """Take what clients have written, act, and show what has changed."""
        plc = self._plc
        for name, node in self._nodes.items():
            if name not in plc.study.named:
                plc.tags[name] = self._server.read_attribute_value(node.nodeid).Value.Value
        before = dict(plc.tags)
        action()
        for name, value in plc.tags.items():
            if name in plc.study.named or value != before[name]:
                kind = self._types[name]
                status: Any = (
                    ua.StatusCodes.BadSensorFailure if name in plc.bad else ua.StatusCodes.Good
                )
                data = ua.DataValue(ua.Variant(kind(value), _VARIANTS[kind]), ua.StatusCode(status))
                await self._server.write_attribute_value(self._nodes[name].nodeid, data)

    def _run(self, work: Coroutine[Any, Any, None]) -> None:
        asyncio.run_coroutine_threadsafe(work, self._loop).result()
