"""The prediction-error method: for each output, a Box–Jenkins model with dead times.

Because it models the noise too, it stays consistent under feedback and drifting loads (Ljung,
*System Identification*, 1999). ``identify`` fits it for every kind, to grade the result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits

from dmpc_koopman._common import Array
from dmpc_koopman._parallel import Workers, run_all
from dmpc_koopman.identify.kinds.pem.least_squares import NO_NOISE
from dmpc_koopman.identify.kinds.pem.linearity import nonlinearity
from dmpc_koopman.identify.kinds.pem.output import Fitter, Limits, OutputModel
from dmpc_koopman.identify.kinds.pem.poles import best_model, idle_pole
from dmpc_koopman.identify.kinds.pem.realisation import realised
from dmpc_koopman.identify.kinds.pem.search import criterion, improved
from dmpc_koopman.identify.kinds.pem.signals import Readings
from dmpc_koopman.identify.knowledge import Known
from dmpc_koopman.identify.preparation.coverage import Rows
from dmpc_koopman.identify.preparation.dataset import Dataset
from dmpc_koopman.identify.preparation.excitation import same_sample_effects, under_feedback
from dmpc_koopman.identify.progress import Report
from dmpc_koopman.identify.selection.validation import Fold
from dmpc_koopman.models.model import Model

_WORTH_PROCESSES = 300_000  # samples times pairs
_NONLINEAR = 2.5  # a score of the linearity test
_LONG_DEAD_TIME = 8  # samples; the other kinds find a shorter one by themselves
_CLUE_MEMORIES = (0.1, 3.0, 15.0, 70.0)


@dataclass(frozen=True, eq=False)
class BoxJenkins:
    """The fitted model of each output of a record.

    Attributes:
        innovations: As (samples, outputs), with zeros where there was no reading.
        feedback: The positions of the inputs that reply to them.
    """

    data: Dataset
    fitters: list[Fitter]
    outputs: list[OutputModel]
    innovations: Array
    feedback: list[int]

    def model(
        self, outputs: Sequence[OutputModel] | None = None, data: Dataset | None = None
    ) -> Model:
        """In state-space form; optionally with other parameters, or for delayed inputs."""
        pairs = zip(self.fitters, outputs or self.outputs, strict=True)
        return realised([fitter.centred(model) for fitter, model in pairs], data or self.data)

    def refitted(self, data: Dataset, fold: Fold) -> Model:
        """With parameters from the fold's training rows, in the form that all the data chose."""
        pairs = zip(self.fitters, self.outputs, strict=True)
        outputs = [fitter.refined(model, 4, without=fold.hidden) for fitter, model in pairs]
        return self.model(outputs, data)

    @cached_property
    def nonlinear(self) -> bool:
        """Whether products of the signals would clearly improve some output's model."""
        y, pairs = self.data.y, zip(self.fitters, self.outputs, strict=True)
        latest = np.maximum.accumulate(np.arange(len(y))[:, None] * np.isfinite(y))
        y = np.nan_to_num(np.take_along_axis(y, latest, axis=0))  # interpolation would see ahead
        return any(nonlinearity(*pair, y, i) > _NONLINEAR for i, pair in enumerate(pairs))

    def strain(self, i: int) -> float:
        """By how much the deviance of output i would fall if nothing were known of it."""
        fitter, model = self.fitters[i], self.outputs[i]
        if not fitter.limits.may_settle and idle_pole(fitter, model):
            return np.inf  # a zero cancels the integrator
        everything = list(range(self.data.u.shape[1]))
        limits = Limits(inputs=everything, same_sample=fitter.limits.same_sample)
        free = Fitter(fitter.readings, limits, fitter.clues if len(fitter.clues) else None)
        return criterion(fitter, model) - criterion(free, _searched(free, None))

    def long_dead_times(self) -> Rows:
        """For each input, the samples before it reaches any output, where they are many."""
        ranges = np.ptp(self.data.u, axis=0)
        shortest = np.full(len(ranges), np.inf)
        for model in self.outputs:
            sizes = {j: np.abs(e.numerator).max() * ranges[j] for j, e in model.effects.items()}
            for j, effect in model.effects.items():
                if sizes[j] > 0.05 * max(sizes.values()):
                    shortest[j] = min(shortest[j], effect.delay or 0)
        long = np.isfinite(shortest) & (shortest >= _LONG_DEAD_TIME)
        return np.where(long, shortest - 0.5, 0).astype(np.intp)


