"""The shortest further test that brings a model's weak pairs to the grade good or negligible."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from dmpc_koopman._common import Array
from dmpc_koopman.data.design import square_wave
from dmpc_koopman.models.evidence import GOOD_WIDTH
from dmpc_koopman.models.model import Model
from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.study.experiments.information import Pair, WeakOutput
from dmpc_koopman.study.experiments.step_tests import narrowest, signal_range
from dmpc_koopman.study.verdict.effects import Effects

MOST_ROWS = 200_000

_SHORTEST, _LONGEST = 2, 100  # times the slowest response
_FEWEST_ROWS = 40
_GROWTH = 1.15  # from one duration that is tried to the next
_MOST_OF_THE_LOGS = 0.75
_HOLDS = (1.0, 0.5, 0.25, 0.1)  # of the slowest response
# The share of an input's variance in all logs that the test must add for these findings to go.
_OWN_SHARES = {"collinear": 0.02, "feedback": 0.2}


class Prediction(NamedTuple):
    """``band`` is the gain's 90 % band to each side, and ``grade`` None if the test falls short."""

    output: int
    input: int
    band: float
    grade: str | None


@dataclass(frozen=True, eq=False, kw_only=True)
class FurtherTest:
    """A plan for the study's manipulated inputs. It has no rows if no test would help.

    Attributes:
        usual: Where each of the model's inputs rests.
        moved: The inputs that step.
        fixed: The inputs of weak pairs that the study does not let move.
        swings: How far each integrating output may move if no loop holds it.
        longest: The longest duration that was considered, in seconds.
    """

    plan: Array
    hold: float
    usual: dict[str, float]
    moved: list[str]
    fixed: list[str]
    predictions: list[Prediction]
    swings: dict[str, float]
    longest: float


def further_test(
    study: Problem, effects: Effects, duration: float | None, hold: float | None, seed: int
) -> FurtherTest:
    """``duration`` and ``hold`` are in seconds, and are chosen where they are None."""
    _check(study, effects.model)
    planner, step = _Planner(study, effects, seed), study.control.sample_time
    if hold is not None and not step <= hold < np.inf:
        raise ValueError(f"hold must be at least one control step of {step:g} s, not {hold:g}")
    holds = [hold / step] if hold else [max(share * planner.slowest, 2) for share in _HOLDS]
    if duration is None:
        lengths = planner.lengths(shortest=2 * holds[0] if hold else 0)
    elif max(8, 2 * holds[0] if hold else 0) <= duration / step <= MOST_ROWS:
        lengths = [round(duration / step)]
    else:
        raise ValueError(
            f"a test needs room for two holds and from 8 to {MOST_ROWS:,} control steps of "
            f"{step:g} s, but its duration is {duration:g} s"
        )
    if not planner.outputs:
        return planner.result(None, 0)

    def best(samples: int, wanted: NDArray[np.bool_]) -> _Trial:
        trials = (planner.trial(samples, h) for h in {min(h, samples / 2) for h in holds})
        return min(trials, key=lambda trial: trial.shortfalls[wanted].max())

    longest = [planner.trial(lengths[-1], min(h, lengths[-1] / 2)) for h in holds]
    chosen = min(longest, key=lambda t: ((t.shortfalls > 1).sum(), t.shortfalls.max()))
    within_reach = chosen.shortfalls <= 1
    too_short, enough = -1, len(lengths) - 1
    while within_reach.any() and enough - too_short > 1:
        middle = (too_short + enough) // 2
        trial = best(lengths[middle], within_reach)
        if trial.shortfalls[within_reach].max() <= 1:
            chosen, enough = trial, middle
        else:
            too_short = middle
    return planner.result(chosen, lengths[-1], useful=duration is not None or any(within_reach))


def _check(study: Problem, model: Model) -> None:
    if model.evidence is None:
        raise ValueError(
            "the model has no evidence of how far its effects are known, as it was imported or "
            "saved by an earlier release; identify it again, or leave out --model"
        )
    if {*model.inputs} != {*study.model_inputs}:
        raise ValueError(
            f"the model has the inputs {', '.join(model.inputs)}, but the study has "
            f"{', '.join(study.model_inputs)}; use a model of this study's signals"
        )


