"""The cells of a log by column, whatever the file format was."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dmpc_koopman._common import suggestion
from dmpc_koopman.data.options import MAX_VALUES

Cells: TypeAlias = pa.ChunkedArray  # of text or of doubles; an empty cell is null
Mask = NDArray[np.bool_]

CORRUPT = "\ufffd"  # stands in every cell of a line that cannot be split
_UNIT = re.compile(r"(.+?)\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))")


@dataclass
class Table:
    """Named columns of equal length, and notes on all that was dropped or guessed so far."""

    columns: dict[str, Cells] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    lines: NDArray[np.int64] | None = None  # where each row stands in a text file or sheet
    sample_time: float | None = None  # if the file states it
    origin: datetime | None = None  # the date at zero seconds, once the times have been read
    separator: str = ""
    marks: set[str] = field(default_factory=set)  # the decimal marks that its columns show
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def fill(self, labels: Sequence[str], columns: Sequence[Cells]) -> None:
        """Take these columns, named by their labels without the units."""
        labels = [tidy(label) or f"column{i + 1}" for i, label in enumerate(labels)]
        for name, label, cells in zip(short_names(labels), labels, columns, strict=True):
            self.columns[name] = cells
            if unit := split_unit(label)[1]:
                self.units[name] = unit

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def note_rows(self, rows: Mask, what: str) -> None:
        """Count these rows in the notes, if there are any."""
        if rows.any():
            first = self.place(int(rows.argmax()))
            self.notes.append(f"{counted(rows.sum(), 'row')} {what} (first: {first})")


def counted(count: Any, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def tidy(label: object) -> str:
    """A name without stray white space or invisible marks."""
    text = unicodedata.normalize("NFC", str(label))
    return " ".join(re.sub("[\ufeff\u200b\x00]", "", text).split())


def split_unit(label: str) -> tuple[str, str]:
    """The name and the unit. An index, as in ``T[1]``, is part of the name.

    >>> split_unit("Temp [ °C]")
    ('Temp', '°C')
    """
    match = _UNIT.fullmatch(label)
    if match is None or (unit := (match[2] or match[3] or "").strip()).isdigit():
        return label, ""
    return match[1], unit


def short_names(labels: Sequence[str]) -> list[str]:
    """Labels without units, where that keeps them apart. Exact repeats get #1, #2, ..."""
    short = [split_unit(label)[0] for label in labels]
    counts = Counter(short)
    names = [a if counts[a] == 1 else b for a, b in zip(short, labels, strict=True)]
    counts = Counter(names)
    return [
        name if counts[name] == 1 else f"{name}#{names[: i + 1].count(name)}"
        for i, name in enumerate(names)
    ]


def find(name: str, names: Collection[str], units: dict[str, str], kind: str = "column") -> str:
    """Which of ``names`` is meant: with or without its unit, and in any case if that is clear."""
    label = tidy(name)
    short, unit = split_unit(label)
    for same in (str, str.casefold):
        found = [n for n in names if same(n) == same(label)] or [
            n
            for n in names
            if (same(n) == same(short) and units.get(n, unit) == unit)
            or same(split_unit(n)[0]) == same(label)
        ]
        if len(found) == 1:
            return found[0]
    if twins := [n for n in names if label in (split_unit(n.split("#")[0])[0], n.split("#")[0])]:
        raise ValueError(f"several {kind}s are called {name!r}; choose from {', '.join(twins)}")
    hint = suggestion(label, list(names)[:200])
    if names and all(re.fullmatch(r"column\d+", n) for n in names):
        hint += ", or name them with the option columns (the file has no header)"
    elif not (label + "".join(names)).isascii():
        hint += " (if the letters look wrong, set encoding)"
    raise ValueError(f"there is no {kind} {name!r}; {hint}")


def check_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_VALUES:
        raise ValueError(
            f"{rows:,} rows of {columns} columns exceed the limit of {MAX_VALUES:,} values; "
            "export fewer columns or a shorter period"
        )


def named(labels: Iterable[object], given: Sequence[str] | None) -> list[str]:
    """The file's labels, or the option ``columns`` in their place."""
    own = [str(label) for label in labels]
    if given is not None and len(given) != len(own):
        raise ValueError(f"columns has {counted(len(given), 'name')} for {len(own)} columns")
    return own if given is None else list(given)


def is_text(cells: Cells) -> bool:
    return bool(pa.types.is_string(cells.type))


def flags(values: Cells) -> Mask:
    """A boolean column as an array, with null as false."""
    return np.array(values.fill_null(False), dtype=bool)


def some(cells: Cells, count: int = 200) -> list[Any]:
    """Filled cells from all over a column."""
    spread = cells.take(np.arange(0, len(cells), max(1, len(cells) // count))).drop_null()
    return (spread if len(spread) else cells.drop_null()[:count]).to_pylist()
