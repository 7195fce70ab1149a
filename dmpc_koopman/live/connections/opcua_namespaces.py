"""From a study's node ids to those of one OPC UA session.

A namespace is identified by its URI. Its index holds only for a session, and after a restart of
the server it may belong to another unit with the same tag names (OPC UA Part 5, NamespaceArray).
"""

import json
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from asyncua import ua
from pydantic import TypeAdapter

from dmpc_koopman._common import replacing
from dmpc_koopman.study.file.live_schema import Live


class Namespaces:
    """An index stands for the URI that it had when it was first seen.

    A running program follows that URI. It is also kept in a file. If a later run finds another,
    it refuses to start, because it cannot know which of the two the study now means.
    """

    def __init__(self, live: Live, home: Path) -> None:
        self._ids = {tag.address: _parsed(key, tag.address) for key, tag in live.named_tags()}
        self._file, self._server = home / "namespaces.json", live.connection
        self._uris: dict[int, str] = {}

    def resolved(self, addresses: Iterable[str], uris: Sequence[str]) -> dict[str, Any]:
        """The node ids for a server with these namespaces, without those whose own is absent."""
        indices = {node.NamespaceIndex for node in self._ids.values() if not _stated_uri(node)}
        for index in sorted(indices - self._uris.keys() - {0}):
            if index < len(uris):
                self._learn(index, uris[index])
        ids = {}
        for address in addresses:
            node, uri = self._ids[address], self._uri(address)
            if not uri or uri in uris:
                present: Any = uris.index(uri) if uri else node.NamespaceIndex
                ids[address] = ua.NodeId(node.Identifier, present)
        return ids

    def absence(self, address: str) -> str:
        return f"the server has no namespace {self._uri(address)}"

    def _uri(self, address: str) -> str:
        node = self._ids[address]
        return _stated_uri(node) or self._uris.get(node.NamespaceIndex, "")

    def _learn(self, index: int, uri: str) -> None:
        servers: dict[str, dict[str, str]] = {}
        with suppress(OSError, ValueError):
            servers = TypeAdapter(dict[str, dict[str, str]]).validate_json(self._file.read_bytes())
        before = servers.setdefault(self._server, {}).setdefault(str(index), uri)
        if before != uri:
            raise ValueError(
                f"ns={index} was {before} when the server was last reached, and is now {uri}; "
                f'write the tags as in "nsu={before};s=Temp", or delete {self._file} to accept it'
            )
        self._uris[index] = uri
        with suppress(OSError), replacing(self._file) as scratch:
            scratch.write_text(json.dumps(servers, indent=2), encoding="utf-8")


def _parsed(key: str, address: str) -> Any:
    try:
        node = ua.NodeId.from_string(address)
    except ua.UaError:
        raise ValueError(
            f'live.{key}: {address!r} is no node id; write it as in "ns=2;s=Temp"'
        ) from None
    if node.NamespaceIndex not in range(2**16):
        raise ValueError(f"live.{key}: {address!r} needs a namespace index from 0 to 65535")
    if getattr(node, "ServerIndex", None):
        raise ValueError(f"live.{key}: {address!r} lies on another server; leave out srv")
    return node


def _stated_uri(node: Any) -> str:
    """In a node id, a URI's semicolons and per cent signs are escaped."""
    return unquote(getattr(node, "NamespaceUri", None) or "")
