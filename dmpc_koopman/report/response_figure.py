"""The matrix of step responses: a row for each output, and a column for each input."""

from collections.abc import Iterator
from itertools import product
from math import ceil
from pathlib import Path
from textwrap import wrap

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from dmpc_koopman._common import Array, replacing
from dmpc_koopman.report.response_table import figure_text
from dmpc_koopman.report.style import styled, time_unit
from dmpc_koopman.study.effects import Effects

_MOST_ROWS, _MOST_COLUMNS = 5, 4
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
_WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM, _GAP = 7.2, 1.05, 0.15, 1.1, 0.45, 0.7


def response_figures(effects: Effects) -> Iterator[Figure]:
    """One figure, or several parts of a large matrix. A row has the same scale in all of them."""
    outputs, inputs = effects.usual.gain.value.shape
    for rows, columns in product(_parts(outputs, _MOST_ROWS), _parts(inputs, _MOST_COLUMNS)):
        yield _figure(effects, rows, columns)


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


def _figure(effects: Effects, rows: list[int], columns: list[int]) -> Figure:
    model, steps = effects.model, _steps(effects)
    panel = 1.9 if len(rows) == 1 else 1.1
    height = _TOP + _BOTTOM + len(rows) * (panel + _GAP) - _GAP
    figure = Figure(figsize=(_WIDTH, height))
    layout = {
        "left": _LEFT / _WIDTH,
        "right": 1 - _RIGHT / _WIDTH,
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
            ax.set_ylim(limits)
            ax.tick_params(labelleft=j == columns[0], labelsize=8)
        name = model.outputs[i]
        label = f"{name} ({unit})" if (unit := model.units.get(name)) else name
        row[0].set_ylabel(_wrapped(label, round(16 * panel), 3), fontsize=9)
    for j, ax in zip(columns, axes[0], strict=True):
        name = model.inputs[j]
        step = f"step of {figure_text(steps[j])} {model.units.get(name, '')}".strip()
        heading = f"{_wrapped(name, 76 // len(columns), 2)}\n{step}"
        place = {"xycoords": "axes fraction", "textcoords": "offset points"}
        ax.annotate(heading, (0.5, 1), (0, 19), ha="center", va="bottom", fontsize=9, **place)
    figure.align_ylabels(axes[:, 0])
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="upper center", ncols=4, fontsize=9, borderaxespad=0.1)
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
        ax.set_title(grade, color=_GRADES[grade], fontsize=9, fontweight="bold", pad=3)
        ax.set_facecolor("#FDF0EF" if (i, j) in effects.weak else "white")
    gain = f"{'gain' if usual.settles[i] else 'slope'} {figure_text(usual.gain.value[i, j])}"
    if grade != "negligible":
        ax.set_title(gain, loc="right", fontsize=7.5, pad=3)
    ax.axhline(0, color="0.6", linewidth=0.6, zorder=1)
    ax.set_xlim(0, duration / seconds)
    ax.set_xlabel(f"Time ({unit})", fontsize=8, labelpad=1)
    ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, duration / seconds)
    ax.set_xticks([t for t in ticks if t < 0.95 * duration / seconds])  # clear of the next panel
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(lambda value, _: figure_text(value))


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


def _wrapped(text: str, width: int, lines: int) -> str:
    return "\n".join(wrap(text, width, max_lines=lines, placeholder="…"))
