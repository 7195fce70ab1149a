"""The controller on a plant, from shadow mode to closed loop. Start reading at ``cycle.py``."""

from dmpc_koopman.live.connections.base import Connection, Reading

__all__ = ["Connection", "Reading"]
