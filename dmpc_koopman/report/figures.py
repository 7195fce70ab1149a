"""The report's figures: open-loop fit, closed-loop outputs and closed-loop inputs."""

import io
from collections.abc import Iterable
from textwrap import fill
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray

from dmpc_koopman._common import Array
from dmpc_koopman.control.schedule import Schedule, at
from dmpc_koopman.control.signals import Signal
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.scoring import free_run
from dmpc_koopman.report.names import model_label, with_unit
from dmpc_koopman.report.style import time_unit
from dmpc_koopman.simulation.scenario import PERFECT
from dmpc_koopman.study.file import Study
from dmpc_koopman.study.results import Results

_COLOURS = ("#4A90E2", "#7030A0", "#8B0000", "#00897B", "#C77700", "#C2185B")  # 3 from the paper
_DASHES = ("--", "-.", ":", "-")
_MOST_POINTS = 10_000
_RED, _ORANGE, _GREEN = "#E53935", "#FFA500", "#2E7D32"


def svg(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return buffer.getvalue()


def fit_figure(results: Results, log: Log) -> Figure:
    study = results.study
    log = log.resample(study.control.sample_time)[:_MOST_POINTS]
    figure, axes, time = _panels(study, study.outputs, len(log))
    for ax, measured in zip(axes, log.y.T, strict=True):
        label = "Simulated test" if results.simulated else "Measured"
        ax.plot(time.shown, measured, color="black", linewidth=1, label=label)
    for i, (name, identified) in enumerate(results.models.items()):
        style = {"linestyle": _DASHES[i % len(_DASHES)], **_line(results, name)}
        with np.errstate(over="ignore", invalid="ignore"):
            run = free_run(identified.model, log)
        if identified.effects.runaways:
            run = _while_near(run, log.y)
        for ax, predicted in zip(axes, run.T, strict=True):
            ax.plot(time.shown, predicted, **style)
    return _with_legend(figure)


def horizon_figure(results: Results) -> Figure:
    study = results.study
    figure, axes, time = _panels(study, study.outputs, study.control.horizon + 1, "Time ahead")
    for name, identified in results.models.items():
        for ax, errors in zip(axes, identified.horizon_score.rmse.T, strict=True):
            ax.plot(time.shown[1:], errors, **_line(results, name))
    for ax in axes:
        ax.set(xlim=(0, None), ylim=(0, None), ylabel=fill(f"RMSE of {ax.get_ylabel()}", 20))
    return _with_legend(figure)


def outputs_figure(results: Results, plant: str) -> Figure:
    study, runs = results.study, results.on(plant)
    figure, axes, time = _panels(study, study.outputs, len(runs[0].trajectory.y))
    for i, (ax, spec) in enumerate(zip(axes, study.outputs.values(), strict=True)):
        for run in runs:
            ax.plot(time.shown, run.trajectory.y[:, i], **_line(results, run.controller))
        _show(ax, time, [spec.setpoint, *(tier.limit for tier in (*spec.soft_min, *spec.soft_max))])
        _zones(ax, time, spec)
        _levels(ax, time, spec)
        _faults(ax, time.shown[:-1], runs[0].trajectory.stuck)
    return _with_legend(figure)


def inputs_figure(results: Results, plant: str) -> Figure:
    """The inputs, then the measured disturbances, then the prices that vary."""
    study, runs = results.study, results.on(plant)
    tariffs = {n: s.price for n, s in study.signals.items() if isinstance(s.price, Schedule)}
    figure, axes, time = _panels(study, [*study.model_inputs, *tariffs], len(runs[0].trajectory.u))
    for i, (ax, spec) in enumerate(zip(axes, study.inputs.values(), strict=False)):
        for run in runs:
            ax.step(
                time.shown, run.trajectory.u[:, i], where="post", **_line(results, run.controller)
            )
        _show(ax, time, [spec.min, spec.max])
        if spec.soft_min or spec.soft_max:
            low = spec.soft_min[0].limit if spec.soft_min else ax.get_ylim()[0]
            high = spec.soft_max[0].limit if spec.soft_max else ax.get_ylim()[1]
            _band(ax, time, low, high, color=_GREEN, alpha=0.16, label="Desired range")
        _levels(ax, time, spec)
        _faults(ax, time.shown, runs[0].trajectory.stuck)
    given = [*runs[0].trajectory.disturbances.T, *(p.at(time.seconds) for p in tariffs.values())]
    for ax, values in zip(axes[len(study.inputs) :], given, strict=True):
        ax.step(time.shown, values, where="post", color="black")
    for ax, name in zip(axes[len(study.model_inputs) :], tariffs, strict=True):
        ax.set(title=f"Price of {name}, for each unit and step", ylabel=study.currency or "Price")
    return _with_legend(figure)


def _while_near(run: Array, measured: Array) -> Array:
    """The run without the parts that have drifted so far that they would hide the measurements."""
    low, high = np.fmin.reduce(measured), np.fmax.reduce(measured)
    return np.where((2 * low - high <= run) & (run <= 2 * high - low), run, np.nan)


class _Time(NamedTuple):
    seconds: Array
    shown: Array  # in the axis's unit


def _panels(
    study: Study, names: Iterable[str], samples: int, axis: str = "Time"
) -> tuple[Figure, list[Axes], _Time]:
    """One panel for each signal, and the time axis in a unit that suits its length."""
    names = list(names)
    figure = Figure(figsize=(7.2, 0.9 + 1.65 * len(names)), layout="constrained")
    axes = list(figure.subplots(len(names), sharex=True, squeeze=False)[:, 0])
    for ax, name in zip(axes, names, strict=True):
        ax.set(ylabel=fill(with_unit(study, name), 20), title=study.named[name].label)
    time = np.arange(samples, dtype=np.float64) * study.control.sample_time
    unit, seconds = time_unit(time[-1])
    axes[-1].set_xlabel(f"{axis} ({unit})")
    figure.align_ylabels(axes)
    return figure, axes, _Time(time, time / seconds)


def _line(results: Results, name: str) -> dict[str, Any]:
    if name == PERFECT:
        return {"color": "0.15", "linewidth": 0.8, "linestyle": ":", "label": "Perfect model"}
    if name not in results.models:
        return {"color": "0.45", "label": model_label(results, name)}
    colour = _COLOURS[list(results.models).index(name) % len(_COLOURS)]
    return {"color": colour, "label": model_label(results, name)}


def _show(ax: Axes, time: _Time, levels: list[float | Schedule | None]) -> None:
    """Fix the vertical range around the curves and these levels."""
    values = [at(level, time.seconds) for level in levels if level is not None]
    ends = np.concatenate([ax.dataLim.intervaly, *values])
    ends = ends[np.isfinite(ends)]
    margin = 0.08 * (np.ptp(ends) or 1)
    ax.set_ylim(ends.min() - margin, ends.max() + margin)


def _band(
    ax: Axes, time: _Time, one: float | Schedule, other: float | Schedule, **style: Any
) -> None:
    edges = at(one, time.seconds), at(other, time.seconds)
    changes = np.any(np.diff(edges, prepend=np.nan) != 0, axis=0)  # the rest would bloat the file
    changes[-1] = True
    low, high = (edge[changes] for edge in edges)
    ax.fill_between(time.shown[changes], low, high, step="post", linewidth=0, **style)


def _zones(ax: Axes, time: _Time, spec: Signal) -> None:
    """The last tier of each side is red, and those before it orange."""
    for sign, edge in zip((-1, 1), ax.get_ylim(), strict=True):
        tiers = spec.tiers(sign)
        for tier, end in zip(tiers, [*(tier.limit for tier in tiers[1:]), edge], strict=False):
            colour, alpha = (_RED, 0.14) if tier is tiers[-1] else (_ORANGE, 0.45)
            _band(ax, time, tier.limit, end, color=colour, alpha=alpha, label=tier.name)


def _levels(ax: Axes, time: _Time, spec: Signal) -> None:
    """Hard limits and the setpoint, where they are in view."""
    low, high = ax.get_ylim()
    hard = ("Hard limit", _RED)
    for level, (label, colour) in (
        (spec.min, hard),
        (spec.max, hard),
        (spec.setpoint, ("Setpoint", _GREEN)),
    ):
        values = at(np.nan if level is None else level, time.seconds)
        if ((low <= values) & (values <= high)).any():
            ax.step(
                time.shown, values, "--", where="post", color=colour, lw=0.9, label=label, zorder=1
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
