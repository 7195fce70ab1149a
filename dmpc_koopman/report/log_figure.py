"""The picture of a log that ``inspect`` draws."""

from pathlib import Path
from textwrap import shorten

import numpy as np
from matplotlib.figure import Figure

from dmpc_koopman._common import replacing
from dmpc_koopman.data.inspection import Inspection
from dmpc_koopman.report.style import styled, time_unit

_MOST_PANELS = 24
_COLOURS = {"output": "#7030A0", "input": "#4A90E2", "": "0.4"}


def save_log_figure(found: Inspection, path: Path) -> None:
    """One panel for each column: outputs, then inputs, then the others that move."""
    roles = dict.fromkeys(found.outputs, "output") | dict.fromkeys(found.inputs, "input")
    shown = [c for c in found.columns if c.name in roles or c.max > c.min] or found.columns
    shown = sorted(shown, key=lambda c: [*roles, c.name].index(c.name))[:_MOST_PANELS]
    unit, seconds = time_unit(found.duration) if found.duration else ("rows", 1)
    time = np.arange(found.rows) * (found.step or 1) / seconds
    with styled(), replacing(path) as scratch:
        figure = Figure(figsize=(9, 0.8 + 1.2 * len(shown)), layout="constrained")
        axes = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
        for ax, column in zip(axes, shown, strict=True):
            role = roles.get(column.name, "")
            ax.plot(time, column.values, color=_COLOURS[role], lw=0.9)
            ax.set(title=shorten(column.name, 90), ylabel=column.unit)
            ax.set_title(role and role + "?" * found.guessed, loc="right", color=_COLOURS[role])
            for start, end in found.gaps[:200]:
                ax.axvspan(start / seconds, end / seconds, color="0.85", linewidth=0)
        axes[-1].set_xlabel(f"Time ({unit})" + ("; gaps are grey" if found.gaps else ""))
        figure.align_ylabels(axes)
        figure.savefig(scratch, dpi=110)
