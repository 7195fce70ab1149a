"""Numbers from cells: decimal marks, thousands, switches, and what stands for a missing sample."""

import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from dmpc_koopman._common import Array
from dmpc_koopman.data.log import without_fault_codes
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import CORRUPT, Cells, Mask, Table, flags, is_text, some

_NUMBER = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_GROUPED = r"^[-+]?[1-9]\d{0,2}(%s\d{3})+(%s\d*)?$"
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")  # 1,234 is about one, or over a thousand
_WITH_UNIT = re.compile(r"[-+−]?[\d.,]*\d\s*([^\d\s.,:+-][^\d\s]{0,7})")
_SWITCHES = {"true|on|yes|wahr": "1", "false|off|no|falsch": "0"}
_SENTINELS = (-999, -999.9, -6999, -7999, -9999, -99999, -32768, 9999, 99999, 32767, 65535)
_HUGE = 2**31 - 1  # from the largest 32-bit integer on, any outlier is likely to be a code
_SPELLINGS = {
    r"^'|^[$€£] ?": "",
    "[−–]": "-",
    r"(\d)[ '’\x{a0}\x{202f}\x{2009}](\d{3})": r"\1\2",
    r"(\d)[ '’\x{a0}\x{202f}\x{2009}](\d{3}\b)": r"\1\2",
    r"^([\d.,]+)-$": r"-\1",
    r"^\(([\d.,]+)\)$": r"-\1",
    r"(\d)[dD]([-+]?\d+)$": r"\1e\2",
}


class Numbers:
    """Reads the columns of one table, which share a decimal mark unless they show otherwise."""

    def __init__(self, table: Table, options: ReadOptions) -> None:
        self.table, self.options = table, options
        texts = (some(cells, 50) for cells in table.columns.values() if is_text(cells))
        self.marks = table.marks | {mark for sample in texts if (mark := evident_mark(sample))}

    def read(self, name: str, cells: Cells) -> Array:
        """The values, with NaN for whatever is not a finite number, and for the largest one."""
        if is_text(cells):
            cells = self._parse(name, cells)
        values = cells.to_numpy()
        return without_fault_codes(values)

    def samples(self, name: str, cells: Cells) -> Array:
        """The values without sentinels. Each filled cell that gives no value is counted."""
        values = self.read(name, cells)
        values[matches(self.options.missing, cells, values)] = np.nan
        for code in self.table.conventions.over_range:
            if not (values / code > 1).any():  # otherwise the column's range is wider
                values[values == code] = np.nan
        if sentinel := _likely_sentinel(values):
            self.table.notes.append(
                f"{name}: {sentinel:.10g} lies far from the other values; "
                "if it stands for no reading, list it in the option missing"
            )
        bad = np.isnan(values) & flags(cells.is_valid())
        if is_text(cells):
            bad &= ~flags(pc.equal(cells, CORRUPT))
        if bad.any():
            examples = ", ".join(f"{x!r:.24}" for x in cells.filter(bad).unique()[:3].to_pylist())
            self.table.notes.append(f"{name}: {bad.sum()} missing ({examples})")
        return values

    def _parse(self, name: str, cells: Cells) -> Cells:
        sample = some(cells)
        if unit := _common_unit(sample):
            self.table.units.setdefault(name, unit)
            cells = pc.replace_substring_regex(cells, rf"[\s\x{{a0}}]*\Q{unit}\E$", "")
            sample = some(cells)
        mark = self.options.decimal or evident_mark(sample) or self._mark(name, cells)
        if mark == ".":
            with suppress(pa.ArrowInvalid):
                return cells.cast(pa.float64())
        values = _plain(cells, mark)
        odd = flags(values.is_null()) & flags(cells.is_valid())
        if not odd.any():
            return values
        merged = values.to_numpy().copy()
        merged[odd] = _plain(_respelt(cells.filter(odd), mark, sample), mark)
        return pa.chunked_array([merged])

    def _mark(self, name: str, cells: Cells) -> str:
        """The decimal mark of a column whose sampled cells do not show it."""
        marked = some(cells.filter(pc.match_substring_regex(cells, r"^[-+−]?\d+[.,]\d+$")))
        if own := evident_mark(marked):
            return own
        if not marked:
            return "," if self.marks == {","} else "."
        seen = "," if "," in marked[0] else "."
        if seen in self.marks or (seen == "." and not self.marks):
            return seen
        if not self.marks and self.table.separator == ";":
            self.table.notes.append(f"{name}: took the comma in {marked[0]} as decimal mark")
            return ","
        if len(self.marks) == 1:
            self.table.notes.append(f"{name}: took {marked[0]} for thousands (option decimal)")
            return next(iter(self.marks))
        raise ValueError(
            f"column {name!r}: the comma in {marked[0]!r} may mark decimals or thousands; "
            "set decimal to ',' or '.'"
        )


