"""InfluxDB's annotated CSV: blocks of tables, each with its own annotations and header."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import pyarrow as pa

from dmpc_koopman.data.formats.header import JOINT, Row, tabulate_below
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table

_ANNOTATIONS = ("#group", "#datatype", "#default")
_NO_TAGS = ("", "column1", "table", "_start", "_stop", "_time", "_value")


@dataclass
class _Block:
    labels: list[str]
    annotations: dict[str, list[str]]
    rows: list[Row] = field(default_factory=list)

    def annotated(self, annotation: str) -> dict[str, str]:
        return dict(zip(self.labels[1:], self.annotations.get(annotation, []), strict=False))

    def widened(self, labels: list[str]) -> Iterator[Row]:
        """The rows under these labels, with the defaults in their empty cells."""
        defaults = self.annotated("#default")
        for number, text in self.rows:
            cells = text.split(JOINT)
            if len(cells) < len(self.labels) or any(cells[len(self.labels) :]):
                yield number, "corrupt"
            else:
                own = dict(zip(self.labels, cells, strict=False))
                yield number, JOINT.join([own.get(x) or defaults.get(x, "") for x in labels])


def matches(first: list[str]) -> bool:
    return first[0] in _ANNOTATIONS or first[:3] == ["", "result", "table"]


def read(rows: Iterator[Row], table: Table, options: ReadOptions, wanted: Sequence[str]) -> Table:
    blocks = _blocks(rows)
    if not any(block.rows for block in blocks):
        raise ValueError("the query returned no rows; check its range and filters")
    labels = list(dict.fromkeys(label for block in blocks for label in block.labels if label))
    if "_time" not in labels and options.time is None and {"_start", "_stop"} & set(labels):
        raise ValueError("the query dropped the column _time; keep it, or name another with time")
    groups = [block.annotated("#group") for block in blocks]
    keys = [label for label in labels if any(group.get(label) == "true" for group in groups)]
    table.conventions.keys = [key for key in keys if key not in _NO_TAGS]
    body = (row for block in blocks for row in block.widened(labels))
    return tabulate_below(labels, body, len(labels), table, options)


def _blocks(rows: Iterator[Row]) -> list[_Block]:
    blocks: list[_Block] = []
    annotations: dict[str, list[str]] = {}
    for number, text in rows:
        if text.startswith("#"):
            name, *cells = (cell.strip() for cell in text.split(JOINT))
            annotations[name] = cells
        elif not text.strip(JOINT):
            continue
        elif annotations or not blocks or text.startswith(f"{JOINT}result{JOINT}table"):
            blocks.append(_Block([x.strip() for x in text.rstrip(JOINT).split(JOINT)], annotations))
            annotations = {}
        elif blocks[-1].labels[1:] == ["error", "reference"]:
            error = text.split(JOINT)[1]
            raise ValueError(f"line {number}: InfluxDB broke off with {error!r}; export it again")
        else:
            blocks[-1].rows.append((number, text))
    return blocks


def adapt(table: Table, options: ReadOptions) -> None:
    """Also for the frames of InfluxDB's Python client, which have the same columns."""
    columns, conventions = table.columns, table.conventions
    if "_time" not in columns:
        return
    conventions.time = ["_time"]
    unpivoted = {"_field", "_value"} <= set(columns)
    conventions.tag = "_field" if unpivoted else None
    conventions.on_change = {"domain", "entity_id"} <= set(columns)  # written by Home Assistant
    # Beside a field and its value, every column is a tag, even if the query has regrouped them.
    tags = columns if unpivoted else [*conventions.keys, "result", "_measurement"]
    conventions.keys = [n for n in dict.fromkeys(tags) if n in columns and n not in _NO_TAGS]
    if "table" in columns:
        rows = pa.table({n: columns[n] for n in (*conventions.keys, "_time", "table")}).to_pandas()
        if rows.drop(columns="table").duplicated().sum() > rows.duplicated().sum():
            conventions.keys.append("table")
    for name in {"table", "_start", "_stop"} - {*conventions.keys, options.time}:
        columns.pop(name, None)
