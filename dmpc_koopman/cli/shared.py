"""Options and output that several commands have in common."""

import json
import re
import tomllib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer

from dmpc_koopman._common import plain

_NAMES = "column names; separate them with commas, or repeat the option."

Inputs = Annotated[
    list[str] | None, typer.Option("--inputs", "-i", help=f"Manipulated inputs' {_NAMES}")
]
Outputs = Annotated[list[str] | None, typer.Option("--outputs", "-y", help=f"Outputs' {_NAMES}")]
Disturbances = Annotated[list[str] | None, typer.Option(help=f"Measured disturbances' {_NAMES}")]
Read = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="A reading option, such as sample_time=1 for a log without times, "
        "or missing=[-9999]. May be repeated.",
    ),
]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Workers = Annotated[
    str | None,
    typer.Option(help="A number of processes, or a Dask scheduler's address. Default: every core."),
]


def names(values: list[str] | None) -> list[str]:
    """A single value is split at commas. Repeated ones may hold commas of their own."""
    listed = values[0].split(",") if values and len(values) == 1 else values or []
    return [name.strip() for name in listed if name.strip()]


def pairs(values: list[str] | None) -> dict[str, Any]:
    """KEY=VALUE options. A value is read as TOML if it can be, and as text otherwise."""
    options = {}
    for pair in values or []:
        key, equals, text = pair.partition("=")
        if not equals:
            raise ValueError(f"{pair!r} should have the form KEY=VALUE")
        options[key.strip()] = toml_value(text)
    return options


def toml_value(text: str) -> Any:
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def worker_choice(workers: str | None) -> int | str | None:
    return int(workers) if workers and workers.lstrip("-").isdigit() else workers


@contextmanager
def reading() -> Iterator[None]:
    """Where the reader's message names an option, add how to give it here."""
    from dmpc_koopman.data.options import ReadOptions

    try:
        yield
    except ValueError as error:
        remedy, options = str(error).rpartition(";")[2], "|".join(ReadOptions.model_fields)
        # Most options are also plain words or column names, so the remedy has to ask for one.
        if key := re.search(rf"\b(?:set|check|option|longer|with|as|in) ({options})\b", remedy):
            raise ValueError(f"{error} (on the command line: --read {key[1]}=...)") from error
        raise


def print_json(content: Any) -> None:
    print(json.dumps(plain(content), indent=2))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich.box import SIMPLE_HEAD
    from rich.console import Console
    from rich.table import Column, Table

    columns = (Column(title, justify="right" if i else "left") for i, title in enumerate(header))
    table = Table(*columns, box=SIMPLE_HEAD)
    for row in rows:
        table.add_row(*(f"{cell:.4g}" if isinstance(cell, float) else str(cell) for cell in row))
    console = Console(markup=False, emoji=False, highlight=False)
    console.width = console.width if console.is_terminal else 200
    console.print(table)


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of a table that is never cut to fit the terminal, between two blank lines."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows), ""]


def refuse_to_overwrite(out: Path, sources: Iterable[Path]) -> None:
    if out.resolve() in {source.resolve() for source in sources}:
        raise ValueError(f"{out} is also being read; choose another file to write")
