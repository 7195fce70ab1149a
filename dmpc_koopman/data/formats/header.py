"""Finding the header, the units row and the data among the rows of a text file or a sheet."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import (
    CORRUPT,
    Cells,
    Table,
    check_size,
    counted,
    is_text,
    named,
    some,
)
from dmpc_koopman.data.table.names import split_unit, tidy
from dmpc_koopman.data.table.numbers import evident_mark
from dmpc_koopman.data.time.column import is_time_name

Row = tuple[int, str]  # a line number, and the cells joined by JOINT

JOINT = "\x1f"
HEAD = 400  # rows in which the header is sought
_CHUNK = 200_000  # cells split at a time
_DATUM = re.compile(
    r"[-+−(]?[$€£]?[.,]?\d+(['’ \xa0\u202f]\d{3}|[.,]\d+)*\.?([eEdD][-+]?\d+)?\)?"  # a number
    r"( ?(%|€|°[CF]))?"
    r"|\d{1,4}([-./]\d\d?[-./]\d{1,4}|:\d\d?)"  # a date or a time
    r"([T :.,+-][\d T:.,+\u202f-]*)?([AP]M|Z|[A-Z]{1,3}T|UTC)?"
    r"|(\w{3,9},? )?(\d\d?[- ][a-z]{3,9}[- ]|[a-z]{3,9} \d\d?,? )\d{2,4}([ ,][\d :.]*([AP]M)?)?"
    r"|\d\d/\d\d +\d\d:\d\d:\d\d"  # without a year
    r"|\d[\d./-]+[ T][\d:]+( \(\w+\))? - \d[\d./: T-]+( \(\w+\))?"  # a period
    r"|nan|bad|true|false",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"\d:\d\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/³²].*|-+|deg ?[CF]?|[kmMµc]?([smgVAWJKNlL]|Wh|Pa|Hz|bar[ag]?)|[CFh]"
    r"|sec|seconds|min|minutes|hours|rpm|ppm|psi[ag]?|gpm|cfm|pct|percent|units?|hh:mm.*|TS"
)


@dataclass(frozen=True)
class _Layout:
    labels: list[str]
    units: list[str]
    header: str | None  # as it stands in the file, to know it when it repeats
    start: int  # the first row of data
    shortest: int  # a line with fewer cells is corrupt


def is_datum(cell: str) -> bool:
    """Whether a cell looks like a number, a date or a time."""
    return len(cell) < 60 and _DATUM.fullmatch(cell.strip()) is not None


def tabulate(
    rows: Iterator[Row], table: Table, options: ReadOptions, wanted: Sequence[str]
) -> Table:
    """Fill ``table`` from rows. The ``wanted`` names help to tell the header from a title."""
    head = list(islice(rows, HEAD))
    layout = _layout([text for _, text in head], wanted)
    if layout.header is None and len(options.columns or ()) == head[-1][1].count(JOINT) + 1:
        layout = replace(layout, labels=list(options.columns or ()))  # the last may start empty
    above = [text for _, text in head[: layout.start] if text.replace(JOINT, "").strip()]
    if titles := len(above) - (layout.header is not None) - bool(layout.units):
        table.notes.append(f"skipped {counted(titles, 'line')} of text above the data")

    return _filled(chain(head[layout.start :], rows), layout, table, options)


def tabulate_below(
    labels: list[str], rows: Iterable[Row], shortest: int, table: Table, options: ReadOptions
) -> Table:
    """Fill ``table`` from the rows below a known header. Under ``shortest`` cells is corrupt."""
    return _filled(rows, _Layout(labels, [], JOINT.join(labels), 0, shortest), table, options)


def _filled(rows: Iterable[Row], layout: _Layout, table: Table, options: ReadOptions) -> Table:
    body = _even(rows, layout, table)
    labels = named(layout.labels, options.columns)
    table.fill(labels, _columns(body, len(labels), table, options.decimal))
    for name, unit in zip(table.columns, layout.units, strict=False):
        if unit := re.sub(r"^[\[(](.*)[\])]$", r"\1", unit).strip("- "):
            table.units.setdefault(name, unit)
    return table


def _columns(rows: Iterator[Row], width: int, table: Table, decimal: str | None) -> list[Cells]:
    """Columns as text, but in a long file as doubles where possible, to spare memory."""
    columns: list[list[pa.Array]] = [[] for _ in range(width)]
    marks: list[str | None] = []
    lines = []
    while chunk := list(islice(rows, max(1, _CHUNK // width))):
        numbers, texts = zip(*chunk, strict=True)
        lines.append(np.array(numbers))
        check_size(sum(map(len, lines)), width)
        cells = pc.split_pattern(pa.array(texts, pa.string()), JOINT).flatten()
        cells = pc.utf8_trim(cells, " \t\xa0\u200b\ufeff\x1a\x00")
        cells = pc.if_else(pc.equal(cells, ""), None, cells)
        for i, column in enumerate(columns):
            part = cells.take(np.arange(i, len(cells), width))
            if not column:
                marks.append(evident_mark(some(part, 50)))
            column.append(_doubles(part, marks[i], decimal) if column else part)
    if not lines:
        raise ValueError("there are no rows of data")
    table.lines, table.marks = np.concatenate(lines), {mark for mark in marks if mark}
    return [_joined(parts, mark, decimal) for parts, mark in zip(columns, marks, strict=True)]


def _doubles(cells: pa.Array, mark: str | None, decimal: str | None) -> pa.Array:
    """The cells as doubles if all are plain numbers with this mark, or else as they are."""
    if mark is None or decimal not in (None, mark) or not is_text(cells):
        return cells
    if mark == "," and pc.any(pc.match_substring(cells, ".")).as_py():
        return cells
    try:
        return (cells if mark == "." else pc.replace_substring(cells, ",", ".")).cast(pa.float64())
    except pa.ArrowInvalid:
        return cells


def _joined(parts: list[pa.Array], mark: str | None, decimal: str | None) -> Cells:
    """One column of one type. A double survives the way back to text exactly."""
    if len(parts) > 1 and not any(map(is_text, parts[1:])):
        parts[0] = _doubles(parts[0], mark, decimal)
    if any(map(is_text, parts)):
        parts[:] = [
            part if is_text(part) else pc.replace_substring(part.cast(pa.string()), ".", mark)
            for part in parts
        ]
    return pa.chunked_array(parts)


def _layout(head: list[str], wanted: Sequence[str]) -> _Layout:
    rows = [[cell.strip() for cell in text.split(JOINT)] for text in head]
    with_data = [row for row in rows if any(map(is_datum, row))]
    if not with_data:
        raise ValueError("there are no rows of numbers; check separator, encoding and skip_rows")
    body = with_data[len(with_data) // 2 :]
    usual = Counter(map(len, body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == usual]
    numeric = [i for i in range(usual) if any(is_datum(row[i]) for row in body)]
    used = max(i for row in body for i, cell in enumerate(row) if cell) + 1

    def counts(row: list[str]) -> tuple[int, int]:
        """How many data and how many words stand where the data belong."""
        cells = [row[i] for i in numeric if i < len(row) and row[i]]
        data = sum(map(is_datum, cells))
        return data, len(cells) - data

    def is_data(row: list[str]) -> bool:
        return numeric[0] < len(row) and is_datum(row[numeric[0]])

    stamped = [i for i in numeric if all(_CLOCK.search(row[i]) for row in body)]

    def is_stamped(row: list[str]) -> bool:
        """Such a row is no header, even if its value is a word such as "on"."""
        return any(i < len(row) and is_datum(row[i]) and _CLOCK.search(row[i]) for i in stamped)

    most = max(counts(row)[0] for row in body)
    solid = next(
        i for i, row in enumerate(rows) if is_data(row) * counts(row)[0] >= most or row in body
    )
    candidates = [
        i
        for i, row in enumerate(rows[:solid])
        if not (is_data(row) or is_stamped(row))
        and counts(row)[1]
        and sum(counts(row)) > (len(numeric) - 1) / 2
    ]
    header = max(candidates, key=lambda i: (*_merit(rows[i], wanted, used), i), default=None)
    below = 0 if header is None else header + 1
    start = next(i for i in range(below, solid + 1) if counts(rows[i])[0])
    if header is None:
        return _Layout([""] * used, [], None, start, used)

    labels = [rows[header][0].lstrip("#% "), *rows[header][1:]]
    while len(labels) > used and not labels[-1]:
        labels.pop()
    if len(labels) < used:
        if (
            sum(map(bool, labels)) == 1
            and not is_time_name(labels[0])
            and not _names(labels, wanted)
        ):
            return _Layout([""] * used, [], None, start, used)  # only a title
        raise ValueError(
            f"the header has {counted(len(labels), 'name')}, but the rows have {used} cells; "
            "set separator, or pass over the header with skip_rows and set columns"
        )
    between = [row for row in rows[below:start] if len(row) >= used and any(row)]
    units = next((row for row in between if _is_units(row) or max(map(len, row)) <= 8), [])
    return _Layout(labels, units, head[header], start, min(usual, len(labels)))


def _names(row: list[str], wanted: Sequence[str]) -> int:
    return len({split_unit(tidy(cell))[0] for cell in row} & set(wanted))


def _merit(row: list[str], wanted: Sequence[str], width: int) -> tuple[int, ...]:
    """What speaks for a row as the header, weightiest first."""
    words = {cell for cell in row if cell and not is_datum(cell)}
    timed = any(is_time_name(split_unit(cell)[0]) for cell in row)
    return _names(row, wanted), len(row) >= width, not _is_units(row), min(len(words), width), timed


def _is_units(row: list[str]) -> bool:
    cells = [cell for cell in row if cell]
    return 2 * sum(_UNIT.fullmatch(cell) is not None for cell in cells) >= max(len(cells), 1)


def _even(rows: Iterable[Row], layout: _Layout, table: Table) -> Iterator[Row]:
    """Rows of the header's width. One that has too few or too many cells is marked corrupt."""
    width, skipped = len(layout.labels), []
    for number, text in rows:
        count = text.count(JOINT) + 1
        if text == layout.header or (count != width and text.startswith("#")):
            skipped.append(number)
        elif count == width:
            yield number, text
        elif text.replace(JOINT, "").strip(" \t\x1a"):
            cells = text.split(JOINT)
            if count < layout.shortest or "".join(cells[width:]).strip():
                cells = [CORRUPT] * width
            yield number, JOINT.join((cells + [""] * width)[:width])
    if skipped:
        what = counted(len(skipped), "line")
        table.notes.append(f"skipped {what} of comment or repeated header (first: {skipped[0]})")
