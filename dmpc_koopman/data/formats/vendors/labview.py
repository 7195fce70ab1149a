"""LabVIEW measurement files (``.lvm``), whose step and units stand in each segment's header."""

from collections.abc import Iterator, Sequence

from dmpc_koopman.data.formats.header import JOINT, Row, tabulate
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table

_TITLE = "LabVIEW Measurement"


def separator(lines: list[str]) -> str | None:
    """The separator that follows the title, if these lines begin a LabVIEW file."""
    if not (lines and lines[0].startswith(_TITLE)):
        return None
    return "," if lines[0].startswith(f"{_TITLE},") else "\t"


def matches(first: list[str]) -> bool:
    return first[0].startswith(_TITLE)


def read(rows: Iterator[Row], table: Table, options: ReadOptions, wanted: Sequence[str]) -> Table:
    header: dict[str, list[str]] = {}

    def samples() -> Iterator[Row]:
        segments = 0
        for number, text in rows:
            key, *cells = text.split(JOINT)
            if key == "X_Value":
                segments += 1
                if segments == 1:
                    yield number, text
            elif key[:1].isalpha() or key.startswith("*"):
                if header.setdefault(key, cells)[:1] != cells[:1] and key == "Delta_X":
                    raise ValueError(f"line {number}: Delta_X changes; split the file there")
            elif segments and any(cells):
                yield number, text
        if segments > 1:
            table.notes.append(f"joined {segments} LabVIEW segments end to end")

    tabulate(samples(), table, options, wanted)
    # What stands in brackets is part of a channel's name, because its unit is in the header.
    labels = [f"{n} ({table.units[n]})" if n in table.units else n for n in table.columns]
    table.columns = dict(zip(labels, table.columns.values(), strict=True))
    table.units = dict(zip(labels[1:], header.get("Y_Unit_Label", []), strict=False))
    if step := header.get("Delta_X", [""])[0]:
        table.sample_time = float(step.replace(",", "."))
    return table
