"""Commands that set up and run studies."""

from pathlib import Path
from typing import Annotated, Any

import typer

import dmpc_koopman as dk
from dmpc_koopman.cli import shared

Out = Annotated[
    Path | None, typer.Option("--out", "-o", help="The results' folder. Default: results/<study>.")
]
Solver = Annotated[str | None, typer.Option(help="Replaces the study's; see the solvers command.")]
Estimator = Annotated[str | None, typer.Option(help="Replaces the study's: kalman, ekf or mhe.")]


def run(
    study: Annotated[Path, typer.Argument(help="A study file (.toml).")],
    out: Out = None,
    solver: Solver = None,
    estimator: Estimator = None,
    workers: shared.Workers = None,
    json: shared.Json = False,
) -> None:
    """Identify, score and control as a study file says, and write a report.

    Models whose data and settings have not changed are reused.
    """
    from dmpc_koopman.identify.progress import reporting
    from dmpc_koopman.study.verdict.findings import without_model_warnings

    loaded = _with_choices(dk.load_study(study), solver, estimator)
    out = out or Path("results", study.stem)
    with without_model_warnings(), reporting(True, piped=True) as report:  # the answer has findings
        results = dk.run_study(loaded, out, workers=shared.worker_choice(workers), progress=report)
    if json:
        shared.print_json(results)
    else:
        print(*results["answer"], f"The report is {out / 'report.html'}", sep="\n\n")


def demo(
    plant: Annotated[str, typer.Argument(help="pasteuriser or quadruple_tank.")] = "pasteuriser",
    out: Out = None,
    solver: Solver = None,
    estimator: Estimator = None,
    workers: shared.Workers = None,
    json: shared.Json = False,
) -> None:
    """Run a bundled study on a built-in plant. All its data is simulated."""
    studies = {path.stem: path for path in (Path(dk.__file__).parent / "studies").glob("*.toml")}
    if plant not in studies:
        raise ValueError(f"there is no demo {plant!r}; choose from {', '.join(sorted(studies))}")
    if not json:
        print("All data in this demo is simulated.\n", flush=True)
    run(studies[plant], out, solver, estimator, workers, json)


def new(
    folder: Annotated[Path, typer.Argument(help="The project's folder.")],
    source: Annotated[
        Path | None,
        typer.Option("--from", help="A log to fill the study in from. Default: an example."),
    ] = None,
    test: Annotated[
        Path | None,
        typer.Option(help="A second log to test on. Default: the first one's last fifth."),
    ] = None,
    inputs: shared.Inputs = None,
    outputs: shared.Outputs = None,
    disturbances: shared.Disturbances = None,
    read: shared.Read = None,
) -> None:
    """Start a project: a commented study file and the do-mpc templates, ready to run."""
    from dmpc_koopman.study.file.scaffold import draft_study, write_project

    if not source and any([test, inputs, outputs, disturbances, read]):
        raise ValueError("these options describe a log; name it with --from")
    text = None
    if source:
        u, y, w = map(shared.names, (inputs, outputs, disturbances))
        with shared.reading():
            text = draft_study(folder, source, test, u, y, w, shared.pairs(read))
    write_project(folder, text)
    study = dk.load_study(folder / "study.toml")
    print(f"Inputs: {', '.join(study.model_inputs)}. Outputs: {', '.join(study.outputs)}.")
    print(f"Put your own prices and limits into {folder / 'study.toml'}, then:")
    print(f"  dmpc-koopman run {folder / 'study.toml'}\n  python {folder / 'main.py'}")


def solvers(json: shared.Json = False) -> None:
    """Try each solver on a small problem, and say which ones work on this machine."""
    from dmpc_koopman.qp.availability import try_solver
    from dmpc_koopman.qp.solvers import SOLVERS

    faults = {name: try_solver(name) for name in SOLVERS}
    if json:
        shared.print_json(
            {name: {"works": not fault, "reason": fault} for name, fault in faults.items()}
        )
    else:
        print(*(f"{name:9} {fault or 'works'}" for name, fault in faults.items()), sep="\n")


def _with_choices(study: Any, solver: str | None, estimator: str | None) -> Any:
    from pydantic import ValidationError

    from dmpc_koopman._common import first_fault

    tables = dict(study)
    if solver and solver != study.control.solver:  # the options were meant for the other one
        tables["control"] = {**dict(study.control), "solver": solver, "solver_options": {}}
    if estimator:
        tables["estimator"] = {**dict(study.estimator), "kind": estimator}
    try:
        return dk.Study(**tables)
    except ValidationError as error:
        raise ValueError(first_fault(error)) from None
