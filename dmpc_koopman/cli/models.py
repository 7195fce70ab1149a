"""Commands that make, judge and export models."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import dmpc_koopman as dk
from dmpc_koopman.cli import shared
from dmpc_koopman.identify.options import check_options

_Logs = Annotated[list[Path], typer.Argument(help="One or more logs of the same signals.")]
ModelFile = Annotated[Path, typer.Argument(help="A model file (.npz).")]


def identify(
    logs: _Logs,
    inputs: shared.Inputs,
    outputs: shared.Outputs,
    disturbances: shared.Disturbances = None,
    kind: Annotated[
        str,
        typer.Option(
            help="auto, n4sid, edmd, koopman-linear, koopman-nonlinear or koopman-bilinear."
        ),
    ] = "auto",
    sample_time: Annotated[
        float | None, typer.Option(help="The model's step in seconds. Default: the log's.")
    ] = None,
    seed: Annotated[int, typer.Option(help="The same seed gives the same model.")] = 0,
    option: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=VALUE", help="An option of the kind, such as order=4."),
    ] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The model file.")] = Path("model.npz"),
    read: shared.Read = None,
    workers: shared.Workers = None,
    json: shared.Json = False,
) -> None:
    """Fit a model to logs, and save it."""
    shared.refuse_to_overwrite(out, logs)
    driving = [*shared.names(inputs), *shared.names(disturbances)]
    with shared.reading():
        train = [
            dk.read_log(path, driving, shared.names(outputs), **shared.pairs(read)) for path in logs
        ]
    options = shared.pairs(option)
    check_options(kind, options)
    model = dk.identify(
        train,
        kind,
        sample_time=sample_time,
        seed=seed,
        workers=shared.worker_choice(workers),
        **options,
    )
    model.save(out)
    analysis, fit = dk.analyse(model), dk.score(model, train)
    if json:
        facts = {"file": str(out), "kind": model.kind, "latent_size": model.latent_size}
        shared.print_json(
            facts
            | {"analysis": asdict(analysis), "training_score": asdict(fit), "info": model.info}
        )
        return
    facts = {name: getattr(analysis, name) for name in ("stable", "controllable", "observable")}
    print(f"Saved {model!r} as {out}.")
    print("It is", ", ".join(name if fact else f"not {name}" for name, fact in facts.items()) + ".")
    print("Running freely through its own training data:")
    shared.print_table(["Output", "MAE", "RMSE", "Fit, %"], _rows(fit))


def score(
    model: ModelFile,
    logs: _Logs,
    horizon: Annotated[int, typer.Option(min=1, max=2000, help="Steps to predict ahead.")] = 60,
    read: shared.Read = None,
    json: shared.Json = False,
) -> None:
    """Judge a model on logs: running freely, and ahead of a Kalman filter."""
    loaded = dk.load_model(model)
    with shared.reading():
        test = [
            dk.read_log(path, loaded.inputs, loaded.outputs, **shared.pairs(read)) for path in logs
        ]
    free, ahead = dk.score(loaded, test), dk.score_horizon(loaded, test, horizon)
    if json:
        shared.print_json({"free_run": asdict(free), "horizon": asdict(ahead)})
        return
    header = ["Output", "MAE", "RMSE", "Fit, %", "RMSE 1 step ahead", f"RMSE {horizon} steps ahead"]
    rows = zip(_rows(free), ahead.rmse[0], ahead.rmse[-1], strict=True)
    shared.print_table(header, ([*row, first, last] for row, first, last in rows))


def export(
    model: ModelFile,
    to: Annotated[
        str,
        typer.Option(help="casadi or c; for a linear model also mat or control (python-control)."),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder to write to.")] = Path(),
    name: Annotated[
        str | None, typer.Option(help="The prefix of files and C functions. Default: the model's.")
    ] = None,
    json: shared.Json = False,
) -> None:
    """Write a model as files that work without this package."""
    name = (
        name or "_".join(re.findall(r"[A-Za-z0-9]+", model.stem)).lstrip("0123456789_") or "model"
    )
    files = [str(path) for path in dk.export_model(dk.load_model(model), to, out, name=name)]
    if json:
        shared.print_json({"files": files})
    else:
        print(*files, sep="\n")


def _rows(score: Any) -> list[tuple[object, ...]]:
    return list(zip(score.outputs, score.mae, score.rmse, score.fit, strict=True))
