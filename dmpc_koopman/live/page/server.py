"""The page's process. It takes snapshots on its input, and answers GET requests alone."""

import ipaddress
import json
import os
import socket
import sys
import time
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from threading import Thread
from typing import Any
from urllib.parse import urlsplit

import uvicorn
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from starlette.applications import Starlette
from starlette.middleware import Middleware
from starlette.middleware.trustedhost import TrustedHostMiddleware
from starlette.requests import Request
from starlette.responses import FileResponse, JSONResponse, Response
from starlette.routing import Route

_FILES = {"/": "page.html", "/page.css": "page.css", "/page.js": "page.js"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:",
    "Cache-Control": "no-store",
}
_TREND = 240  # cycles
_COUNTERS = {
    "cycles": ("cycles", "Cycles that ran."),
    "engaged": ("engaged_cycles", "Cycles in which the controller was in charge."),
    "missed": ("missed_cycles", "Cycles for which there was no time."),
    "late": ("late_cycles", "Cycles whose move was dropped."),
    "trips": ("trips", "Times that the controller has tripped."),
}


class Board:
    """The latest snapshot, and the trends that have led to it."""

    def __init__(self) -> None:
        self._state: dict[str, Any] = {}
        self._trend: deque[dict[str, Any]] = deque(maxlen=_TREND)
        self._arrived = 0.0

    def add(self, snapshot: dict[str, Any]) -> None:
        if self._trend and snapshot["time"] <= self._trend[-1]["time"]:  # the clock was set back
            self._trend.clear()
        self._trend.append(
            {
                "time": snapshot["time"],
                "engaged": snapshot["state"] == "engaged",
                "values": [signal["value"] for signal in snapshot["signals"]],
                "limits": [{k: v[0] for k, v in s["limits"].items()} for s in snapshot["signals"]],
            }
        )
        self._state, self._arrived = snapshot | {"trend": list(self._trend)}, time.monotonic()

    @property
    def silent(self) -> bool:
        """Whether the controller has missed several cycles."""
        state = self._state
        patience = 3 * state["step"] / state["speed"] + state["timeout"] if state else 0
        return not state or time.monotonic() - self._arrived > patience

    async def state(self, _: Request) -> Response:
        return JSONResponse(self._state | {"silent": self.silent}, headers=_HEADERS)

    async def health(self, _: Request) -> Response:
        healthy = not self.silent and self._state["linked"]
        shown = {key: self._state.get(key) for key in ("mode", "state", "why", "linked")}
        alarms = [text for _, text in self._state.get("alarms", ())]
        return JSONResponse(
            {"healthy": healthy, **shown, "alarms": alarms}, 200 if healthy else 503
        )

    async def metrics(self, _: Request) -> Response:
        return Response(generate_latest(self), media_type=CONTENT_TYPE_LATEST)

    def collect(self) -> Iterator[Metric]:
        state = self._state
        yield GaugeMetricFamily("dmpc_up", "Whether cycles are running.", not self.silent)
        if not state:
            return
        totals = state["totals"]
        for name, (metric, text) in _COUNTERS.items():
            yield CounterMetricFamily(f"dmpc_{metric}", text, totals[name])
        for name, text, value in (
            ("engaged", "Whether the controller is in charge.", state["state"] == "engaged"),
            ("linked", "Whether the plant answers.", state["linked"]),
            ("alarms", "Alarms that stand.", len(state["alarms"])),
            ("cost", "Prices and penalties since the start.", totals["cost"]),
            ("cycle_seconds", "What the latest cycle took.", totals["cycle_seconds"]),
            ("step_seconds", "The controller's part of that.", totals["step_seconds"]),
        ):
            yield GaugeMetricFamily(f"dmpc_{name}", text, value)
        for key, text in (
            ("value", "The latest reading."),
            ("planned", "The latest planned input."),
            ("drift", "The prediction error over that in validation."),
        ):
            family = GaugeMetricFamily(f"dmpc_signal_{key}", text, labels=["signal"])
            for signal in (signal for signal in state["signals"] if signal[key] is not None):
                family.add_metric([signal["name"]], signal[key])
            yield family


def application(board: Board, local: bool) -> Starlette:
    """A local page answers only to local names, so that another site cannot read it."""

    async def file(request: Request) -> Response:
        return FileResponse(Path(__file__).with_name(_FILES[request.url.path]), headers=_HEADERS)

    routes = [Route(path, file) for path in _FILES]
    routes += [
        Route(f"/{view.__name__}", view) for view in (board.state, board.health, board.metrics)
    ]
    hosts = ["127.0.0.1", "localhost", "[::1]"] if local else ["*"]
    return Starlette(
        routes=routes, middleware=[Middleware(TrustedHostMiddleware, allowed_hosts=hosts)]
    )


def main(address: str) -> None:
    url, board, remark = urlsplit(f"//{address}"), Board(), ""
    host, family = url.hostname, socket.AF_INET6 if "[" in address else socket.AF_INET
    try:
        listener = socket.create_server((host, url.port), family=family)
    except OSError as error:
        remark = f", as {address} cannot be used ({os.strerror(error.errno or 0).lower()})"
        listener = socket.create_server(("127.0.0.1", 0))
    host, port = listener.getsockname()[:2]
    print(
        f"the page is at http://{f'[{host}]' if ':' in host else host}:{port}{remark}", flush=True
    )

    def follow() -> None:
        with suppress(ValueError):  # half a line, from a controller that was killed
            for line in sys.stdin:
                board.add(json.loads(line))
        os._exit(0)

    Thread(target=follow, daemon=True).start()
    with suppress(AttributeError):  # Windows has none
        os.nice(10)
    served = application(board, ipaddress.ip_address(host).is_loopback)
    uvicorn.Server(uvicorn.Config(served, log_level="critical")).run([listener])


if __name__ == "__main__":
    main(sys.argv[1])
