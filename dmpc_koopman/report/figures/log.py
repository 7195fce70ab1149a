"""The picture of a log that ``inspect`` draws."""

from pathlib import Path
from textwrap import shorten

import numpy as np
from matplotlib.figure import Figure

from dmpc_koopman._common import replacing
from dmpc_koopman.data.inspection import Inspection
from dmpc_koopman.report.figures.style import styled
from dmpc_koopman.report.figures.time_axis import TimeAxis

_MOST_PANELS = 24
_COLOURS = {"output": "#7030A0", "input": "#4A90E2", "disturbance": "#C77700", "": "0.4"}


def save_log_figure(found: Inspection, path: Path) -> None:
    """One panel for each column: outputs, inputs, disturbances, then the others that move."""
    roles = [*found.outputs, *found.inputs, *found.disturbances]
    shown = [c for c in found.columns if c.name in roles or c.max > c.min] or found.columns
    shown = sorted(shown, key=lambda c: [*roles, c.name].index(c.name))[:_MOST_PANELS]
    axis = TimeAxis(found.duration or 0, found.start)
    time = axis.places(np.arange(found.rows) * (found.step or 1))
    with styled(), replacing(path) as scratch:
        figure = Figure(figsize=(9, 0.8 + 1.2 * len(shown)), layout="constrained")
        axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
        for ax, column in zip(axes, shown, strict=True):
            role = found.role(column.name)
            colour = _COLOURS[role.rstrip("?")]
            drawn = "steps-post" if column.name in found.inputs else "default"
            ax.plot(time, column.values, color=colour, lw=0.9, drawstyle=drawn)
            ax.set(title=shorten(column.name, 90), ylabel=column.unit)
            ax.set_title(role, loc="right", color=colour)
            for start, end in map(axis.places, found.gaps[:200]):
                ax.axvspan(start, end, color="0.85", linewidth=0)
        axis.mark(axes[-1], most_ticks=12)
        label = axis.label() if found.duration else "Time (rows)"
        axes[-1].set_xlabel(label + ("; gaps are grey" if found.gaps else ""))
        figure.align_ylabels(axes)
        figure.savefig(scratch, dpi=110)
