"""The signals that a user names, from one file or from several."""

from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from dmpc_koopman.data.formats.source import Part, Source, is_matlab, open_table, parts
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.signals.alignment import on_one_clock
from dmpc_koopman.data.signals.long_form import LongForm, quality_column, value_column
from dmpc_koopman.data.signals.recording import Recording, Sheet
from dmpc_koopman.data.table.columns import is_text, some
from dmpc_koopman.data.table.names import find, meant, rejoined, split_unit, tidy


class _File(NamedTuple):
    sheet: Sheet
    title: str = ""  # for messages; empty if the log has no other file
    key: str | None = None  # its name in a mapping


class _Offer(NamedTuple):
    """A signal of one file."""

    file: int
    channel: str
    unit: str
    aliases: set[str]


def record(
    source: Source, options: ReadOptions, wanted: Sequence[str], *, everything: bool = False
) -> Recording:
    """The wanted signals under the names given, and if asked every other numeric one."""
    files = _opened(parts(source), options, wanted)
    offers, kind = _offers(files, options, wanted), files[0].sheet.kind
    units = {name: offer.unit for name, offer in offers.items() if offer.unit}
    aliases = {name: offer.aliases for name, offer in offers.items()}
    spellings = {*offers}.union(*aliases.values())
    wanted = rejoined(wanted, spellings)
    asked = {find(name, offers, units, aliases, kind): name for name in wanted}
    if len(asked) < len(wanted):
        raise ValueError(f"{', '.join(wanted)} name one {kind} twice; give each signal one role")
    scale, offset = (
        {find(name, offers, units, aliases, kind): x for name, x in given.items()}
        for given in (options.scale, options.offset)
    )
    used = []
    for i, file in enumerate(files):
        names = {offer.channel: name for name, offer in offers.items() if offer.file == i}
        needed = [channel for channel, name in names.items() if name in asked]
        with _naming(file.title):
            signals = file.sheet.read(needed, everything=everything) if needed or everything else {}
        for channel, name in names.items():
            if (signal := signals.get(channel)) is None:
                continue
            if name in scale or name in offset:  # the file's unit no longer applies
                values = signal.values * scale.get(name, 1) + offset.get(name, 0)
                signal = replace(signal, values=values, unit="")
            file.sheet.recording.signals[asked.get(name, name)] = signal
        if file.sheet.recording.signals:
            used.append((file.title, file.sheet))
    first = used[0][1] if used else files[0].sheet
    return replace(on_one_clock(used) if len(used) > 1 else first.recording, spellings=spellings)


def _opened(
    given: list[tuple[str | None, Part]], options: ReadOptions, wanted: Sequence[str]
) -> list[_File]:
    if not all(is_matlab(part) for _, part in given):
        return _each_alone(given, options, wanted)
    try:
        return [_File(Sheet(open_table(given, options, wanted), options, wanted))]
    except ValueError:  # their rows differ, as they may if each has its own times
        with suppress(ValueError):
            files = _each_alone(given, options, wanted)
            if all(file.sheet.recording.time_columns for file in files):
                return files
        raise


def _each_alone(
    given: list[tuple[str | None, Part]], options: ReadOptions, wanted: Sequence[str]
) -> list[_File]:
    files = []
    for i, (key, part) in enumerate(given):
        title = part.name if isinstance(part, Path) else key or f"frame {i + 1}"
        title = title if len(given) > 1 else ""
        with _naming(title):
            table = open_table([(None, part)], options, wanted)
            files.append(_File(Sheet(table, options, wanted), title, key))
    return files


def _offers(files: list[_File], options: ReadOptions, wanted: Sequence[str]) -> dict[str, _Offer]:
    """Every signal by its name. One that other files have too is called ``name@file``."""
    named: list[tuple[str, bool, _Offer]] = []
    for i, file in enumerate(files):
        table, times = file.sheet.table, file.sheet.recording.time_columns
        own = _own_signal(file, options, wanted) if file.title or file.key else None
        for channel in file.sheet.channels:
            if file.title and channel in times:
                continue
            name, aliases = channel, {*table.aliases.get(channel, ())}
            if channel == own:
                name = tidy(file.key or channel)
                aliases |= {channel, split_unit(_stem(file))[0], _stem(file)} - {""}
            offer = _Offer(i, channel, table.units.get(channel, ""), aliases)
            named.append((name, channel == own, offer))
    counts, offers = Counter(name for name, _, _ in named), {}
    for name, is_own, offer in named:
        file = files[offer.file]
        if counts[name] > 1 and not (is_own and file.key):
            offer.aliases.add(name)
            name = _stem(file) if is_own and _stem(file) not in counts else f"{name}@{_stem(file)}"
        if name in offers:
            raise ValueError(f"two files hold {name!r}; give a mapping from signal names to files")
        offers[name] = offer
    return offers


def _own_signal(file: _File, options: ReadOptions, wanted: Sequence[str]) -> str | None:
    """The channel that a file is about: the one of its key, its values, or its only numbers.

    The file's quality column is tied to it, unless the user reads that column as a signal.
    """
    sheet, table = file.sheet, file.sheet.table
    channels = [name for name in sheet.channels if name not in sheet.recording.time_columns]
    keyed = meant(file.key, channels, table.units, table.aliases) if file.key else []
    if sheet.form is not None:
        return next((found[0] for found in (keyed, channels) if len(found) == 1), None)
    quality = quality_column(table, options)
    if [quality] in (keyed, channels) or quality in table.meant(wanted):
        quality = None
    numeric = channels = [name for name in channels if name != quality]
    if len(channels) > 1:
        columns = {name: table.columns[sheet.channels[name].column] for name in channels}
        numeric = [
            name
            for name, cells in columns.items()
            if not is_text(cells) or any(cell[-1].isdigit() for cell in some(cells))
        ]
    values = [name for name in channels if name == value_column(table)]
    own = next((found[0] for found in (keyed, values, numeric) if len(found) == 1), None)
    if own and [own] in (values, numeric):
        sheet.form = LongForm("", own, quality)
    return own


def _stem(file: _File) -> str:
    return file.key or Path(file.title).stem


@contextmanager
def _naming(title: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        if not title:
            raise
        raise ValueError(f"in {title}: {error}") from error
