"""Figures of the logs, and of how well the models predict them."""

from collections.abc import Iterable

import numpy as np
from matplotlib.figure import Figure

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import Log
from dmpc_koopman.identify.scoring import free_run
from dmpc_koopman.report.figures.curves import Pen, draw, log_pen, penned
from dmpc_koopman.report.figures.panels import Panels
from dmpc_koopman.report.text.names import signal_title
from dmpc_koopman.study.file.loading import Study
from dmpc_koopman.study.run.results import Results

_LONGEST_FREE_RUN = 10_000  # steps
_LOGGED = Pen("", "0.2", 1.0)


def log_figures(study: Study, log: Log) -> tuple[Figure, Figure]:
    """Its outputs, and its inputs and measured disturbances."""
    outputs, inputs = (_along(study, log, names) for names in (log.outputs, log.inputs))
    draw(outputs.axes, outputs.x, [(_LOGGED, log.y)])
    draw(inputs.axes, inputs.x, [(_LOGGED, log.u)], held=True)
    return outputs.figure(), inputs.figure()


def fit_figure(results: Results, log: Log) -> Figure:
    study = results.study
    log = log.resample(study.control.sample_time)[:_LONGEST_FREE_RUN]
    logged, runs = log_pen("Simulated test" if results.simulated else "Measured"), {}
    for name, identified in results.models.items():
        with np.errstate(over="ignore", invalid="ignore"):
            run = free_run(identified.model, log)
        runs[name] = _while_near(run, log.y) if identified.effects.runaways else run
    panels = _along(study, log, study.outputs)
    draw(panels.axes, panels.x, [(logged, log.y), *penned(results, runs)])
    return panels.figure()


def horizon_figure(results: Results) -> Figure:
    study = results.study
    seconds = np.arange(study.control.horizon + 1.0) * study.control.sample_time
    titles = [f"RMSE of {signal_title(study, name)}" for name in study.outputs]
    panels = Panels(titles, seconds, axis="Time ahead")
    curves = penned(results, {name: m.horizon_score.rmse for name, m in results.models.items()})
    draw(panels.axes, panels.x[1:], curves)
    for ax in panels.axes:
        ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    return panels.figure()


def _along(study: Study, log: Log, names: Iterable[str]) -> Panels:
    seconds = np.arange(len(log), dtype=np.float64) * log.sample_time
    return Panels([signal_title(study, name) for name in names], seconds, log.start)


def _while_near(run: Array, measured: Array) -> Array:
    """The run without the parts that have drifted so far that they would hide the measurements."""
    low, high = np.fmin.reduce(measured), np.fmax.reduce(measured)
    return np.where((2 * low - high <= run) & (run <= 2 * high - low), run, np.nan)
