"""Keeping Ctrl-C from CasADi, which would take it for a failed solve and carry on."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Raise an interrupt only after the block, unless a second one insists."""
    caught: list[int] = []

    def postpone(number: int, _: object) -> None:
        caught.append(number)
        if len(caught) > 1:
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if in_main else ()
    taken = [n for n in numbers if signal.getsignal(n) is signal.default_int_handler]
    for number in taken:
        signal.signal(number, postpone)
    try:
        yield
    finally:
        for number in taken:
            signal.signal(number, signal.default_int_handler)
        if caught:
            raise KeyboardInterrupt
