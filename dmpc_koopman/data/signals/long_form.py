"""Historian exports with one tag a row."""

import re
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import CORRUPT, Mask, Table, find, flags, is_text, some, tidy
from dmpc_koopman.data.table.numbers import Numbers, matches

_MAX_TAGS = 10_000
_TAG = r"(var|tag|point|item|signal|sensor|channel)(name|id)?|variable|name|parameter"
_VALUE = r"(var|tag)?value|val|wert|reading"
_QUALITY = r"validity|quality|status|qualität"


@dataclass(frozen=True)
class LongForm:
    """The columns that hold each row's tag, value and quality flag."""

    tag: str
    value: str
    quality: str | None


def long_form(table: Table, options: ReadOptions, wanted: list[str]) -> LongForm | None:
    """The columns of a long-form table; None for a table with one signal a column."""

    def column(given: str | None, pattern: str) -> str | None:
        if given is not None:
            return find(given, table.columns, table.units)
        names = (n for n in table.columns if re.fullmatch(pattern, re.sub(r"[\W_]", "", n.lower())))
        return next(names, None)

    tag, value = column(options.tag_column, _TAG), column(options.value_column, _VALUE)
    if not (options.tag_column or options.value_column) and (
        tag is None or value is None or value in wanted or not is_text(table.columns[tag])
    ):
        return None
    if tag is None or value is None:
        raise ValueError("long form needs both tag_column and value_column")
    return LongForm(tag, value, column(options.quality_column, _QUALITY))


def tags(form: LongForm, table: Table) -> tuple[dict[int, str], np.ndarray]:
    """The tags by their number, and the number of each row's tag. Status rows are left out."""
    cells = table.columns[form.tag].cast(pa.string()).fill_null(CORRUPT)
    coded = cells.combine_chunks().dictionary_encode()
    status = flags(pc.match_substring_regex(cells, r"^\$.*\$$"))
    table.note_rows(status, "of logger status skipped")
    labels, codes = np.unique([tidy(x) for x in coded.dictionary.to_pylist()], return_inverse=True)
    if len(labels) > _MAX_TAGS:
        raise ValueError(f"column {form.tag!r} has over {_MAX_TAGS} tags; check tag_column")
    found = {i: str(x) for i, x in enumerate(labels) if not re.fullmatch(rf"\$.*\$|{CORRUPT}", x)}
    return found, codes[coded.indices]


def good_rows(form: LongForm, numbers: Numbers) -> Mask:
    """Rows with a good flag: by default "Good", "OK", 192 (OPC) or, as Validity, 1 (WinCC)."""
    table, good = numbers.table, numbers.options.good_quality
    if form.quality is None:
        return np.ones(len(table), dtype=bool)
    cells = table.columns[form.quality]
    values = numbers.read(form.quality, cells)
    if good is not None:
        rows = matches(good, cells, values)
    else:
        codes = [1] if form.quality.lower() == "validity" else [192, 216]
        rows = matches(codes, cells, values) | flags(cells.is_null())
        if is_text(cells):
            rows |= flags(pc.match_substring_regex(cells, "(?i)^(good|ok$|valid$|gut$)"))
    if not (rows & flags(cells.is_valid())).any() and cells.null_count < len(cells):
        seen = ", ".join(sorted({str(flag) for flag in some(cells)})[:6])
        raise ValueError(
            f"column {form.quality!r} has the flags {seen}; list the good ones in good_quality"
        )
    return rows
