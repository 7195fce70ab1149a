"""The plot of a closed-loop run."""

from typing import Any

import do_mpc
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import dmpc_koopman as dk

STYLES = {
    "Hard limit": {"color": "tab:red", "linestyle": "--", "linewidth": 1},
    "Soft limit": {"color": "tab:orange", "linestyle": "--", "linewidth": 1},
    "Setpoint": {"color": "tab:green", "linestyle": "-.", "linewidth": 1},
}


def template_plot(
    mpc: do_mpc.controller.MPC, simulator: do_mpc.simulator.Simulator, study: dk.Study
) -> Figure:
    """What the plant did, the last plan, and the limits as the study states them."""
    tables = {**study.outputs, **study.inputs, **study.disturbances}
    size = (8, 1 + 1.4 * len(tables))
    figure, axes = plt.subplots(len(tables), sharex=True, figsize=size, layout="constrained")
    step, times = study.control.sample_time, simulator.data["_time"].ravel()
    ahead = times[-1] + step * np.arange(study.control.horizon)
    whole = np.append(times, ahead[1:])

    for ax, (name, table) in zip(axes, tables.items(), strict=True):
        if name in study.outputs:  # each is measured at the end of its step
            ax.plot(times + step, simulator.data["_y", name], label="Plant")
            ax.plot(ahead, mpc.data.prediction(("_aux", name)).ravel(), "C0:", label="Last plan")
        else:
            ax.step(times, simulator.data["_u", name], where="post")
            ax.step(ahead, mpc.data.prediction(("_u", name)).ravel(), "C0:", where="post")
        if name not in study.disturbances:
            draw_limits(ax, table, whole)
        unit = f" ({table.unit})" if table.unit else ""
        ax.set_ylabel((table.label or name) + unit, parse_math=False)

    axes[-1].set_xlabel("Time (s)")
    lines = {line.get_label(): line for ax in axes for line in ax.lines}
    named = [line for label, line in lines.items() if not label.startswith("_")]
    figure.legend(handles=named, loc="outside upper center", ncols=len(named), frameon=False)
    return figure


def draw_limits(ax: Axes, table: Any, times: np.ndarray) -> None:
    """A hard limit that is so far away that it would flatten the curve is given as text."""
    levels = [("Soft limit", tier.limit) for tier in (*table.soft_min, *table.soft_max)]
    levels += [("Setpoint", table.setpoint), ("Hard limit", table.min), ("Hard limit", table.max)]
    far = []
    for label, level in levels:
        if level in (None, -np.inf, np.inf):
            continue
        low, high = ax.get_ylim()
        if isinstance(level, dk.Schedule):
            ax.step(times, level.at(times), where="post", label=label, **STYLES[label])
        elif label == "Hard limit" and max(low - level, level - high) > 2 * (high - low):
            far.append(f"{label} at {level:g}")
        else:
            ax.plot(times[[0, -1]], [level, level], label=label, **STYLES[label])
    ax.set_title(", ".join(far), loc="right", color="tab:red", fontsize="small", pad=2)
