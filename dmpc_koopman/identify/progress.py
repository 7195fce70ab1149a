"""Where a method reports how far it has come."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Report = Callable[[str, float], None]  # what is happening, and the fraction done


def part_of(report: Report, start: float, end: float) -> Report:
    """For a task that takes this part of the whole."""
    return lambda text, fraction: report(text, start + (end - start) * fraction)


@contextmanager
def reporting(progress: Report | bool) -> Iterator[Report]:
    """Yield the caller's own callback, a bar on a terminal's stderr for True, or silence."""
    if callable(progress):
        yield progress
    elif not progress:
        yield lambda text, fraction: None
    else:
        from rich.console import Console
        from rich.progress import Progress

        console = Console(stderr=True)
        bar = Progress(console=console, transient=True, redirect_stdout=False)
        task = bar.add_task("", total=1)
        if console.is_terminal:
            bar.start()
        try:
            yield lambda text, fraction: bar.update(task, description=text, completed=fraction)
        finally:
            if console.is_terminal:
                bar.stop()
