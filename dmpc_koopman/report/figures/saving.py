"""The saving against the baseline, as a figure and as a table for each controller."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from dmpc_koopman._common import Array
from dmpc_koopman.report.figures.curves import pen
from dmpc_koopman.report.figures.panels import tick_text
from dmpc_koopman.report.figures.style import WIDTH, wrapped
from dmpc_koopman.report.tables.table import Table
from dmpc_koopman.report.text.answer import span
from dmpc_koopman.report.text.names import model_label
from dmpc_koopman.study.run.results import Results
from dmpc_koopman.study.verdict.decision import HOURS_A_YEAR, Range, Saving, Verdict

_LEFT, _RIGHT, _AXIS, _ROW = 0.85, 0.25, 0.52, 0.25  # inches
_ROWS_EACH = 4.4  # a controller's name, its three bars and a gap


def saving_figure(results: Results, verdict: Verdict) -> Figure:
    """Bars to the median, with the range across them, and the best controller first."""
    names = _ranked(verdict)
    height = 2 * _AXIS + _ROW * _ROWS_EACH * len(names)
    figure = Figure(figsize=(WIDTH, height))
    figure.subplots_adjust(_LEFT / WIDTH, _AXIS / height, 1 - _RIGHT / WIDTH, 1 - _AXIS / height)
    ax, ticks = figure.subplots(), {}
    for k, name in enumerate(names):
        style, top = pen(results, name), k * _ROWS_EACH
        _heading(ax, top, style.label)
        for row, (title, part) in enumerate(
            _parts(results, verdict.savings[name]).items(), start=1
        ):
            ticks[top + row] = title
            _bar(ax, top + row, part, style.colour, alpha=0.55 if row == 1 else 0.28)
        if len(each := verdict.savings[name].each) > 1:
            ax.plot(each, np.full(len(each), top + 1), "o", ms=3.5, color="black", mfc="white")
    ax.axvline(0, color="0.3", linewidth=0.9)
    ax.use_sticky_edges = False
    ax.margins(x=0.05)
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.set_ylim(_ROWS_EACH * len(names) - 0.7, -0.7)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", visible=False)
    ax.spines["left"].set_visible(False)
    year = ax.secondary_xaxis("top", functions=(_yearly, _hourly))
    for scale, period in ((ax, "hour"), (year, "year")):
        scale.set_xlabel(f"Saving per {period}{_currency(results)}")
        scale.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        scale.xaxis.set_major_formatter(lambda value, _: tick_text(value))
    return figure


def saving_caption(results: Results, verdict: Verdict) -> str:
    text = f"Saving against {model_label(results, verdict.baseline)}. Left of zero is a loss."
    if (count := len(verdict.plants)) == 1:
        return f"{text} It comes from one run; set repeats in the scenario to get a range."
    trials = "models that fit the logs" if results.trials else "repeats"
    return f"{text} Bars are medians, lines are ranges, and dots are the {count} {trials}."


def saving_tables(results: Results, verdict: Verdict) -> list[Table]:
    """The best controller's comes first."""
    tables = []
    for name in _ranked(verdict):
        saving = verdict.savings[name]
        parts = {
            title + _currency(results): part for title, part in _parts(results, saving).items()
        }
        if saving.kilowatt_hours:
            parts["Energy (kWh)"] = saving.kilowatt_hours
        rows = [
            [title, span(part), span(part.times(HOURS_A_YEAR))] for title, part in parts.items()
        ]
        caption = (
            f"What {model_label(results, name)} saves. A year is {HOURS_A_YEAR:,} hours like "
            "those of the scenario"
        )
        tables.append(Table(caption, ["", "Per hour", "Per year"], rows))
    return tables


def _ranked(verdict: Verdict) -> list[str]:
    savings = verdict.savings
    return sorted(savings, key=lambda name: (name != verdict.best, -savings[name].total.median))


def _parts(results: Results, saving: Saving) -> dict[str, Range]:
    paid = "Bill" if results.study.has_peaks else "Energy" if saving.kilowatt_hours else "Prices"
    return {"Total": saving.total, paid: saving.priced, "Penalties": saving.penalties}


def _currency(results: Results) -> str:
    return f" ({results.study.currency})" if results.study.currency else ""


def _yearly(hourly: ArrayLike) -> Array:
    return np.asarray(hourly) * HOURS_A_YEAR


def _hourly(yearly: ArrayLike) -> Array:
    return np.asarray(yearly) / HOURS_A_YEAR


def _heading(ax: Axes, row: float, label: str) -> None:
    text = ax.text(0.02, row, wrapped(label, 38, 1), transform=ax.get_yaxis_transform())
    text.set(fontweight="bold", verticalalignment="center", backgroundcolor="white")


def _bar(ax: Axes, row: float, part: Range, colour: str, alpha: float) -> None:
    ax.barh(row, part.median, height=0.7, color=colour, alpha=alpha)
    if part.low < part.high:
        ax.plot([part.low, part.high], [row, row], "|-", color="black", linewidth=1)
