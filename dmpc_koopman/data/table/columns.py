"""The cells of a log by column, whatever the file format was."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from dmpc_koopman.data.options import MAX_VALUES
from dmpc_koopman.data.table.names import find, meant, short_names, split_unit, tidy

Cells: TypeAlias = pa.ChunkedArray  # of text or of doubles; an empty cell is null
Mask = NDArray[np.bool_]

CORRUPT = "\ufffd"  # stands in every cell of a line that cannot be split


@dataclass
class Conventions:
    """What a vendor's format says about its files, so that it need not be guessed."""

    time: list[str] = field(default_factory=list)  # the time column, or date and time columns
    zone: tzinfo | None = None
    day_first: bool | None = None
    step: float | None = None  # of the grid; rows between its instants are events
    tag: str | None = None  # the column of signal names in long form
    keys: list[str] = field(default_factory=list)  # columns that tell series apart
    attributes: list[str] = field(default_factory=list)  # further columns of values in long form
    on_change: bool = False  # a value holds until the next one is written
    over_range: tuple[float, ...] = ()  # written in place of a value beyond the format's range


class Label(NamedTuple):
    """The parts of a vendor's column label."""

    name: str
    unit: str
    detail: str  # tells columns of the same name apart


@dataclass
class Table:
    """Named columns of equal length, and notes on all that was dropped or guessed so far."""

    columns: dict[str, Cells] = field(default_factory=dict)
    units: dict[str, str] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)  # as they stand in the file
    aliases: dict[str, set[str]] = field(default_factory=dict)  # other spellings of each name
    title: str = ""  # the first row of a text file or sheet
    conventions: Conventions = field(default_factory=Conventions)
    lines: NDArray[np.int64] | None = None  # where each row stands in a text file or sheet
    sample_time: float | None = None  # if the file states it
    origin: datetime | None = None  # the date at zero seconds, once the times have been read
    put_back: tuple[float, ...] = ()  # the seconds at which a clock without a zone lost an hour
    counted_from: float | None = None  # what a time column of numbers reads at zero seconds
    separator: str = ""
    marks: set[str] = field(default_factory=set)  # the decimal marks that its columns show
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def fill(self, labels: Sequence[str], columns: Sequence[Cells]) -> None:
        """Take these columns, named by their labels without the units."""
        labels = [tidy(label) or f"column{i + 1}" for i, label in enumerate(labels)]
        for name, label, cells in zip(short_names(labels), labels, columns, strict=True):
            self.columns[name], self.labels[name] = cells, label
            if unit := split_unit(label)[1]:
                self.units[name] = unit

    def relabel(self, parts: Mapping[str, Label]) -> None:
        """Give these columns short names and units. Their labels in the file still find them."""
        counts = Counter(parts[old].name if old in parts else old for old in self.columns)
        names = {old: old for old in self.columns}
        for old, (short, unit, detail) in parts.items():
            name = short if counts[short] == 1 else f"{short}@{detail}"
            name = names[old] = old if name in names.values() else name
            label = self.labels[name] = self.labels.pop(old)
            self.aliases[name] = {old, label, split_unit(label)[0], short, f"{short} [{unit}]"}
            self.units.pop(old, None)
            if unit:
                self.units[name] = unit
        self.columns = {names[old]: cells for old, cells in self.columns.items()}

    def find(self, name: str) -> str:
        """The column that a user means by this name."""
        return find(name, self.columns, self.units, self.aliases)

    def meant(self, names: Iterable[str]) -> list[str]:
        """The columns that these names may stand for."""
        return [n for name in names for n in meant(name, self.columns, self.units, self.aliases)]

    def keep(self, rows: Mask) -> None:
        """Drop all other rows."""
        self.columns = {name: cells.filter(rows) for name, cells in self.columns.items()}
        self.lines = None if self.lines is None else self.lines[rows]

    def place(self, row: int) -> str:
        return f"row {row + 1}" if self.lines is None else f"line {self.lines[row]}"

    def note_rows(self, rows: Mask, what: str) -> None:
        """Count these rows in the notes, if there are any."""
        if rows.any():
            first = self.place(int(rows.argmax()))
            self.notes.append(f"{counted(rows.sum(), 'row')} {what} (first: {first})")


def counted(count: Any, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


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


def codes(cells: Cells) -> tuple[NDArray[np.int64], list[str]]:
    """A number for each distinct cell, and the texts by number. An empty cell is ""."""
    coded = cells.cast(pa.string()).fill_null("").combine_chunks().dictionary_encode()
    texts, numbers = np.unique([tidy(x) for x in coded.dictionary.to_pylist()], return_inverse=True)
    return numbers[coded.indices], texts.tolist()


def check_bytes(size: int, limit: int, what: str) -> None:
    if size > limit:
        raise ValueError(
            f"{what} has {size / 1e6:,.0f} MB, over the limit of {limit / 1e6:,.0f} MB; "
            "export fewer columns or a shorter period"
        )
