"""pandas frames, and Parquet files, which hold one."""

from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from dmpc_koopman.data.options import MAX_FILE_BYTES, ReadOptions
from dmpc_koopman.data.table.columns import Cells, Table, check_bytes, check_size, named


def read_parquet(path: Path, options: ReadOptions) -> Table:
    with pq.ParquetFile(path) as file:
        about = file.metadata
        check_size(about.num_rows, about.num_columns)
        size = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        check_bytes(size, MAX_FILE_BYTES, "unpacked, the file")
        return read_frame(file.read().to_pandas(), options)


def read_frame(frame: pd.DataFrame, options: ReadOptions) -> Table:
    check_size(*frame.shape)
    labels = named(frame.columns, options.columns)
    series = [frame.iloc[:, i] for i in range(len(labels))]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if name not in labels and (name is not None or index.dtype.kind in "mMf"):
            labels.append(str(name or ("index" if "time" in labels else "time")))
            series.append(index.to_series())
    table = Table()
    table.fill(labels, [_cells(column) for column in series])
    for name, column in zip(table.columns, series, strict=True):
        if column.dtype.kind == "m":
            table.units[name] = "s"
    return table


def _cells(column: pd.Series) -> Cells:
    if column.dtype.kind == "m":
        column = column.dt.total_seconds()
    if column.dtype.kind in "biuf":
        return pa.chunked_array([pa.array(column.astype(float), from_pandas=True)])
    text = column.astype("string").str.strip().replace("", None)
    return pa.table({"cells": text})["cells"].cast(pa.string())
