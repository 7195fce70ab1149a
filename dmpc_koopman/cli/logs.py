"""The command that looks at a log."""

from datetime import datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from dmpc_koopman.cli import shared

_MOST_GAPS = 5


def inspect(
    log: Annotated[Path, typer.Argument(help="A log in any supported format.")],
    inputs: shared.Inputs = None,
    outputs: shared.Outputs = None,
    disturbances: shared.Disturbances = None,
    plot: Annotated[
        Path | None, typer.Option(help="The picture to write. Default: <log>-inspect.png, here.")
    ] = None,
    read: shared.Read = None,
    json: shared.Json = False,
) -> None:
    """Show a log's columns, units, step and gaps, plot it, and say if it can train a model."""
    from dmpc_koopman.data.inspection import inspect_log
    from dmpc_koopman.report.figures.log import save_log_figure

    with shared.reading():
        found = inspect_log(
            log,
            shared.names(inputs),
            shared.names(outputs),
            disturbances=shared.names(disturbances),
            **shared.pairs(read),
        )
    plot = plot or Path(f"{log.stem}-inspect.png")
    shared.refuse_to_overwrite(plot, [log])
    save_log_figure(found, plot)
    if json:
        columns = [{k: v for k, v in vars(c).items() if k != "values"} for c in found.columns]
        dates = {k: v.isoformat() for k, v in vars(found).items() if isinstance(v, datetime)}
        shared.print_json({**vars(found), **dates, "columns": columns, "plot": str(plot)})
    else:
        _describe(found)
        print(f"The plot is {plot}")


def _describe(found: Any) -> None:
    from dmpc_koopman.data.time.durations import readable

    if found.step:
        step, duration = readable(found.step), readable(found.duration)
        print(f"{found.name}: {found.rows:,} samples {step} apart, {duration}")
    else:
        print(
            f"{found.name}: {found.rows:,} samples with no times; give --read sample_time=SECONDS"
        )
    if found.start:
        zone = f" ({found.start.tzinfo})" if found.start.tzinfo else ""
        print(f"From {_when(found, 0)} to {_when(found, found.duration)}{zone}")
    shared.print_table(
        ["Column", "Role", "Unit", "Lowest", "Highest", "Missing"],
        ([c.name, found.role(c.name), c.unit, c.min, c.max, c.missing] for c in found.columns),
    )
    if found.guessed:
        print("The roles are a guess; --inputs, --outputs and --disturbances set them.")
    if found.ignored:
        print(f"Columns without numbers: {', '.join(found.ignored)}")
    print(f"Gaps: {len(found.gaps) or 'none'}")
    for start, end in found.gaps[:_MOST_GAPS]:
        print(f"  {readable(end - start)}, from {_when(found, start)} to {_when(found, end)}")
    if len(found.gaps) > _MOST_GAPS:
        print(f"  and {len(found.gaps) - _MOST_GAPS} more, which --json lists")
    for line in [
        *(f"Note: {note}" for note in found.notes),
        *(f"Warning: {w}" for w in found.warnings),
    ]:
        print(line)
    seconds = found.suggested_sample_time
    suggested = readable(seconds) if seconds else f"{found.suggested_multiple} rows"
    if seconds and seconds >= 60:
        suggested += f" ({seconds:.10g} s)"
    print(f"Suggested sample time: {suggested}")


def _when(found: Any, seconds: float) -> str:
    """The date at this time into the log, or the time itself if the log has no dates."""
    from dmpc_koopman.data.log import later
    from dmpc_koopman.data.time.durations import readable

    date = later(found.start, seconds, found.put_back)
    return readable(seconds) if date is None else f"{date:%Y-%m-%d %H:%M:%S}".removesuffix(":00")
