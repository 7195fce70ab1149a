"""Finding the columns, such as a tag, a room or a unit, that tell the series in a table apart."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from dmpc_koopman._common import Array, Indices
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.signals.long_form import LongForm
from dmpc_koopman.data.table.columns import CORRUPT, Cells, Table, codes, is_text, some
from dmpc_koopman.data.time.timestamps import stamp_kind

_MAX_TAGS = 10_000
_UNIT = re.compile(r"(?i)(.*[ _])?(eng)?(units?|uom|einheit|currency)([ _]?of[ _]?measure(ment)?)?")
_SOURCE = (
    "entity|device|sensor|tag|signal|channel|variable|parameter|metric|measurement|field|topic|"
    "meter|logger|node|host|asset|site|station|building|location|room|country"
)
# These may also head a column of states, such as the steps of a batch.
_SOURCE_OR_STATE = "point|item|series|sequence|source|machine|equipment|plant|line|zone|area|region"
_KEY = re.compile(rf"({_SOURCE})s?(name)?")
_LIKELY_KEY = re.compile(rf"({_SOURCE_OR_STATE})(name)?|name|id")
_NUMBERED_KEY = re.compile(rf"({_SOURCE}|machine|zone)(id|no|nr|number)|serial(no|number)?")
_VALUE = re.compile(
    r"(?i)[-+−(]?[$€£]?[.,]?\d+([.,' :/e+-]+\d+)*\)?( ?[^\d\s]{1,6})?|o(n|ff)|true|false"
)


@dataclass(frozen=True)
class Groups:
    """Rows with the same cells in every key column are one group."""

    of_row: Indices
    keys: dict[str, tuple[Indices, list[str]]]  # each row's number for its cell, and the texts
    candidates: list[str]  # columns of words that were not taken as keys

    def split(self, name: str, key: tuple[Indices, list[str]]) -> "Groups":
        of_row = pd.factorize(self.of_row * len(key[1]) + key[0])[0]
        if of_row.max() >= _MAX_TAGS:
            raise ValueError(f"column {name!r} has over {_MAX_TAGS} tags; check tag_column")
        return Groups(of_row, self.keys | {name: key}, [n for n in self.candidates if n != name])


def is_unit_column(name: str) -> bool:
    return _UNIT.fullmatch(name) is not None


def evident_keys(
    table: Table,
    form: LongForm | None,
    options: ReadOptions,
    time: Sequence[str],
    signals: Sequence[str],
) -> Groups:
    """The keys that the format or the column's name shows, and those of rows that share a time."""
    tag = form.tag if form else options.tag_column and table.find(options.tag_column)
    groups = Groups(np.zeros(len(table), dtype=np.intp), {}, [])
    if options.tag_column is False:
        return groups
    for name in dict.fromkeys([tag, *table.conventions.keys] if tag else table.conventions.keys):
        groups = groups.split(name, codes(table.columns[name]))
    taken = {*groups.keys, *time, *signals, *table.conventions.attributes}
    taken |= {form.value, form.quality or ""} if form else set()
    for name, cells in table.columns.items() if time else ():
        if name in taken or not (_NUMBERED_KEY.fullmatch(_plain(name)) or _holds_words(cells)):
            continue
        key = codes(cells)
        count = len({*key[1]} - {"", CORRUPT})
        if is_unit_column(name) and (form or count > 1):
            groups = groups.split(name, _spread(key, groups))
        elif count < 2 or 2 * count > len(table):
            continue
        elif _named_as_key(name, key, cells) or _parts_repeated_times(key[0], groups, table, time):
            groups = groups.split(name, key)
        else:
            groups = replace(groups, candidates=[*groups.candidates, name])
    return groups


def overlapping_keys(table: Table, groups: Groups, seconds: Array) -> Groups:
    """Add the keys of blocks of rows that sorting by time would shuffle together."""
    for name in groups.candidates:
        key = codes(table.columns[name])
        written = np.argsort(groups.of_row, kind="stable")
        in_file, in_time = (
            np.count_nonzero((np.diff(key[0][rows]) != 0) & (np.diff(groups.of_row[rows]) == 0))
            for rows in (written, np.lexsort((seconds, groups.of_row)))
        )
        if in_time > 3 * in_file:
            groups = groups.split(name, key)
        elif in_time > max(0.9 * len(table), 5 * len(key[1])):
            table.notes.append(
                f"column {name!r} alternates from row to row; if it names the source of each row, "
                "set tag_column"
            )
    return groups


def _plain(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _named_as_key(name: str, key: tuple[Indices, list[str]], cells: Cells) -> bool:
    if 2 * cells.null_count > len(cells) or 4 * len(key[1]) > len(cells):
        return False  # remarks, or a label for each row
    if _LIKELY_KEY.fullmatch(_plain(name)):
        return bool(np.mean(np.diff(key[0]) != 0) > 0.5)
    return bool(_KEY.fullmatch(_plain(name)) or _NUMBERED_KEY.fullmatch(_plain(name)))


def _holds_words(cells: Cells) -> bool:
    if not is_text(cells) or not (sample := some(cells, 50)):
        return False
    return not any(map(_VALUE.fullmatch, sample)) and not stamp_kind(cells)


def _spread(key: tuple[Indices, list[str]], groups: Groups) -> tuple[Indices, list[str]]:
    """A row without a unit has that of the rows beside it in its group."""
    numbers, texts = key
    stated = pd.Series(numbers).where(~np.isin(texts, ["", CORRUPT])[numbers])
    spread = stated.groupby(groups.of_row).ffill().groupby(groups.of_row).bfill()
    return spread.fillna(pd.Series(numbers)).to_numpy(dtype=np.intp), texts


def _parts_repeated_times(key: Indices, groups: Groups, table: Table, time: Sequence[str]) -> bool:
    """Whether many rows share a time, and nearly all of them differ in this key."""
    rows = pd.DataFrame({i: table.columns[name].to_pandas() for i, name in enumerate(time)})
    repeats = rows.assign(group=groups.of_row).duplicated().sum()
    if repeats < 0.2 * len(table):
        return False
    return bool(rows.assign(group=groups.of_row, key=key).duplicated().sum() < 0.1 * repeats)
