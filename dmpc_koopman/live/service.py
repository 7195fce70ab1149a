"""Starting a live controller, giving it its cycles, and stopping it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from dmpc_koopman.live.adaptation.switching import model_file
from dmpc_koopman.live.clock import Clock, ticks
from dmpc_koopman.live.connections import connection
from dmpc_koopman.live.connections.base import Connection
from dmpc_koopman.live.connections.link import Link, LinkError, Mode, WritingLink
from dmpc_koopman.live.cycle import Loop
from dmpc_koopman.live.extras import needing
from dmpc_koopman.live.page.feed import Feed
from dmpc_koopman.live.page.snapshot import snapshot
from dmpc_koopman.live.signals.suitability import misfit
from dmpc_koopman.live.study import LiveStudy
from dmpc_koopman.models.model import load_model
from dmpc_koopman.study.file.live_schema import Live


def study_now(path: Path, clock: Clock | None = None, live: Live | None = None) -> LiveStudy:
    return LiveStudy(path, datetime.fromtimestamp((clock or Clock()).wall(), UTC), live)


def serve(source: LiveStudy, mode: Mode, clock: Clock, stopped: Callable[[], bool]) -> None:
    """Run until ``stopped``. However it ends, the plant is handed back."""
    live = source.live
    with running(source, mode, clock, connection(live, source.home)) as loop, ExitStack() as stack:
        feed = stack.enter_context(Feed(live.page)) if live.page else None
        for _ in cycles(loop, clock, stopped, feed.publish if feed else None):
            pass


def cycles(
    loop: Loop,
    clock: Clock,
    stopped: Callable[[], bool],
    publish: Callable[[dict[str, Any]], None] | None,
) -> Iterator[None]:
    """Runs one cycle for each item, and gives the page its snapshot."""
    for tick in ticks(clock, loop.source.study.control.sample_time, stopped, loop.hand_back):
        loop.cycle(tick)
        try:
            if publish:
                publish(snapshot(loop, clock.speed))
        except Exception as error:  # no fault of the page may end control
            loop.journal.alarm("page", f"the page cannot be drawn: {error!r}")
        else:
            loop.journal.alarm("page", "")
        yield


@contextmanager
def running(source: LiveStudy, mode: Mode, clock: Clock, plant: Connection) -> Iterator[Loop]:
    if missing := missing_keys(source, mode):
        raise ValueError(f"live.{missing[0]}: this key is missing, and the mode {mode} needs it")
    model = load_model(model_file(source))
    link = Link(plant, source.live) if mode == "shadow" else WritingLink(plant, source.live, mode)
    with _alone_in(source.home), ExitStack() as stack:
        stack.callback(link.close)
        read_all(link)
        for key in link.tags:
            if fault := misfit(link, source.study, key, mode):
                raise ValueError(f"live.{key}: {link.tags[key].address}: {fault}")
        loop = Loop(source, model, link, mode, clock)
        stack.callback(loop.stop)
        yield loop


def read_all(link: Link) -> None:
    try:
        link.read(every=True)
    except LinkError as error:
        named = str(error).startswith("live.")
        raise ValueError(str(error) if named else f"live.connection: {error}") from None


def missing_keys(source: LiveStudy, mode: Mode) -> list[str]:
    writes = [f"tags.{name}.write" for name in source.study.inputs]
    advice = [f"tags.{n}.advice" for n in source.study.inputs]
    named = dict(source.live.named_tags())
    if mode == "advise":
        return [] if named.keys() & advice else advice
    needed = ("request", "active", "heartbeat", *writes) if mode == "control" else ()
    return [key for key in needed if key not in named]


@contextmanager
def _alone_in(home: Path) -> Iterator[None]:
    """Two programs must not share a record. A folder that cannot be written stops nothing."""
    with needing("live"):
        from filelock import FileLock, Timeout
    with ExitStack() as stack:
        with suppress(OSError):
            home.mkdir(parents=True, exist_ok=True)
            try:
                stack.enter_context(FileLock(home / "lock", timeout=0))
            except Timeout:
                raise ValueError(
                    f"another live controller is running in {home}; stop it, or set live.folder"
                ) from None
        yield