def fit_box_jenkins(
    data: Dataset, known: Mapping[str, Known], stable: bool, report: Report, workers: Workers
) -> BoxJenkins:
    """With ``stable``, only an output that is known to integrate may."""
    names, stretches = data.logs[0].outputs, data.stretches()
    early, fitters = same_sample_effects(data), []
    for i, name in enumerate(names):
        readings, facts = Readings(data.u, data.y[:, i], stretches, name), known[name]
        limits = _limits(data, i, facts, stable, same_sample := [j for k, j in early if k == i])
        if limits.fixes_gains and limits.may_run_away:  # is a gain a level or a slope?
            unbounded = _searched(Fitter(readings, replace(limits, gains={})), None)
            facts = replace(facts, integrating=bool(unbounded.pole == 1))
            limits = _limits(data, i, facts, stable, same_sample)
        fitters.append(Fitter(readings, limits))
    workers = workers if data.y.size * data.u.shape[1] > _WORTH_PROCESSES else 1
    outputs = []
    for model in run_all([partial(_searched, fitter, None) for fitter in fitters], workers):
        outputs.append(model)
        report(f"Linear effects on {names[len(outputs) - 1]}", len(outputs) / len(names))
    innovations = _innovations(fitters, outputs)
    feedback = under_feedback(data, innovations)
    if feedback and len(names) > 1:
        fitters = [
            _with_clues(fitter, np.delete(innovations, i, 1)) for i, fitter in enumerate(fitters)
        ]
        tasks = [partial(_searched, *pair) for pair in zip(fitters, outputs, strict=True)]
        outputs = list(run_all(tasks, workers))
    return BoxJenkins(data, fitters, outputs, innovations, feedback)


def _searched(fitter: Fitter, start: OutputModel | None) -> OutputModel:
    with threadpool_limits(1), np.errstate(all="ignore"):  # a trial step may overflow
        return best_model(fitter) if start is None else improved(fitter, fitter.refined(start))


def _innovations(fitters: list[Fitter], outputs: list[OutputModel]) -> Array:
    innovations = np.zeros((fitters[0].readings.timeline.length, len(outputs)))
    for i, (fitter, model) in enumerate(zip(fitters, outputs, strict=True)):
        if np.mean((own := fitter.innovations(model)) ** 2) > NO_NOISE:
            innovations[fitter.readings.rows, i] = own
    return innovations


def _with_clues(fitter: Fitter, others: Array) -> Fitter:
    """Let the other outputs' past innovations help to predict this one's.

    One load can reach several outputs. A controller that sees it first in another output would
    otherwise seem to cause it in this one.
    """
    rows, poles = fitter.readings.rows, np.exp(-1 / np.array(_CLUE_MEMORIES))
    clues = np.hstack([lfilter([0, 1], [1, -pole], others, axis=0)[rows] for pole in poles]).T
    return Fitter(fitter.readings, fitter.limits, clues) if 20 * len(clues) < len(rows) else fitter


def _limits(data: Dataset, i: int, known: Known, stable: bool, early: list[int]) -> Limits:
    inputs, step = list(data.logs[0].inputs), data.logs[0].sample_time
    units = (
        data.input_scaler.scale / data.output_scaler.scale[i] * (step if known.integrating else 1)
    )
    gains = {inputs.index(name): ends for name, ends in known.gain.items()}
    return Limits(
        inputs=[j for j, name in enumerate(inputs) if name not in known.no_effect],
        gains={j: (low * units[j], high * units[j]) for j, (low, high) in gains.items()},
        delays={inputs.index(n): (a / step, b / step) for n, (a, b) in known.dead_time.items()},
        same_sample=early,
        may_settle=not known.integrating,
        may_run_away=known.integrating is None and not stable,
    )
