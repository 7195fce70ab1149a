"""Where a method reports how far it has come."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

Report = Callable[[str, float], None]  # what is happening, and the fraction done

_SECONDS_BETWEEN_LINES = 10


def silent(text: str, fraction: float) -> None:
    """The report that nobody reads."""


def part_of(report: Report, start: float, end: float) -> Report:
    """For a task that takes this part of the whole."""
    return lambda text, fraction: report(text, start + (end - start) * fraction)


@contextmanager
def reporting(progress: Report | bool, piped: bool = False) -> Iterator[Report]:
    """Yield the caller's own callback, a bar on a terminal's stderr for True, or silence.

    Args:
        piped: Whether True also writes lines to a stderr that is no terminal.
    """
    if callable(progress):
        yield progress
    elif not progress:
        yield silent
    else:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        if not console.is_terminal:
            yield _lines() if piped else silent
            return
        with Progress(console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task("", total=1)
            yield lambda text, fraction: bar.update(task, description=text, completed=fraction)


def _lines() -> Report:
    """A line for each stage, and one for its progress now and then."""
    last, said = "", 0.0

    def report(text: str, fraction: float) -> None:
        nonlocal last, said
        if text != last or monotonic() - said > _SECONDS_BETWEEN_LINES:
            print(
                f"{text}: {100 * fraction:.0f} %" if fraction else text, file=sys.stderr, flush=True
            )
            last, said = text, monotonic()

    return report
