"""Commands that make, judge and export models."""

import math
import re
import sys
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import dmpc_koopman as dk
from dmpc_koopman.cli import shared
from dmpc_koopman.cli.known import known_tables
from dmpc_koopman.identify.options import check_options

_HORIZON = 60
_MODES = 4  # to print
_FAINT = 0.1  # of the largest mode's amplitude

_Logs = Annotated[list[Path], typer.Argument(help="One or more logs of the same signals.")]
ModelFile = Annotated[Path, typer.Argument(help="A model file (.npz).")]


def identify(
    logs: _Logs,
    outputs: shared.Outputs,
    inputs: shared.Inputs = None,
    disturbances: shared.Disturbances = None,
    kind: Annotated[
        str,
        typer.Option(
            help="auto, pem, n4sid, edmd, koopman-linear, koopman-nonlinear or koopman-bilinear."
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
    known: Annotated[
        list[str] | None,
        typer.Option(
            metavar="OUTPUT.FACT=VALUE",
            help="What is known, such as level.integrating=true, C.nonnegative=true, "
            "T.no_effect=pump, T.gain.heater=positive or T.dead_time.heater=[20,40]. "
            "May be repeated.",
        ),
    ] = None,
    out: Annotated[Path, typer.Option("--out", "-o", help="The model file.")] = Path("model.npz"),
    plot: Annotated[
        Path | None, typer.Option(help="Draw the step responses in this .png, .svg or .pdf file.")
    ] = None,
    read: shared.Read = None,
    workers: shared.Workers = None,
    json: shared.Json = False,
) -> None:
    """Fit a model to logs, save it, and show how far each effect is known.

    Leave out --inputs for a system that has none.
    """
    from dmpc_koopman.identify.evidence.cautions import cautions
    from dmpc_koopman.report.figures.responses import check_picture_format, save_response_figures
    from dmpc_koopman.study.verdict.effects import Effects
    from dmpc_koopman.study.verdict.findings import without_model_warnings

    shared.refuse_to_overwrite(out, logs)
    driving = [*shared.names(inputs), *shared.names(disturbances)]
    if plot:
        if not driving:
            raise ValueError("--plot draws step responses, which need --inputs")
        check_picture_format(plot)
        shared.refuse_to_overwrite(plot, [*logs, out])
    with shared.reading():
        train = [
            dk.read_log(path, driving, shared.names(outputs), **shared.pairs(read)) for path in logs
        ]
    options = shared.pairs(option)
    settings = check_options(kind, options)
    with without_model_warnings():
        model = dk.identify(
            train,
            kind,
            sample_time=sample_time,
            known=known_tables(known or [], train[0].inputs, train[0].outputs),
            seed=seed,
            workers=shared.worker_choice(workers),
            **options,
        )
    model.save(out)
    for caution in cautions(model, settings):
        print(f"Warning: {caution}.", file=sys.stderr)
    effects = Effects.of(model) if model.inputs else None
    plots = list(map(str, save_response_figures(effects, plot))) if effects and plot else []
    if json:
        shared.print_json({"file": str(out), **_facts(model, effects, train), "plots": plots})
        return
    print(f"Saved {model!r} as {out}.")
    _describe(model, effects, train)
    if plots:
        print(f"The step responses are in {plots[0]}{f' to {plots[-1]}' * (len(plots) > 1)}")


def _facts(model: Any, effects: Any, train: list[Any]) -> dict[str, Any]:
    """``effects`` is None for a model without inputs."""
    from dmpc_koopman.study.verdict.accuracy import free_score

    analysis, ahead = dk.analyse(model), None
    findings = effects.usual.findings if effects else ()
    if effects and effects.runaways:
        steps, found = _ahead(model, train)
        ahead = {"steps": steps, **asdict(found)}
    return {
        "kind": model.kind,
        "latent_size": model.latent_size,
        "analysis": asdict(analysis),
        "time_constants": analysis.time_constants,
        "frequencies": analysis.frequencies,
        "training_score": asdict(free_score(model, train)),
        "training_score_ahead": ahead,
        "info": model.info,
        **(effects.summary() if effects else {"pairs": [], "operating_points": {}}),
        "findings": [finding._asdict() for finding in findings],
    }


def _describe(model: Any, effects: Any, train: list[Any]) -> None:
    from dmpc_koopman.report.tables.responses import pair_notes, pair_rows
    from dmpc_koopman.study.verdict.accuracy import free_score

    analysis = dk.analyse(model)
    facts = {name: getattr(analysis, name) for name in ("stable", "controllable", "observable")}
    print("It is", ", ".join(name if fact else f"not {name}" for name, fact in facts.items()) + ".")
    print(f"Main time constants: {_main_modes(analysis)}.")
    if effects and effects.runaways:
        steps, fit = _ahead(model, train)
        print("A free run of an integrating or unstable model drifts off, however good it is.")
        print(f"Predicting its own training data {steps} steps ahead of a Kalman filter:")
    else:
        fit = free_score(model, train)
        print("Running freely through its own training data:")
    shared.print_table(["Output", "MAE", "RMSE", "Fit, %"], _rows(fit))
    if effects is None:
        return
    print("Step responses:", *shared.aligned(pair_rows(effects)), *pair_notes(effects), sep="\n")
    for finding in effects.usual.findings:
        print(f"Warning: {finding.text}.")


def _main_modes(analysis: Any) -> str:
    """The largest, and any that never decay. A conjugate pair is named once, with its period."""
    poles, sizes = analysis.eigenvalues, np.nan_to_num(analysis.amplitudes, nan=np.inf)
    sizes = np.where(np.abs(poles) >= 1, np.inf, sizes)
    least = _FAINT * sizes.max(initial=0, where=np.isfinite(sizes))
    named = [i for i in np.argsort(-sizes) if poles[i].imag >= 0 and sizes[i] >= least]
    named = sorted(named[:_MODES])
    texts = []
    for seconds, hertz in zip(
        analysis.time_constants[named], analysis.frequencies[named], strict=True
    ):
        notes = ["growing"] * bool(seconds < 0) + ([f"period {1 / hertz:.4g} s"] if hertz else [])
        text = "infinite" if math.isinf(seconds) else f"{abs(seconds):.4g} s"
        texts.append(f"{text} ({', '.join(notes)})" if notes else text)
    return ", ".join(texts)


def _ahead(model: Any, logs: list[Any]) -> tuple[int, Any]:
    from dmpc_koopman.study.verdict.accuracy import fair_horizon, score_ahead

    steps = fair_horizon(model, _HORIZON)
    return score_ahead(dk.score_horizon(model, logs, steps), steps)


def score(
    model: ModelFile,
    logs: _Logs,
    horizon: Annotated[
        int, typer.Option(min=1, max=2000, help="Steps to predict ahead.")
    ] = _HORIZON,
    read: shared.Read = None,
    json: shared.Json = False,
) -> None:
    """Judge a model on logs: running freely, and ahead of a Kalman filter."""
    from dmpc_koopman.study.verdict.accuracy import free_score

    loaded = dk.load_model(model)
    with shared.reading():
        test = [
            dk.read_log(path, loaded.inputs, loaded.outputs, **shared.pairs(read)) for path in logs
        ]
    free = free_score(loaded, test)
    ahead = dk.score_horizon(loaded, test, horizon) if loaded.inputs else None
    if json:
        shared.print_json({"free_run": asdict(free), "horizon": asdict(ahead) if ahead else None})
        return
    if ahead is None:
        shared.print_table(["Output", "MAE", "RMSE", "Fit, %"], _rows(free))
        return
    header = ["Output", "MAE", "RMSE", "Fit, %", "RMSE 1 step ahead", f"RMSE {horizon} steps ahead"]
    rows = zip(_rows(free), ahead.rmse[0], ahead.rmse[-1], strict=True)
    shared.print_table(header, ([*row, first, last] for row, first, last in rows))
    if not all(dk.step_responses(loaded).settles):
        print("The model integrates or is unstable, so judge it by the steps ahead alone.")


def export(
    model: ModelFile,
    to: Annotated[
        str,
        typer.Option(help="casadi or c; for a linear model also mat or control (python-control)."),
    ],
    out: Annotated[Path, typer.Option("--out", "-o", help="The folder to write to.")] = Path(),
    name: Annotated[
        str | None,
        typer.Option(help="The prefix of files and C functions. Default: the model's, or mpc."),
    ] = None,
    study: Annotated[
        Path | None, typer.Option(help="With --to c: write this study's whole controller.")
    ] = None,
    daqp: Annotated[
        Path | None,
        typer.Option(help="The solver's sources, for --study. Default: pip fetches them once."),
    ] = None,
    json: shared.Json = False,
) -> None:
    """Write a model, or a whole controller, as files that work without this package."""
    if (study and to != "c") or (daqp and not study):
        raise ValueError("--study needs --to c" if study else "--daqp needs --study")
    loaded = dk.load_model(model)
    if study:
        paths = dk.export_controller(
            loaded, dk.load_study(study), out, name=name or "mpc", daqp=daqp
        )
    else:
        own = "_".join(re.findall(r"[A-Za-z0-9]+", model.stem)).lstrip("0123456789_")
        paths = dk.export_model(loaded, to, out, name=name or own or "model")
    files = list(map(str, paths))
    if json:
        shared.print_json({"files": files})
    else:
        print(*files, sep="\n")


def _rows(score: Any) -> list[tuple[object, ...]]:
    return list(zip(score.outputs, score.mae, score.rmse, score.fit, strict=True))