def matches(choices: Sequence[float | str], cells: Cells, values: Array) -> Mask:
    """Which cells equal one of the choices, as a number or as text in any case."""
    found = np.isin(values, [choice for choice in choices if not isinstance(choice, str)])
    for word in (choice for choice in choices if isinstance(choice, str)):
        with suppress(ValueError):
            found |= values == float(word.replace(",", "."))
        if is_text(cells):
            found |= flags(pc.equal(pc.utf8_lower(cells), word.lower()))
    return found


def evident_mark(sample: list[str]) -> str | None:
    """The decimal mark that most cells show beyond doubt."""
    pattern = re.compile(r"[-+−]?(?:\d{1,3}(?:([.,' ])\d{3})+|\d*)([.,])\d+(?:[eE][-+]?\d+)?")
    votes = Counter(
        match[2]
        for cell in sample
        if (match := pattern.fullmatch(cell))
        and match[1] != match[2]
        and not _EITHER.fullmatch(cell)
    )
    return votes.most_common(1)[0][0] if votes else None


def _likely_sentinel(values: Array) -> float | None:
    """A common code for "no reading", if it is an extreme and an outlier of the column."""
    for extreme in (np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)):
        if extreme in _SENTINELS or abs(extreme) >= _HUGE:
            codes = np.isin(values, _SENTINELS) | (np.abs(values) >= max(abs(extreme), _HUGE))
            others = values[np.isfinite(values) & ~codes]
            if len(others) and 0 < np.ptp(others) < abs(others - extreme).min():
                return float(extreme)
    return None


def _common_unit(sample: list[str]) -> str | None:
    """The unit in cells such as ``21.5 °C``, if most of them have the same."""
    units = Counter(match[1] for cell in sample if (match := _WITH_UNIT.fullmatch(cell)))
    return next((unit for unit, count in units.items() if 2 * count > len(sample)), None)


def _plain(cells: Cells, mark: str) -> Cells:
    if mark == ",":
        cells = pc.if_else(pc.match_substring(cells, "."), None, cells)
        cells = pc.replace_substring(cells, ",", ".")
    try:
        return cells.cast(pa.float64())
    except pa.ArrowInvalid:
        return pc.if_else(pc.match_substring_regex(cells, _NUMBER), cells, None).cast(pa.float64())


def _respelt(cells: Cells, mark: str, sample: list[str]) -> Cells:
    """Other ways to write a number, in the plain one. "Off" is 0 only in a column of switches."""
    if 2 * sum(any(map(str.isdigit, cell)) for cell in sample) < len(sample):
        for words, digit in _SWITCHES.items():
            cells = pc.replace_substring_regex(cells, f"(?i)^({words})$", digit)
    for pattern, plain in _SPELLINGS.items():
        cells = pc.replace_substring_regex(cells, pattern, plain)
    other = "." if mark == "," else ","
    grouped = pc.match_substring_regex(cells, _GROUPED % (f"[{other}]", f"[{mark}]"))
    return pc.if_else(grouped, pc.replace_substring(cells, other, ""), cells)
