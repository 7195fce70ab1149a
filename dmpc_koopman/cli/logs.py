"""The command that looks at a log."""

from pathlib import Path
from typing import Annotated, Any

import typer

from dmpc_koopman.cli import shared


def inspect(
    log: Annotated[Path, typer.Argument(help="A log in any supported format.")],
    inputs: shared.Inputs = None,
    outputs: shared.Outputs = None,
    plot: Annotated[
        Path | None, typer.Option(help="The picture to write. Default: <log>-inspect.png, here.")
    ] = None,
    read: shared.Read = None,
    json: shared.Json = False,
) -> None:
    """Show a log's columns, units, step and gaps, plot it, and say if it can train a model."""
    from dmpc_koopman.data.inspection import inspect_log
    from dmpc_koopman.report.log_figure import save_log_figure

    with shared.reading():
        found = inspect_log(log, shared.names(inputs), shared.names(outputs), **shared.pairs(read))
    plot = plot or Path(f"{log.stem}-inspect.png")
    shared.refuse_to_overwrite(plot, [log])
    save_log_figure(found, plot)
    if json:
        columns = [{k: v for k, v in vars(c).items() if k != "values"} for c in found.columns]
        shared.print_json({**vars(found), "columns": columns, "plot": str(plot)})
    else:
        _describe(found)
        print(f"The plot is {plot}")


def _describe(found: Any) -> None:
    if found.step:
        print(
            f"{found.name}: {found.rows:,} samples {found.step:g} s apart, {found.duration:,.10g} s"
        )
    else:
        print(
            f"{found.name}: {found.rows:,} samples with no times; give --read sample_time=SECONDS"
        )
    mark = "?" if found.guessed else ""
    roles = dict.fromkeys(found.inputs, f"input{mark}") | dict.fromkeys(
        found.outputs, f"output{mark}"
    )
    shared.print_table(
        ["Column", "Role", "Unit", "Lowest", "Highest", "Missing"],
        ([c.name, roles.get(c.name, ""), c.unit, c.min, c.max, c.missing] for c in found.columns),
    )
    if found.guessed:
        print("The roles are a guess; --inputs and --outputs set them.")
    if found.ignored:
        print(f"Columns without numbers: {', '.join(found.ignored)}")
    gaps = [f"{start:.10g} to {end:.10g} s" for start, end in found.gaps[:5]] + ["…"] * (
        len(found.gaps) > 5
    )
    print(f"Gaps: {len(found.gaps)} ({', '.join(gaps)})" if gaps else "Gaps: none")
    for line in [
        *(f"Note: {note}" for note in found.notes),
        *(f"Warning: {w}" for w in found.warnings),
    ]:
        print(line)
    seconds = found.suggested_sample_time
    print(
        "Suggested sample time:",
        f"{seconds:g} s" if seconds else f"{found.suggested_multiple} rows",
    )
