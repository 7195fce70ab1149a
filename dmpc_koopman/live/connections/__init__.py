"""The ways to reach a plant."""

from pathlib import Path

from dmpc_koopman.live.connections.base import Connection
from dmpc_koopman.live.extras import needing
from dmpc_koopman.study.file.live_schema import Live
from dmpc_koopman.study.file.user_code import called


def connection(live: Live, home: Path) -> Connection:
    """Not yet open."""
    if live.driver:
        try:
            return called(live.driver, "connect")
        except ValueError as error:
            raise ValueError(f"live.driver: {error}") from None
    if live.connection.startswith("modbus"):
        with needing("modbus"):
            from dmpc_koopman.live.connections.modbus import Modbus
        return Modbus(live)
    with needing("opcua"):
        from dmpc_koopman.live.connections.opcua import OpcUa
    return OpcUa(live, home)