class _Trial(NamedTuple):
    moves: Array
    hold: float
    shortfalls: Array  # each pair's predicted band over the band that it needs
    predictions: list[Prediction]


class _Planner:
    """Builds plans and predicts their bands. Time is in control steps."""

    def __init__(self, study: Problem, effects: Effects, seed: int) -> None:
        model, scaler = effects.model, effects.model.input_scaler
        assert model.evidence is not None
        self.study, self.effects, self.evidence, self.seed = study, effects, model.evidence, seed
        self.step = study.control.sample_time
        self.levels = dict(_levels(effects))
        self.usual = scaler.mean.copy()
        self.reach: dict[int, tuple[float, float]] = {}  # down and up, of the inputs that move
        for j, name in enumerate(model.inputs):
            if name in study.inputs:
                self._place(j, name)
        ranges = scaler.high - scaler.low
        for j, (down, up) in self.reach.items():
            down, up = (min(down, up),) * 2 if self._balanced(j) else (down, up)
            ends = scaler.low[j], scaler.high[j], self.usual[j] - down, self.usual[j] + up
            ranges[j] = np.ptp(ends)
        weak: dict[int, list[int]] = {}
        for i, j in effects.weak:
            if j in self.reach:
                weak.setdefault(i, []).append(j)
        self.outputs = [
            WeakOutput.of(effects, i, js, ranges, study.control) for i, js in weak.items()
        ]
        self.slowest = max((output.duration for output in self.outputs), default=1)

    def lengths(self, shortest: float) -> list[int]:
        """The sensible durations, from short to long."""
        shortest = min(max(shortest, _SHORTEST * self.slowest, _FEWEST_ROWS), MOST_ROWS)
        longest = min(shortest * _LONGEST / _SHORTEST, MOST_ROWS)
        count = int(np.log(longest / shortest) / np.log(_GROWTH)) + 1
        return np.geomspace(shortest, longest, count).round().astype(int).tolist()

    def trial(self, samples: int, hold: float) -> _Trial:
        moves = np.zeros((samples, len(self.usual)))
        for j, reach in self.reach.items():
            rate = self.study.inputs[self.effects.model.inputs[j]].rate_limit or np.inf
            random = np.random.default_rng([self.seed, j])
            moves[:, j] = square_wave(samples, hold, reach, rate, self._balanced(j), random)
        for name, swing in self._swings(moves).items():
            if swing > (room := self._room(name)):
                moves *= room / swing
        acting = self._acting(moves)
        dilution = self._dilution(acting)
        shortfalls, predictions = [], []
        for output in self.outputs:
            for pair, width, gain in zip(output.pairs, *output.bands(acting), strict=True):
                shortfalls.append(max(width / pair.needed, dilution[pair.input]))
                grade = _grade(pair, width) if shortfalls[-1] <= 1 else None
                predictions.append(Prediction(output.index, pair.input, gain, grade))
        return _Trial(moves, hold, np.array(shortfalls), predictions)

    def result(self, trial: _Trial | None, longest: int, useful: bool = False) -> FurtherTest:
        inputs = list(self.effects.model.inputs)
        moves = trial.moves if trial and useful else np.zeros((0, len(inputs)))
        concerned = sorted({j for _, j in self.effects.weak})
        return FurtherTest(
            plan=(self.usual + moves)[:, [inputs.index(name) for name in self.study.inputs]],
            hold=trial.hold * self.step if trial else 0,
            usual=dict(zip(inputs, self.usual, strict=True)),
            moved=[inputs[j] for j in concerned if j in self.reach],
            fixed=[inputs[j] for j in concerned if j not in self.reach],
            predictions=trial.predictions if trial else [],
            swings=self._swings(moves) if useful else {},
            longest=longest * self.step,
        )

    def _place(self, j: int, name: str) -> None:
        """Set the input's usual value within its limits, and its reach if it is to move."""
        pinned, (low, high) = self.study.inputs[name].pinned, signal_range(self.study, name)
        usual = self.usual[j] = np.clip(self.usual[j], low, high) if pinned is None else pinned
        if pinned is None and low < high and any(j == weak for _, weak in self.effects.weak):
            if not np.isfinite([low, high]).all():
                raise ValueError(f"inputs.{name} needs min and max for a step test")
            share = 0.5 if name in self.evidence.feedback else 1  # the loop needs the rest
            self.reach[j] = share * (usual - low), share * (high - usual)

    def _balanced(self, j: int) -> bool:
        """Whether the input may reach a level."""
        outputs = map(self.effects.model.outputs.index, self.levels)
        return any(self.evidence.response[:, :, i, j].any() for i in outputs)

    def _acting(self, moves: Array) -> Array:
        """What reaches the plant. A loop is taken to undo a step in a quarter of a response."""
        pole, acting = np.exp(-4 / self.slowest), moves.copy()
        for j in map(self.effects.model.inputs.index, self.evidence.feedback):
            acting[:, j] = lfilter([1, -1], [1, -pole], moves[:, j])
        return acting

    def _dilution(self, moves: Array) -> Array:
        """Above 1, the earlier logs outweigh the input's own moves, and their finding stays."""
        model, logged = self.effects.model, 1 / (self.evidence.frequency[0] * self.step)
        shares = np.zeros(len(model.inputs))
        for cause, names, _ in self.evidence.findings:
            for j in map(model.inputs.index, names):
                shares[j] = max(shares[j], _OWN_SHARES.get(cause, 0))
        earlier, added = logged * model.input_scaler.scale**2, len(moves) * moves.var(axis=0)
        return np.sqrt(shares * earlier / (added + 1e-300))

    def _swings(self, moves: Array) -> dict[str, float]:
        volumes = np.abs(np.cumsum(self._acting(moves), axis=0)).max(axis=0) * self.step
        return {name: float(slopes @ volumes) for name, slopes in self.levels.items()}

    def _room(self, name: str) -> float:
        """From the output's mean to its nearest hard or soft limit on either side."""
        model, spec = self.effects.model, self.study.outputs.get(name)
        if spec is None:
            return np.inf
        mean = model.output_scaler.mean[model.outputs.index(name)]
        limits = [(spec.min, spec.max)]
        limits += [(tier.limit, np.inf) for tier in spec.soft_min]
        limits += [(-np.inf, tier.limit) for tier in spec.soft_max]
        ranges = [narrowest(*pair) for pair in limits]
        gaps = [gap for low, high in ranges for gap in (mean - low, high - mean)]
        return min((gap for gap in gaps if gap > 0), default=np.inf)


