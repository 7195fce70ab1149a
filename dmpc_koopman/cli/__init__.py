"""The ``dmpc-koopman`` command. Each command imports what it needs, so that ``--help`` is quick."""

import io
import signal
import sys
import warnings

import typer

from dmpc_koopman.cli import design, live, logs, models, studies

app = typer.Typer(
    help="From plant logs to economic model predictive control.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    studies.demo,
    logs.inspect,
    design.design,
    models.identify,
    models.score,
    models.export,
    studies.new,
    studies.run,
    studies.solvers,
    live.live,
    live.rehearse,
    live.history,
    live.replay,
    live.refit,
    live.switch,
):
    app.command()(command)


def main() -> None:
    """Bad input ends in one line and exit code 1. Anything else is a bug, and shows its trace."""
    warnings.formatwarning = lambda message, *_, **__: f"warning: {message}\n"
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # tidy up, as after Ctrl-C
    if isinstance(sys.stdout, io.TextIOWrapper):  # a code page may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="dmpc-koopman")
    except (ValueError, OSError) as error:
        named = isinstance(error, OSError) and error.filename
        cause = f"{error.filename}: {error.strerror}" if named else error  # type: ignore[union-attr]
        print("error:", *str(cause).split(), file=sys.stderr)
        sys.exit(1)
