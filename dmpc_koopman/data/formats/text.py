"""Text files: their encoding, separator and quotes."""

import codecs
import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import chain, dropwhile, islice
from pathlib import Path

import charset_normalizer

from dmpc_koopman.data.formats.header import HEAD, JOINT, Row, is_datum
from dmpc_koopman.data.formats.vendors import labview, read_rows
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
        if _is_wrapped([text for _, text in head]):
            lines = ((n, text[1:-1].replace('""', '"')) for n, text in chain(head, lines))
            head = list(islice(lines, HEAD))
        if head and re.fullmatch("sep=.", head[0][1]):  # a hint for Excel
            del head[0]
        texts = [text for _, text in head]
        table.separator = labview.separator(texts) or options.separator or _separator(texts)
        lines = chain(head, lines)
        if table.separator == " " and _has_spaced_stamps("\n".join(texts)):
            lines = ((number, _STAMP.sub(r'"\g<0>"', text)) for number, text in lines)
        rows = ((number, _split(text, table.separator)) for number, text in lines)
        return read_rows(rows, table, options, wanted)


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


def _is_wrapped(lines: list[str]) -> bool:
    """Whether a spreadsheet took each line for one cell, and saved it in quotes."""
    wrapped = re.compile(r'"(?:[^"]|"")*"')
    return len(lines) > 1 and all(wrapped.fullmatch(x) and re.search("[,;]", x) for x in lines)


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

    # Where another separator is evident, a space is part of a cell.
    marked = 2 * sum(bool(re.search("[\t;|]", line.strip())) for line in sample) > len(sample)
    header = _split("".join(lines[:1]), ",").split(JOINT)
    widths = (_split(line, ",").count(JOINT) + 1 for line in sample)
    headed = not any(map(is_datum, header)) and all(1 < width <= len(header) for width in widths)
    return max("\t;|," if marked or headed else "\t;|, ", key=merit)
