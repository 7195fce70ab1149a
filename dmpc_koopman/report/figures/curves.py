"""How each controller, model and log is drawn, so that no curve hides another."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from math import ceil
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.typing import LineStyleType

from dmpc_koopman._common import Array
from dmpc_koopman.report.text.names import distinct_labels, model_label
from dmpc_koopman.simulation.scenario import PERFECT
from dmpc_koopman.study.run.results import Results

_MODELS = ("#4A90E2", "#7030A0", "#8B0000", "#00897B", "#C77700", "#C2185B")  # 3 from the paper
_BASELINES: tuple[tuple[str, LineStyleType], ...] = (
    ("black", (0, (4, 2))),
    ("#8D5524", (0, (6, 1.5, 1, 1.5))),
    ("#546E7A", (0, (2, 1.2))),
)
_SAME = 0.015  # of a panel's height, which is about the width of a line
_RIM = 2.4  # points by which a covered curve is widened
_MOST_POINTS = 4000


class Pen(NamedTuple):
    label: str
    colour: str
    width: float = 1.3
    dashes: LineStyleType = "-"
    layer: float = 2.2


def log_pen(label: str) -> Pen:
    """Wide and grey, behind the curves that are compared with it."""
    return Pen(label, "0.66", 2.8, layer=2.1)


def pen(results: Results, name: str) -> Pen:
    """Models and their MPCs are coloured. Baselines are dark, dashed and in front."""
    label = model_label(results, name)
    if name in results.models:
        return Pen(label, _MODELS[list(results.models).index(name) % len(_MODELS)])
    if name in results.study.baselines:
        colour, dashes = _BASELINES[list(results.study.baselines).index(name) % len(_BASELINES)]
        return Pen(label, colour, 1.1, dashes, layer=2.4)
    if name == PERFECT:
        return Pen(label, "#C9A100", 1.5, (0, (1, 1.2)), layer=2.3)
    return log_pen(label)


def penned(results: Results, curves: Mapping[str, Array]) -> list[tuple[Pen, Array]]:
    """The curves of models or controllers with their pens, and each model only once."""
    return [
        (pen(results, name)._replace(label=label), curves[name])
        for name, label in distinct_labels(results, curves).items()
    ]


def draw(
    axes: Sequence[Axes], x: Array, curves: Sequence[tuple[Pen, Array]], held: bool = False
) -> None:
    """Each curve's columns go to the panels in turn.

    A curve that a later one covers is widened, so that it shows as a rim. If that is so in every
    panel, the legend says so.

    Args:
        held: Whether each value holds until the next, as an input does.
    """
    pens, values = [pen for pen, _ in curves], np.array([columns for _, columns in curves])
    same = _coinciding(values)
    for k, own in enumerate(pens):
        twin = next((pens[j].label for j in range(k) if same[j, k].all()), None)
        label = f"{own.label} (overlaps {twin})" if twin else own.label
        alike = [j for j in range(k + 1, len(pens)) if pens[j].layer == own.layer]
        for i, ax in enumerate(axes):
            places, shown = _thinned(x, values[k, :, i])
            alone = _isolated(shown)
            rims = min(same[k, alike, i].sum(), 2)
            ax.plot(
                places,
                shown,
                color=own.colour,
                linewidth=own.width + _RIM * rims,
                alpha=0.6 if rims else 1,
                linestyle=own.dashes,
                zorder=own.layer,
                drawstyle="steps-post" if held else "default",
                marker="." if alone else "",
                markevery=alone or None,
                label=label,
            )


def _coinciding(values: Array) -> np.ndarray:
    """Whether curves j < k cannot be told apart in panel i, at ``[j, k, i]``."""
    values = np.where(np.isfinite(values), values, np.nan)
    heights = np.fmax.reduce(values, axis=(0, 1)) - np.fmin.reduce(values, axis=(0, 1))
    same = np.zeros((len(values), len(values), values.shape[2]), dtype=bool)
    for j, k in combinations(range(len(values)), 2):
        same[j, k] = np.fmax.reduce(np.abs(values[j] - values[k])) <= _SAME * heights
    return same


def _thinned(x: Array, values: Array) -> tuple[Array, Array]:
    """A long curve as the lowest and highest value of each stretch, which keeps its peaks."""
    if len(x) <= _MOST_POINTS:
        return x, values
    starts = np.arange(0, len(x), ceil(2 * len(x) / _MOST_POINTS))
    ends = np.column_stack([np.fmin.reduceat(values, starts), np.fmax.reduceat(values, starts)])
    return np.repeat(x[starts], 2), ends.ravel()


def _isolated(values: Array) -> list[int]:
    """Readings without a neighbour, such as a slow analyser's, which a line would not show."""
    known = np.pad(np.isfinite(values), 1)
    return np.flatnonzero(known[1:-1] & ~known[:-2] & ~known[2:]).tolist()