def _levels(effects: Effects) -> Iterator[tuple[str, Array]]:
    """Each output that may drift away, and the steepest slope that each input may give it.

    One that needs most of the logs' duration to settle may well be a level too.
    """
    usual, evidence = effects.usual, effects.model.evidence
    assert evidence is not None
    for i, name in enumerate(usual.outputs):
        if not usual.settles[i]:
            slopes = np.fmax.reduce([np.abs(end[i]) for end in usual.gain])
        elif (usual.settling_time.value[i] * evidence.frequency[0] > _MOST_OF_THE_LOGS).any():
            rises = np.abs(np.diff(usual.response.value[:, i], axis=0)).max(axis=0)
            slopes = rises / effects.model.sample_time
        else:
            continue
        # An unknown pair's band says little, so it is taken to be like the largest effect.
        scales = effects.model.input_scaler.scale
        fitted = slopes if usual.settles[i] else np.abs(usual.gain.value[i])
        largest = (fitted * scales).max() / scales
        unknown = np.equal(usual.grades[i], "unknown") & largest.any()
        yield name, np.where(unknown, np.clip(slopes, 1.5 * largest, 3 * largest), slopes)


def _grade(pair: Pair, width: float) -> str:
    """An effect that seems small today, or is unknown, may turn out to be either."""
    large = np.isfinite(pair.present) and width <= GOOD_WIDTH * pair.peak
    return "good" if large else "good or negligible"
