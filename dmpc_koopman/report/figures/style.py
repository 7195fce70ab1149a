"""How every figure looks."""

from collections.abc import Iterator
from contextlib import contextmanager
from textwrap import wrap
from typing import Any

import matplotlib as mpl

WIDTH = 4.8  # inches: legible on a phone, and a wide page sets two figures side by side

_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.xmargin": 0,
    "grid.color": "0.92",
    "legend.fontsize": 9.5,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.hashsalt": "dmpc_koopman",
    "text.parse_math": False,  # names come from logs, and may hold dollar signs
    "xtick.labelsize": 9.5,
    "ytick.labelsize": 9.5,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures inside this block."""
    with mpl.rc_context(_STYLE):
        yield


def time_unit(duration: float) -> tuple[str, int]:
    """A unit that suits an axis of this many seconds, and its length in seconds."""
    return ("h", 3600) if duration > 7200 else ("min", 60) if duration > 300 else ("s", 1)


def wrapped(text: str, width: int, lines: int) -> str:
    return "\n".join(wrap(text, width, max_lines=lines, placeholder="…"))
