"""What a further test is for, what it is expected to show, and how to apply it."""

from collections.abc import Iterator
from math import isfinite

from dmpc_koopman.report.tables.responses import figure_text, listed, pair_name, time_text
from dmpc_koopman.study.experiments.further_test import FurtherTest
from dmpc_koopman.study.verdict.effects import Effects

_MOST_NAMED = 8


def prediction_rows(test: FurtherTest, effects: Effects) -> list[list[str]]:
    """The header, then each pair's gain with its 90 % band now and after the test."""
    usual = effects.usual
    header = ["Pair", "Gain", "Band now", "Grade now", "Predicted band", "Predicted grade"]
    rows = [
        [
            pair_name(effects, i, j),
            f"{figure_text(usual.gain.value[i, j])} {effects.gain_unit(i, j)}".strip(),
            _plus_minus((usual.gain.high[i, j] - usual.gain.low[i, j]) / 2),
            usual.grades[i][j],
            _plus_minus(band),
            grade or "falls short",
        ]
        for i, j, band, grade in test.predictions
    ]
    return [header, *rows]


def instructions(
    test: FurtherTest, effects: Effects, duration: float, chosen: bool
) -> Iterator[str]:
    """The first line says what was planned. ``chosen`` is False if the user gave the duration."""
    short = [pair_name(effects, p.output, p.input) for p in test.predictions if not p.grade]
    if not effects.weak:
        yield "The model has no weak pairs, so it needs no further test."
    elif not test.moved:
        yield "No input of a weak pair can be stepped."
    elif not duration:
        yield f"Even a test of {time_text(test.longest)} would leave these pairs short of good:"
    else:
        yield (
            f"The test lasts {time_text(duration)} and steps {listed(test.moved)} about every "
            f"{time_text(test.hold)}, for these weak pairs:"
        )
    if short and chosen:
        yield (
            f"No sensible duration (up to {time_text(test.longest)}) suffices for "
            f"{listed(short, _MOST_NAMED)}. Allow larger or faster steps, reduce the noise, or "
            "state what is known."
        )
    elif short:
        yield (
            f"This duration is too short for {listed(short, _MOST_NAMED)}; "
            "leave out --duration to see what it takes."
        )
    if test.fixed:
        yield (
            f"The study does not let {listed(test.fixed)} be stepped (a disturbance or a pinned "
            "input), so log a period with more movement, or state what is known."
        )
    if duration:
        yield from _application(test, effects)


def _plus_minus(reach: float) -> str:
    return "±" * isfinite(reach) + figure_text(reach)


def _application(test: FurtherTest, effects: Effects) -> Iterator[str]:
    model, evidence = effects.model, effects.model.evidence
    assert evidence is not None
    if len(test.moved) + len(evidence.feedback) < len(model.inputs):
        yield "The other inputs stay at their usual values."
    for name in evidence.feedback:
        if name in test.moved:
            yield (
                f"{name} is under feedback. Keep its loop closed, and add the steps (the plan less "
                f"{test.usual[name]:.6g}) to the controller's output. Log the sum, and keep it "
                "within the input's limits."
            )
        else:
            yield f"{name} is under feedback. Keep its loop closed, and ignore its column."
    for name, swing in test.swings.items():
        amount = f"{figure_text(swing)} {model.units.get(name, '')}".strip()
        if name not in effects.runaways:
            yield (
                f"{name} hardly settles within the logs' duration. If it is a level, state that "
                "it is integrating and identify again, which makes for a much shorter test."
            )
        yield (
            f"{name} may drift away. If a loop holds it, keep the loop closed and add "
            "the steps to the controller's output; an unstable output must have one. Each step is "
            "undone by an equal and opposite one, so a level comes back, after moving by up to "
            f"about {amount}."
        )
    if any(finding.cause == "disagreement" for finding in evidence.findings):
        yield (
            f"Some pairs are weak because this {model.kind} model disagrees with the logs. More "
            'data may not cure that, so try the kind "pem" or "auto" first.'
        )
    yield "Watch the outputs' limits during the test. Then identify on the old and new logs."
