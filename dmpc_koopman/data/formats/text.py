"""Text files: their encoding and separator, and LabVIEW's header blocks."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, dropwhile, islice
from pathlib import Path

import charset_normalizer

from dmpc_koopman.data.formats.header import HEAD, JOINT, Row, is_datum, tabulate
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import CORRUPT, Table

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LONGEST_LINE = 1_000_000
_OPEN_QUOTE = re.compile(r'(^|[,;\t|])"[^"]*$')
_STAMP = re.compile(r"(?<![^\s])\d+[-./]\d+[-./]\d+ \d+:[\d:.,]+( [AP]M)?")
_WORD = re.compile(r'"([^"]*)"|(\S+(?: [\[(][^\])]*[\])])?)')  # a unit stays with its name


def read_text(path: Path, options: ReadOptions, wanted: Sequence[str]) -> Table:
    table = Table()
    with path.open(encoding=_encoding(path, options, table), errors="replace") as file:
        lines: Iterator[Row] = _records(iter(partial(file.readline, _LONGEST_LINE), ""))
        lines = dropwhile(lambda line: line[0] <= options.skip_rows, lines)
        head = list(islice(lines, HEAD))
        if head and head[0][1].startswith("LabVIEW Measurement"):
            return _labview(chain(head, lines), table, options, wanted)
        table.separator = options.separator or _separator([text for _, text in head])
        lines = chain(head, lines)
        if table.separator == " " and _has_spaced_stamps("\n".join(text for _, text in head)):
            lines = ((number, _STAMP.sub(r'"\g<0>"', text)) for number, text in lines)
        rows = ((number, _split(text, table.separator)) for number, text in lines)
        return tabulate(rows, table, options, wanted)


def _encoding(path: Path, options: ReadOptions, table: Table) -> str:
    with path.open("rb") as file:
        start = file.read(1 << 18)
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    if options.encoding:
        try:
            "a".encode(options.encoding)
        except LookupError:
            raise ValueError(f"encoding {options.encoding!r} is unknown; try 'cp1252'") from None
        return options.encoding
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) > len(start) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if len(re.findall(rb"[\x01-\x08\x0e-\x19]", start)) > len(start) / 50:
        raise ValueError("this is not text, Excel, Parquet or MATLAB; export the log as CSV")
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(start)
    if 2 * text.count(CORRUPT) <= len(re.findall(r"[^\x00-\x7f]", text)):
        return "utf-8"
    encoding = "cp1252"  # a few accents and degree signs are too little for statistics
    if re.search(rb"[\x80-\xff]{4}", start):
        foreign = b"\n".join(line for line in start.splitlines() if not line.isascii())
        guess = charset_normalizer.from_bytes(foreign).best()
        encoding = guess.encoding if guess else encoding
    table.notes.append(f"took the encoding to be {encoding} (option encoding)")
    return encoding


def _records(lines: Iterable[str]) -> Iterator[Row]:
    """The lines that are not blank, joined where a quoted cell holds a line break."""
    held: list[Row] = []
    for number, line in enumerate(lines, 1):
        line = line.rstrip("\n")
        if held and (len(held) > 50 or re.match(r'"\w', line)):  # the quote is never closed
            yield from held
            held = []
        if held or ('"' in line and line.count('"') % 2 and _OPEN_QUOTE.search(line)):
            held.append((number, line))
            if len(held) > 1 and line.count('"') % 2:
                yield held[0][0], " ".join(text for _, text in held)
                held = []
        elif line.strip(" \x00"):
            yield number, line
    yield from held


def _split(line: str, separator: str) -> str:
    """The line with JOINT between its cells, and without quotes."""
    if separator == " ":
        if line.startswith(("#", "%")) and not re.search(r"\s\d", line):
            line = line[1:]  # a header, written as a comment
        if re.search(r'["\[(]', line):
            return JOINT.join(quoted or bare for quoted, bare in _WORD.findall(line))
        return JOINT.join(line.split())
    if '"' not in line:
        return line.replace(separator, JOINT)
    try:
        cells = csv.reader([line], delimiter=separator, skipinitialspace=True)
        return JOINT.join(next(cells))
    except csv.Error:
        return CORRUPT


def _has_spaced_stamps(text: str) -> bool:
    """Whether a date and a time, with a space between them, stand under one name."""
    two_names = re.search(r"(?i)\b(date|datum)\s+(time|zeit|uhrzeit)\b", text)
    return _STAMP.search(text) is not None and two_names is None


def _separator(lines: list[str]) -> str:
    """The separator that yields the most numbers and dates, and the least else."""
    sample = lines[len(lines) // 2 :][-40:]

    def merit(separator: str) -> tuple[int, int]:
        rows = [_split(line, separator).split(JOINT) for line in sample]
        data = sum(is_datum(cell) for row in rows if len(row) > 1 for cell in row)
        words = sum(not is_datum(cell) for row in rows for cell in row if cell.strip())
        return data, -words

    tabbed = 2 * sum("\t" in line.strip() for line in sample) > len(sample)
    return max("\t;|," if tabbed else "\t;|, ", key=merit)  # between tabs, a space is in a cell


def _labview(
    lines: Iterator[Row], table: Table, options: ReadOptions, wanted: Sequence[str]
) -> Table:
    """A ``.lvm`` file, whose step and units stand in the header of each segment."""
    table.separator = "," if next(lines)[1].startswith("LabVIEW Measurement,") else "\t"
    header: dict[str, list[str]] = {}

    def rows() -> Iterator[Row]:
        segments = 0
        for number, line in lines:
            key, *cells = line.split(table.separator)
            if key == "X_Value":
                segments += 1
                if segments == 1:
                    yield number, _split(line, table.separator)
            elif key[:1].isalpha() or key.startswith("*"):
                if header.setdefault(key, cells)[:1] != cells[:1] and key == "Delta_X":
                    raise ValueError(f"line {number}: Delta_X changes; split the file there")
            elif segments and any(cells):
                yield number, _split(line, table.separator)
        if segments > 1:
            table.notes.append(f"joined {segments} LabVIEW segments end to end")

    tabulate(rows(), table, options, wanted)
    # What stands in brackets is part of a channel's name, because its unit is in the header.
    labels = [f"{n} ({table.units[n]})" if n in table.units else n for n in table.columns]
    table.columns = dict(zip(labels, table.columns.values(), strict=True))
    table.units = dict(zip(labels[1:], header.get("Y_Unit_Label", []), strict=False))
    if step := header.get("Delta_X", [""])[0]:
        table.sample_time = float(step.replace(",", "."))
    return table
