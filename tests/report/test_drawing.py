"""Curves, legends and tables that have to stay readable on a phone."""

import warnings
from datetime import datetime

import numpy as np
import pytest

from dmpc_koopman.report.figures.curves import Pen, draw
from dmpc_koopman.report.figures.panels import Panels
from dmpc_koopman.report.figures.style import styled
from dmpc_koopman.report.tables.table import Table


def drawn(*curves, label="Curve"):
    panels = Panels(["y"], np.arange(len(curves[0]), dtype=float))
    pens = (Pen(f"{label} {i}", "black") for i in range(len(curves)))
    draw(panels.axes, panels.x, [(pen, np.c_[y]) for pen, y in zip(pens, curves, strict=True)])
    return panels


def test_a_long_curve_is_thinned_but_keeps_its_peaks():
    values = np.zeros(200_000)
    values[[77, 123_457]] = 5, -3
    shown = drawn(values).axes[0].lines[0].get_ydata()
    assert (len(shown) <= 4000, shown.max(), shown.min()) == (True, 5, -3)


def test_lone_readings_get_dots():
    (line,) = drawn([1, np.nan, 2, np.nan, 3, 4]).axes[0].lines
    assert (line.get_marker(), line.get_markevery()) == (".", [0, 2])


@pytest.mark.parametrize("label", ["MPC", "A controller with a rather long name", "word " * 30])
def test_the_legend_fits_the_figure_and_clears_the_panels(label):
    with styled():
        figure = drawn(*np.eye(7), label=label).figure()
        legend = figure.legends[0].get_window_extent()
        assert 0 <= legend.x0 < legend.x1 <= figure.bbox.x1
        assert legend.y0 >= figure.axes[0].get_tightbbox().y1


def test_dates_get_ticks_at_any_length():
    with warnings.catch_warnings(action="error"):
        for days in (0.02, 0.12, 2.9, 30, 90, 1000):
            panels = Panels(["y"], np.array([0, 86_400 * days]), datetime(2025, 1, 13))
            assert 3 <= len(panels.axes[0].get_xticks()) <= 9


@pytest.mark.parametrize(("controllers", "layout"), [(2, "plain"), (5, "titled"), (8, "cards")])
def test_a_table_with_more_columns_gets_a_narrower_layout(controllers, layout):
    header, row = ["Nonlinear Koopman"] * controllers, ["1,234"] * controllers
    assert Table("", ["", *header], [["Energy cost", *row]]).layout == layout
