"""The ``dmpc-koopman`` command. Each command imports what it needs, so that ``--help`` is quick."""

import sys
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(
    help="From plant logs to economic model predictive control.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)


@app.command()
def run(study: Path, out: Annotated[Path | None, typer.Option()] = None) -> None:
    """Identify, score and control as a study file says, and write a report."""
    from dmpc_koopman.identify.progress import reporting
    from dmpc_koopman.report.page import write_report
    from dmpc_koopman.study.file import load_study
    from dmpc_koopman.study.pipeline import run_study
    from dmpc_koopman.study.results import write_results

    out = out or Path("results", study.stem)
    with reporting(True) as report:
        results = run_study(load_study(study), report)
    write_results(results, out)
    write_report(results, out)
    print(out / "report.html")


@app.command()
def demo(out: Path = Path("results/demo")) -> None:
    """Run the paper's study on the built-in pasteuriser. All its data is simulated."""
    run(Path(__file__).parent / "studies" / "pasteuriser.toml", out)


@app.command()
def solvers() -> None:
    """Try each solver on a small problem, and say which ones work on this machine."""
    from dmpc_koopman.qp.availability import try_solver
    from dmpc_koopman.qp.solvers import SOLVERS

    for name in SOLVERS:
        print(f"{name:9} {try_solver(name) or 'works'}")


def main() -> None:
    try:
        app()
    except (ValueError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
