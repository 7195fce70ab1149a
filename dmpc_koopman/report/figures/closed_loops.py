"""The outputs and inputs of the closed loops on one plant, with their limits and prices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from dmpc_koopman._common import Array
from dmpc_koopman.problem.schedule import at
from dmpc_koopman.problem.signals import Signal
from dmpc_koopman.problem.terms.base import Level
from dmpc_koopman.report.figures.curves import Pen, draw, penned
from dmpc_koopman.report.figures.panels import Panels
from dmpc_koopman.report.text.events import events, start_date
from dmpc_koopman.report.text.names import signal_title
from dmpc_koopman.report.text.quantities import price_unit
from dmpc_koopman.simulation.ledger import signal_values
from dmpc_koopman.study.run.results import Results

_RED, _ORANGE, _GREEN = "#E53935", "#FFA500", "#2E7D32"
_GIVEN = Pen("", "0.2", 1.1)


def outputs_figure(results: Results, plant: str, steps: range) -> Figure:
    study = results.study
    panels = _panels(results, [signal_title(study, name) for name in study.outputs], steps)
    rows = slice(steps.start, steps.stop + 1)
    curves = penned(results, {run.controller: run.trajectory.y[rows] for run in results.on(plant)})
    draw(panels.axes, panels.x, curves)
    for ax, spec in zip(panels.axes, study.outputs.values(), strict=True):
        _show(ax, panels, [spec.setpoint, *(t.limit for t in (*spec.soft_min, *spec.soft_max))])
        _zones(ax, panels, spec)
        _levels(ax, panels, spec)
    _faults(panels, results, steps)
    return panels.figure()


def inputs_figure(results: Results, plant: str, steps: range) -> Figure:
    """The inputs, the derived signals, the measured disturbances, and the prices that vary."""
    study, runs = results.study, results.on(plant)
    tariffs = _tariffs(results, steps)
    titles = [
        signal_title(study, name) for name in (*study.inputs, *study.derived, *study.disturbances)
    ]
    panels = _panels(results, [*titles, *tariffs], steps)
    rows = [*steps, steps[-1]]  # the last value holds to the end of its step
    specs = study.inputs | study.derived
    moved, given = panels.axes[: len(specs)], panels.axes[len(specs) :]
    each = {run.controller: signal_values(study, run.trajectory) for run in runs}
    columns = {who: np.column_stack([own[n] for n in specs])[rows] for who, own in each.items()}
    draw(moved, panels.x, penned(results, columns), held=True)
    for ax, spec in zip(moved, specs.values(), strict=True):
        _show(ax, panels, [spec.min, spec.max])
        if spec.soft_min or spec.soft_max:
            low = spec.soft_min[0].limit if spec.soft_min else ax.get_ylim()[0]
            high = spec.soft_max[0].limit if spec.soft_max else ax.get_ylim()[1]
            _band(ax, panels, low, high, color=_GREEN, alpha=0.16, label="Desired range")
        _levels(ax, panels, spec)
    values = np.column_stack([runs[0].trajectory.disturbances[rows], *tariffs.values()])
    draw(given, panels.x, [(_GIVEN, values)], held=True)
    _faults(panels, results, steps)
    return panels.figure()


def _panels(results: Results, titles: list[str], steps: range) -> Panels:
    seconds = np.arange(steps.start, steps.stop + 1.0) * results.study.control.sample_time
    return Panels(titles, seconds, start_date(results))


def _tariffs(results: Results, steps: range) -> dict[str, Array]:
    """The prices that vary in view, by their panels' titles. Equal ones share a panel."""
    study = results.study
    seconds = study.control.sample_time * np.array([*steps, steps[-1]])
    payers: dict[tuple[str, str, tuple[float, ...]], list[str]] = {}
    for name, spec in study.signals.items():
        for title, price in (("Price", spec.price), ("Selling price", spec.sell_price or 0.0)):
            if np.ptp(prices := at(price, seconds)):
                unit, size = price_unit(study, name)
                payers.setdefault((title, unit, tuple(prices / size)), []).append(name)
    return {
        f"{title} of {', '.join(names)} ({unit})": np.array(prices)
        for (title, unit, prices), names in payers.items()
    }


def _show(ax: Axes, panels: Panels, levels: Iterable[Level | None]) -> None:
    """Fix the vertical range around the curves and these levels."""
    values = [at(level, panels.seconds) for level in levels if level is not None]
    ends = np.concatenate([ax.dataLim.intervaly, *values])
    ends = ends[np.isfinite(ends)]
    margin = 0.08 * (np.ptp(ends) or 1)
    ax.set_ylim(ends.min() - margin, ends.max() + margin)


def _band(ax: Axes, panels: Panels, one: Level, other: Level, **style: Any) -> None:
    edges = at(one, panels.seconds), at(other, panels.seconds)
    changes = np.any(np.diff(edges, prepend=np.nan) != 0, axis=0)  # the rest would bloat the file
    changes[-1] = True
    low, high = (edge[changes] for edge in edges)
    ax.fill_between(panels.x[changes], low, high, step="post", linewidth=0, **style)


def _zones(ax: Axes, panels: Panels, spec: Signal) -> None:
    """The last tier of each side is red, and those before it orange."""
    for sign, edge in zip((-1, 1), ax.get_ylim(), strict=True):
        tiers = spec.tiers(sign)
        for tier, end in zip(tiers, [*(tier.limit for tier in tiers[1:]), edge], strict=False):
            colour, alpha = (_RED, 0.12) if tier is tiers[-1] else (_ORANGE, 0.35)
            _band(ax, panels, tier.limit, end, color=colour, alpha=alpha, label=tier.name)


def _levels(ax: Axes, panels: Panels, spec: Signal) -> None:
    """Hard limits and the setpoint, where they are in view."""
    low, high = ax.get_ylim()
    hard = ("Hard limit", _RED)
    for level, (label, colour) in (
        (spec.min, hard),
        (spec.max, hard),
        (spec.setpoint, ("Setpoint", _GREEN)),
    ):
        values = at(np.nan if level is None else level, panels.seconds)
        if ((low <= values) & (values <= high)).any():
            ax.step(panels.x, values, ":", where="post", color=colour, lw=1, label=label, zorder=1)


def _faults(panels: Panels, results: Results, steps: range) -> None:
    """Shade those in view. One that lasts to the end of the run gets a line at its start."""
    for event in events(results):
        first, last = max(event.steps.start, steps.start), min(event.steps.stop, steps.stop)
        if first >= last:
            continue
        left, right = panels.x[first - steps.start], panels.x[last - steps.start]
        for ax in panels.axes:
            if event.steps.stop < results.scenario.steps:
                ax.axvspan(left, right, color="0.4", alpha=0.14, linewidth=0, label="Fault")
            elif event.steps.start in steps:
                ax.axvline(left, color="0.55", linewidth=1, zorder=1, label="Lasting fault begins")
