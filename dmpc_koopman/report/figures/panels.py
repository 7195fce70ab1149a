"""A figure of stacked panels that share a time axis and a legend."""

from collections.abc import Sequence
from datetime import datetime
from math import ceil

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmpc_koopman._common import Array
from dmpc_koopman.report.figures.style import WIDTH, wrapped
from dmpc_koopman.report.figures.time_axis import TimeAxis

# In inches. The layout is fixed, as an automatic one doubles the time that a figure takes.
_LEFT, _RIGHT, _BOTTOM, _GAP, _PANEL, _LONE_PANEL = 0.6, 0.22, 0.48, 0.16, 1.3, 2.1
_LINE, _LEGEND_ROW, _LEGEND_KEY, _LETTER = 0.18, 0.2, 0.55, 0.07
_TICK, _DIGIT = 0.12, 0.085
_TITLE_LETTERS = 52


class Panels:
    """One panel for each title.

    Attributes:
        seconds: The times of the samples.
        x: Their places on the axis.
    """

    def __init__(
        self,
        titles: Sequence[str],
        seconds: Array,
        start: datetime | None = None,
        axis: str = "Time",
    ) -> None:
        self._figure = Figure()
        self.axes: list[Axes] = list(self._figure.subplots(len(titles), squeeze=False)[:, 0])
        time = TimeAxis(seconds[-1] - seconds[0], start)
        self.seconds, self.x = seconds, time.places(seconds)
        for ax, title in zip(self.axes, titles, strict=True):
            ax.set_title(wrapped(title, _TITLE_LETTERS, 2), y=1, pad=4)
            ax.tick_params(labelbottom=ax is self.axes[-1])
            ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 2.5, 5, 10]))
            ax.yaxis.set_major_formatter(lambda value, _: tick_text(value))
            if len(seconds) > 1:
                ax.set_xlim(self.x[0], self.x[-1])
            time.mark(ax)
            ax.xaxis.get_offset_text().set_visible(ax is self.axes[-1])
        self.axes[-1].set_xlabel(time.label(axis))

    def figure(self) -> Figure:
        """With its legend, and as tall as that and the panels need."""
        legend = self._legend()
        lines = max(ax.get_title("left").count("\n") + 1 for ax in self.axes)
        gap, panel = _GAP + lines * _LINE, _PANEL if len(self.axes) > 1 else _LONE_PANEL
        height = legend + len(self.axes) * (gap + panel) + _BOTTOM
        self._figure.set_size_inches(WIDTH, height)
        self._figure.subplots_adjust(
            left=max(_LEFT, _TICK + _DIGIT * self._longest_tick()) / WIDTH,
            right=1 - _RIGHT / WIDTH,
            top=1 - (legend + gap) / height,
            bottom=_BOTTOM / height,
            hspace=gap / panel,
        )
        return self._figure

    def _longest_tick(self) -> int:
        return max(len(tick_text(value)) for ax in self.axes for value in ax.get_yticks())

    def _legend(self) -> float:
        """Add it in as many columns as fit, and return its height."""
        entries = {
            label: handle
            for ax in self.axes
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
        }
        if not entries:
            return 0.0
        labels = [wrapped(label, _TITLE_LETTERS, 4) for label in entries]
        widths = [_LEGEND_KEY + _LETTER * len(label) for label in labels]
        rows = 1
        while rows < len(widths) and _legend_width(widths, ceil(len(widths) / rows)) > WIDTH:
            rows += 1
        columns = ceil(len(widths) / rows)
        spacing = {"columnspacing": 1, "handletextpad": 0.5, "borderaxespad": 0}
        self._figure.legend(entries.values(), labels, loc="upper center", ncols=columns, **spacing)
        return (rows + "".join(labels).count("\n")) * _LEGEND_ROW


def _legend_width(widths: list[float], columns: int) -> float:
    """A legend is filled column by column, and its first columns take the entries left over."""
    rows, longer = divmod(len(widths), columns)
    starts = [column * rows + min(column, longer) for column in range(columns + 1)]
    return sum(max(widths[starts[column] : starts[column + 1]]) for column in range(columns))


def tick_text(value: float) -> str:
    """Short enough for the margin.

    >>> [tick_text(x) for x in (72.25, -1500, 250_000, 3e6, 1e-17)]
    ['72.25', '−1500', '250k', '3M', '0']
    """
    size, prefix = (1e6, "M") if abs(value) >= 1e6 else (1e3, "k") if abs(value) >= 1e4 else (1, "")
    return f"{round(value / size, 12) + 0:.6g}{prefix}".replace("-", "−")
