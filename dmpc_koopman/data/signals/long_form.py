"""Historian exports with one tag a row."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow.compute as pc

from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Mask, Table, flags, is_text, some
from dmpc_koopman.data.table.numbers import Numbers, matches

_TAG = r"(var|tag|point|item|signal|sensor|channel|entity)(name|id)?|variable|name|parameter|metric"
_VALUE = r"(var|tag)?value|val|wert|reading"
_QUALITY = r"validity|quality|status|qualität"


@dataclass(frozen=True)
class LongForm:
    """The columns that hold each row's tag, value and quality flag."""

    tag: str
    value: str
    quality: str | None


def long_form(table: Table, options: ReadOptions, wanted: Sequence[str]) -> LongForm | None:
    """The columns of a long-form table; None for a table with one signal a column."""
    if options.tag_column is False:
        return None
    tag = _column(table, options.tag_column or table.conventions.tag, _TAG)
    value = _column(table, options.value_column, _VALUE + "|state" * bool(table.conventions.tag))
    if value is None:
        return None
    if not (options.tag_column or options.value_column) and (
        tag is None or value in wanted or not is_text(table.columns[tag])
    ):
        return None
    if tag is None:
        raise ValueError("value_column needs the column of signal names too; set tag_column")
    return LongForm(tag, value, quality_column(table, options))


def value_column(table: Table) -> str | None:
    return _column(table, None, _VALUE)


def quality_column(table: Table, options: ReadOptions) -> str | None:
    return _column(table, options.quality_column, _QUALITY)


def _column(table: Table, given: str | None, pattern: str) -> str | None:
    if given is not None:
        return table.find(given)
    names = (n for n in table.columns if re.fullmatch(pattern, re.sub(r"[\W_]", "", n.lower())))
    return next((n for n in names if n not in table.conventions.keys), None)


def good_rows(form: LongForm | None, numbers: Numbers) -> Mask:
    """Rows with a good flag: by default "Good", "OK", 192 (OPC) or, as Validity, 1 (WinCC)."""
    table, good = numbers.table, numbers.options.good_quality
    if form is None or form.quality is None:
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
