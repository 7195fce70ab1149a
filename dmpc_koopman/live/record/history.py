"""An OPC UA server's history, saved as a log."""

from datetime import UTC, datetime
from pathlib import Path

from dmpc_koopman._common import replacing
from dmpc_koopman._csv import csv_line
from dmpc_koopman.live.connections import connection
from dmpc_koopman.live.connections.link import Link
from dmpc_koopman.live.service import read_all
from dmpc_koopman.live.study import LiveStudy


def save_history(source: LiveStudy, start: datetime, end: datetime, path: Path) -> dict[str, int]:
    """Every stored value of the signals, one to a row. Returns how many each signal has."""
    plant = connection(source.live, source.home)
    if not hasattr(plant, "history"):
        raise ValueError(
            "live.connection: only OPC UA has a history; record in shadow mode instead"
        )
    link, rows, counts = Link(plant, source.live), [], {}
    try:
        read_all(link)
        for name, tags in source.live.tags.items():
            if tags.read is None:
                continue
            try:
                stored = plant.history(tags.read.address, start, end)
            except OSError as error:
                raise ValueError(
                    f"live.tags.{name}.read: its history cannot be read: {error}"
                ) from None
            if all(reading.fault for reading in stored):
                raise ValueError(
                    f"live.tags.{name}.read: the server has no history of it in that period; "
                    "turn on its historizing"
                )
            counts[name] = len(stored)
            for reading in stored:
                value = tags.read.scale * reading.value + tags.read.offset
                date = min(max(datetime.fromtimestamp(reading.stamp, UTC), start), end)  # a bound
                rows.append((date, name, value, "Bad" if reading.fault else "Good"))
    finally:
        link.close()
    with replacing(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        file.write(csv_line(["time", "tag", "value", "quality"]))
        for date, *cells in sorted(rows, key=lambda row: row[0]):
            file.write(csv_line([date.astimezone(UTC).isoformat(timespec="microseconds"), *cells]))
    return counts
