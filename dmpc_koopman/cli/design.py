"""The command that plans a step test."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import dmpc_koopman as dk
from dmpc_koopman._common import Array, replacing
from dmpc_koopman._csv import write_csv
from dmpc_koopman.cli import shared

if TYPE_CHECKING:
    from dmpc_koopman.study.experiments.further_test import FurtherTest
    from dmpc_koopman.study.verdict.effects import Effects

_USUAL_DURATION = 3600


def design(
    study: Annotated[Path, typer.Argument(help="A study file, whose inputs have min and max.")],
    model: Annotated[
        Path | None,
        typer.Option(help="A model file. Plans the shortest further test for its weak pairs."),
    ] = None,
    duration: Annotated[
        float | None,
        typer.Option(
            min=0, help="Seconds that the test lasts. Default: 3600, or what --model needs."
        ),
    ] = None,
    hold: Annotated[
        float | None,
        typer.Option(
            help="Typical seconds between an input's steps. "
            "Default: a quarter horizon, or what suits --model."
        ),
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="Another seed gives another plan.")] = 0,
    out: Annotated[Path, typer.Option("--out", "-o", help="The CSV file.")] = Path("plan.csv"),
    json: shared.Json = False,
) -> None:
    """Plan a step test within a study's input and rate limits, with one row a control step."""
    from dmpc_koopman.study.experiments.step_tests import step_plan

    shared.refuse_to_overwrite(out, [study, model] if model else [study])
    loaded = dk.load_study(study)
    names, step = list(loaded.inputs), loaded.control.sample_time
    if model:
        plan, facts, lines = _for_weak_pairs(loaded, dk.load_model(model), duration, hold, seed)
    else:
        duration = _USUAL_DURATION if duration is None else duration
        plan, facts, lines = step_plan(loaded, names, duration, step, hold, seed), {}, []
    if len(plan):
        with replacing(out) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
            write_csv(file, ["time", *names], ([k * step, *u] for k, u in enumerate(plan)))
    if json:
        written = {"file": str(out) if len(plan) else None, "rows": len(plan)}
        shared.print_json(written | {"sample_time": step, "inputs": names} | facts)
    elif len(plan):
        print(f"Wrote {len(plan)} rows, {step:g} s apart, to {out}.", *lines, sep="\n")
        if not model:
            print("The plan knows nothing of the outputs' limits, so watch them during the test.")
    else:
        print(*lines, "No plan was written.", sep="\n")


def _for_weak_pairs(
    study: Any, model: Any, duration: float | None, hold: float | None, seed: int
) -> tuple[Array, dict[str, Any], list[str]]:
    """The plan, what ``--json`` says of it, and the lines to print."""
    from dmpc_koopman.report.text.instructions import instructions, prediction_rows
    from dmpc_koopman.study.experiments.further_test import further_test
    from dmpc_koopman.study.verdict.effects import Effects

    effects = Effects.of(model)
    test = further_test(study, effects, duration, hold, seed)
    seconds = len(test.plan) * study.control.sample_time
    notes = list(instructions(test, effects, seconds, chosen=duration is None))
    facts = {
        "duration": seconds,
        "hold": test.hold,
        "moved": test.moved,
        "usual": test.usual,
        "pairs": list(_pairs(test, effects)),
        "notes": notes,
    }
    table = shared.aligned(prediction_rows(test, effects)) if test.predictions else []
    return test.plan, facts, [notes[0], *table, *notes[1:]]


def _pairs(test: "FurtherTest", effects: "Effects") -> Iterator[dict[str, Any]]:
    usual = effects.usual
    for i, j, band, grade in test.predictions:
        yield {
            "output": usual.outputs[i],
            "input": usual.inputs[j],
            "grade": usual.grades[i][j],
            "gain": usual.gain.value[i, j],
            "gain_unit": effects.gain_unit(i, j),
            "predicted_band": band,
            "predicted_grade": grade,
        }
