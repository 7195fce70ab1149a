"""Starting the page's process, and passing it snapshots without ever waiting for it."""

import json
import logging
import subprocess
import sys
from collections import deque
from contextlib import suppress
from importlib import import_module
from threading import Event, Thread
from typing import Any, Self

from dmpc_koopman._common import plain
from dmpc_koopman.live.extras import needing

_log = logging.getLogger("dmpc_koopman.live")
_BACKLOG = 100  # snapshots; older ones are dropped


class Feed:
    def __init__(self, address: str) -> None:
        with needing("live"):
            for package in ("starlette", "prometheus_client", "uvicorn"):
                import_module(package)
        self._process = subprocess.Popen(
            [sys.executable, "-m", "dmpc_koopman.live.page.server", address],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # it ends when its input does, and not at Ctrl-C
        )
        self._waiting: deque[dict[str, Any]] = deque(maxlen=_BACKLOG)
        self._news, self._closed = Event(), False
        self._thread = Thread(target=self._pass_on, name="page", daemon=True)
        self._thread.start()

    def publish(self, snapshot: dict[str, Any]) -> None:
        self._waiting.append(snapshot)
        self._news.set()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self._news.set()
        self._process.kill()
        self._process.wait()
        self._thread.join()

    def _pass_on(self) -> None:
        source, sink = self._process.stdout, self._process.stdin
        assert source is not None and sink is not None
        with suppress(OSError), source, sink:
            if greeting := source.readline().strip():
                _log.info("%s", greeting)
            while self._news.wait() and not self._closed:
                self._news.clear()
                while self._waiting:
                    print(json.dumps(plain(self._waiting.popleft())), file=sink, flush=True)
        if not self._closed:
            _log.warning("the page has stopped; control goes on")
