"""The time axis of a figure: dates where they are known, and else the elapsed time."""

from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array
from dmpc_koopman.report.figures.style import time_unit

_SHORTEST_DATED = 600  # seconds; anything shorter is easier to read in elapsed time
_DAY = 86_400  # matplotlib counts dates in days


class TimeAxis(NamedTuple):
    """``duration`` is the time in view, in seconds, and ``start`` the date of time 0."""

    duration: float
    start: datetime | None = None

    @property
    def dated(self) -> bool:
        return self.start is not None and self.duration > _SHORTEST_DATED

    def label(self, name: str = "Time") -> str:
        if self.start and self.dated:
            return f"Date ({self.start.tzinfo})" if self.start.tzinfo else "Date"
        return f"{name} ({time_unit(self.duration)[0]})"

    def places(self, seconds: ArrayLike) -> Array:
        """Where these times are on the axis."""
        seconds = np.asarray(seconds, dtype=np.float64)
        if self.dated:
            return date2num(self.start) + seconds / _DAY
        return seconds / time_unit(self.duration)[1]

    def mark(self, ax: Axes, most_ticks: int = 8) -> None:
        if self.start and self.dated:
            zone = self.start.tzinfo or UTC
            ticks = AutoDateLocator(zone, minticks=3, maxticks=most_ticks)
            ax.xaxis.set(major_locator=ticks, major_formatter=ConciseDateFormatter(ticks, zone))
        else:
            ax.xaxis.set_major_locator(MaxNLocator(most_ticks - 2, steps=[1, 2, 5, 10]))
