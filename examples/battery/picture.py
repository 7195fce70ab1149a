"""A picture of one day."""

import numpy as np
from matplotlib.figure import Figure

from .battery import Run
from .bill import price


def draw_day(home: np.ndarray, runs: dict[str, Run], day: int) -> Figure:
    """The hours of the high price are shaded. The first day is 0."""
    figure = Figure(figsize=(7, 6), layout="constrained")
    measured, grid, stored = figure.subplots(3, sharex=True)
    edges = np.arange(25)
    hours = 24 * day + edges[:-1]
    for values, label, colour in zip(home[hours].T, ("Load", "Solar"), ("k", "C1"), strict=True):
        measured.stairs(values, edges, baseline=None, label=label, color=colour, linewidth=1.5)
    for name, run in runs.items():
        style = {"color": "grey", "linestyle": "--"} if name == "Rule" else {}
        grid.stairs(run.grid[hours], edges, baseline=None, label=name, linewidth=1.5, **style)
        stored.plot(edges, run.stored[24 * day + edges], label=name, **style)
    dear = np.flatnonzero(price(hours) > price(hours).min())
    labels = {measured: "Measured, kW", grid: "Grid import, kW", stored: "Stored, kWh"}
    for axes, label in labels.items():
        axes.axvspan(dear[0], dear[-1] + 1, color="0.93", zorder=0)
        axes.set(ylabel=label, xlim=(0, 24), xticks=edges[::3])
        axes.legend(loc="upper left", frameon=False)
    stored.set_xlabel(f"Hour of day {day + 1}; the high price is shaded")
    return figure
