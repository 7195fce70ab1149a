"""The report's figures: open-loop fit, closed-loop outputs and closed-loop inputs."""

import io
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.control.problem import Signal
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.scoring import free_run
from dmpc_koopman.report.names import model_label, with_unit
from dmpc_koopman.simulation.scenario import PERFECT
from dmpc_koopman.study.results import Results
from dmpc_koopman.study.schema import Study

_STYLE: dict[Any, Any] = {
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10,
    "axes.grid": True,
    "axes.xmargin": 0,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "svg.hashsalt": "dmpc_koopman",
    "text.parse_math": False,  # names come from logs, and may hold dollar signs
}
_COLOURS = ("#4A90E2", "#7030A0", "#8B0000", "#00897B", "#C77700", "#C2185B")  # 3 from the paper
_DASHES = ("--", "-.", ":", "-")
_RED, _ORANGE, _GREEN = "#E53935", "#FFA500", "#2E7D32"


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save figures inside this block."""
    with mpl.rc_context(_STYLE):
        yield


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def fit_figure(results: Results, log: Log) -> Figure:
    study = results.study
    log = log.resample(study.control.sample_time)
    figure, axes, time = _panels(study, study.outputs, len(log))
    for ax, measured in zip(axes, log.y.T, strict=True):
        label = "Simulated test" if results.simulated else "Measured"
        ax.plot(time, measured, color="black", linewidth=1, label=label)
    for i, (name, identified) in enumerate(results.models.items()):
        style = {"linestyle": _DASHES[i % len(_DASHES)], **_line(results, name)}
        for ax, predicted in zip(axes, free_run(identified.model, log).T, strict=True):
            ax.plot(time, predicted, **style)
    return _with_legend(figure)


def horizon_figure(results: Results) -> Figure:
    study = results.study
    figure, axes, time = _panels(study, study.outputs, study.control.horizon + 1, "Time ahead")
    for name, identified in results.models.items():
        for ax, errors in zip(axes, identified.horizon_score.rmse.T, strict=True):
            ax.plot(time[1:], errors, **_line(results, name))
    for ax in axes:
        ax.set(xlim=(0, None), ylim=(0, None), ylabel=f"RMSE of {ax.get_ylabel()}")
    return _with_legend(figure)


def outputs_figure(results: Results, plant: str) -> Figure:
    study, runs = results.study, results.on(plant)
    figure, axes, time = _panels(study, study.outputs, len(runs[0].trajectory.y))
    for i, (ax, spec) in enumerate(zip(axes, study.outputs.values(), strict=True)):
        for run in runs:
            ax.plot(time, run.trajectory.y[:, i], **_line(results, run.controller))
        _show(ax, [tier.limit for tier in (*spec.soft_min, *spec.soft_max)])
        _zones(ax, spec)
        _hard_limits(ax, spec)
        _faults(ax, time[:-1], runs[0].trajectory.stuck)
    return _with_legend(figure)


def inputs_figure(results: Results, plant: str) -> Figure:
    study, runs = results.study, results.on(plant)
    figure, axes, time = _panels(study, study.inputs, len(runs[0].trajectory.u))
    for i, (ax, spec) in enumerate(zip(axes, study.inputs.values(), strict=True)):
        for run in runs:
            ax.step(time, run.trajectory.u[:, i], where="post", **_line(results, run.controller))
        _show(ax, [spec.min, spec.max])
        if spec.soft_min or spec.soft_max:
            low = spec.tiers(-1)[0].limit if spec.soft_min else ax.get_ylim()[0]
            high = spec.tiers(1)[0].limit if spec.soft_max else ax.get_ylim()[1]
            ax.axhspan(low, high, color=_GREEN, alpha=0.16, linewidth=0, label="Desired range")
        _hard_limits(ax, spec)
        _faults(ax, time, runs[0].trajectory.stuck)
    return _with_legend(figure)


def _panels(
    study: Study, names: Iterable[str], samples: int, axis: str = "Time"
) -> tuple[Figure, list[Axes], Array]:
    """One panel for each signal, and the time axis in a unit that suits its length."""
    names = list(names)
    figure = Figure(figsize=(7.2, 0.9 + 1.65 * len(names)), layout="constrained")
    axes = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for ax, name in zip(axes, names, strict=True):
        ax.set(ylabel=with_unit(study, name), title=study.signals[name].label)
    time = study.control.sample_time * np.arange(samples)
    unit, seconds = ("h", 3600) if time[-1] > 7200 else ("min", 60) if time[-1] > 300 else ("s", 1)
    axes[-1].set_xlabel(f"{axis} ({unit})")
    figure.align_ylabels(axes)
    return figure, axes, time / seconds


def _line(results: Results, name: str) -> dict[str, Any]:
    if name == PERFECT:
        return {"color": "0.15", "linewidth": 0.8, "linestyle": ":", "label": "Perfect model"}
    colour = _COLOURS[list(results.models).index(name) % len(_COLOURS)]
    return {"color": colour, "label": model_label(results, name)}


def _show(ax: Axes, levels: list[float]) -> None:
    """Fix the vertical range around the curves and these levels."""
    ends = [level for level in (*ax.dataLim.intervaly, *levels) if np.isfinite(level)]
    margin = 0.08 * (np.ptp(ends) or 1)
    ax.set_ylim(min(ends) - margin, max(ends) + margin)


def _zones(ax: Axes, spec: Signal) -> None:
    """The last tier of each side is red, and those before it orange."""
    for sign, edge in zip((-1, 1), ax.get_ylim(), strict=True):
        tiers = spec.tiers(sign)
        ends = [*(tier.limit for tier in tiers[1:]), edge]
        for tier, end in zip(tiers, ends, strict=False):
            colour, alpha = (_RED, 0.14) if tier is tiers[-1] else (_ORANGE, 0.45)
            ax.axhspan(tier.limit, end, color=colour, alpha=alpha, linewidth=0, label=tier.name)


def _hard_limits(ax: Axes, spec: Signal) -> None:
    low, high = ax.get_ylim()
    for limit in (spec.min, spec.max):
        if low <= limit <= high:
            ax.axhline(
                limit, color=_RED, linestyle="--", linewidth=0.9, label="Hard limit", zorder=1
            )


def _faults(ax: Axes, time: Array, stuck: NDArray[np.bool_]) -> None:
    if stuck.any():
        style: dict[str, Any] = {"color": "0.4", "alpha": 0.14, "linewidth": 0, "label": "Fault"}
        during = stuck.any(axis=1).tolist()
        ax.fill_between(time, 0, 1, where=during, transform=ax.get_xaxis_transform(), **style)


def _with_legend(figure: Figure) -> Figure:
    entries = {
        label: handle
        for ax in figure.axes
        for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
    }
    columns = len(entries) if len(entries) <= 4 else 3 if len(entries) in (5, 6, 9) else 4
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=columns, fontsize=9)
    return figure
