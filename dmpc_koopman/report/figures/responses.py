"""The matrix of step responses: a row for each output, and a column for each input."""

from collections.abc import Iterator
from itertools import product
from math import ceil
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmpc_koopman._common import Array, replacing
from dmpc_koopman.report.figures.style import WIDTH, styled, time_unit, wrapped
from dmpc_koopman.report.tables.responses import figure_text
from dmpc_koopman.study.verdict.effects import Effects

_MOST_ROWS, _MOST_COLUMNS, _MOST_NARROW_COLUMNS = 5, 4, 3
_MOST_POINTS = 300
_GRADES = {
    "good": "#2E7D32",
    "fair": "#B26A00",
    "poor": "#C62828",
    "unknown": "#C62828",
    "negligible": "0.45",
}
_POINTS = {"low": ("#4A90E2", "--"), "high": ("#7030A0", ":")}
# In inches. The layout is fixed, as an automatic one is slow for hundreds of panels.
_FULL_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 7.2, 1.05, 0.1, 1.25, 0.45, 0.7


def response_figures(effects: Effects, narrow: bool = False) -> Iterator[Figure]:
    """One figure, or several parts of a large matrix. A row has the same scale in all of them.

    Args:
        narrow: As wide as the report's other figures, which leaves the gains to its table.
    """
    outputs, inputs = effects.usual.gain.value.shape
    most_columns = _MOST_NARROW_COLUMNS if narrow else _MOST_COLUMNS
    for rows, columns in product(_parts(outputs, _MOST_ROWS), _parts(inputs, most_columns)):
        yield _figure(effects, rows, columns, narrow)


def check_picture_format(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise ValueError(f"{path} should end in .png, .svg or .pdf")


def save_response_figures(effects: Effects, path: Path) -> list[Path]:
    """Further parts of a large matrix go to ``NAME-2``, ``NAME-3`` and so on."""
    paths: list[Path] = []
    with styled():
        for part, figure in enumerate(response_figures(effects), start=1):
            paths.append(path.with_stem(f"{path.stem}-{part}") if paths else path)
            with replacing(paths[-1]) as scratch:
                figure.savefig(scratch, dpi=130)
    return paths


def _parts(count: int, most: int) -> list[list[int]]:
    return [part.tolist() for part in np.array_split(np.arange(count), ceil(count / most))]


def _figure(effects: Effects, rows: list[int], columns: list[int], narrow: bool) -> Figure:
    model, steps = effects.model, _steps(effects)
    width, panel = WIDTH if narrow else _FULL_WIDTH, 1.5 if len(rows) == 1 else 1.1
    height = _TOP + _BOTTOM + len(rows) * (panel + _GAP) - _GAP
    figure = Figure(figsize=(width, height))
    layout = {
        "left": _LEFT / width,
        "right": 1 - _RIGHT / width,
        "top": 1 - _TOP / height,
        "bottom": _BOTTOM / height,
        "hspace": _GAP / panel,
        "wspace": 0.14,
    }
    axes = figure.subplots(len(rows), len(columns), squeeze=False, gridspec_kw=layout)
    for i, row in zip(rows, axes, strict=True):
        limits = _limits(effects, i, steps)
        for j, ax in zip(columns, row, strict=True):
            _panel(ax, effects, i, j, steps[j])
            if not narrow:
                _gain(ax, effects, i, j)
            ax.set_ylim(limits)
            ax.tick_params(labelleft=j == columns[0], labelsize=9)
        name = model.outputs[i]
        label = f"{name} ({unit})" if (unit := model.units.get(name)) else name
        row[0].set_ylabel(wrapped(label, round(16 * panel), 3), fontsize=9)
    for j, ax in zip(columns, axes[0], strict=True):
        name = model.inputs[j]
        size = f"{figure_text(steps[j])}\N{NO-BREAK SPACE}{model.units.get(name, '')}".strip()
        letters = round(13.5 * (width - _LEFT)) // len(columns)
        heading = f"{wrapped(name, letters, 2)}\n{wrapped(f'step of {size}', letters, 2)}"
        place = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(heading, (0.5, 1), (0, 19), ha="center", va="bottom", fontsize=9, **place)
    figure.align_ylabels(axes[:, 0])
    handles, labels = axes[0, 0].get_legend_handles_labels()
    columns_in_legend = 2 if narrow else 4
    figure.legend(handles, labels, loc="upper center", ncols=columns_in_legend, borderaxespad=0)
    return figure


def _panel(ax: Axes, effects: Effects, i: int, j: int, step: float) -> None:
    usual, graded = effects.usual, effects.model.evidence is not None
    grade, duration = usual.grades[i][j], usual.durations[i]
    unit, seconds = time_unit(duration)
    for name, point in effects.points.items():
        shown = _instants(point.time, duration)
        time = point.time[shown] / seconds
        value, low, high = (step * part[shown, i, j] for part in point.response)
        colour, dashes = _POINTS.get(name, ("0.1", "-"))
        label = f"{name.capitalize()} point" if effects.elsewhere else "Step response"
        ax.plot(time, value, dashes, color=colour, label=label)
        if point is usual and graded:
            ax.fill_between(time, low, high, color="0.5", alpha=0.3, lw=0, label="90 % band")
    if graded:
        ax.set_title(grade, color=_GRADES[grade], fontsize=9, fontweight="bold", y=1, pad=3)
        ax.set_facecolor("#FDF0EF" if (i, j) in effects.weak else "white")
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=1)
    ax.set_xlim(0, duration / seconds)
    ax.set_xlabel(f"Time ({unit})", fontsize=9, labelpad=1)
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, duration / seconds)
    ax.set_xticks([t for t in ticks if t < 0.95 * duration / seconds])  # clear of the next panel
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: figure_text(value))


def _gain(ax: Axes, effects: Effects, i: int, j: int) -> None:
    usual = effects.usual
    if usual.grades[i][j] != "negligible":
        gain = f"{'gain' if usual.settles[i] else 'slope'} {figure_text(usual.gain.value[i, j])}"
        ax.set_title(gain, loc="right", fontsize=7.5, y=1, pad=3)


def _instants(time: Array, duration: float) -> slice:
    count = int(np.searchsorted(time, duration, side="right"))
    return slice(0, count, ceil(count / _MOST_POINTS))


def _steps(effects: Effects) -> Array:
    """Each input's logged range, rounded, so that the responses in a row compare."""
    scaler = effects.model.input_scaler
    ranges = scaler.high - scaler.low
    return np.array([float(f"{size:.2g}") if 0 < size < np.inf else 1.0 for size in ranges])


def _limits(effects: Effects, i: int, steps: Array) -> tuple[float, float]:
    """Around the row's responses, and as much of the rest as leaves them readable."""
    usual = effects.usual
    curves = [
        (steps * point.response.value[point.time <= usual.durations[i], i]).ravel()
        for point in (usual, *effects.elsewhere.values())
    ]
    band = steps * np.array(usual.response[1:])[:, usual.time <= usual.durations[i], i]
    largest = np.abs(curves[0]).max() or np.inf
    values = np.append(
        np.clip(np.concatenate(curves), -5 * largest, 5 * largest),
        np.clip(band, -1.5 * largest, 1.5 * largest),
    )
    low, high = np.nanmin(values), np.nanmax(values)
    margin = 0.08 * (high - low or 1)
    return low - margin, high + margin
