"""Result files of Dymola and OpenModelica (``dsres.mat``, ``Model_res.mat``)."""

import math
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa
import scipy.io

from dmpc_koopman._common import Array
from dmpc_koopman.data.table.columns import Cells, Table, check_size

_UNIT = re.compile(r"\[([^\[\]|:]*)[^\[\]]*\]$")  # ends a description: [K], or [K|degC]


def is_result(path: Path) -> bool:
    if h5py.is_hdf5(path):
        return False
    return {"Aclass", "dataInfo"} <= {name for name, _, _ in scipy.io.whosmat(path)}


def read(path: Path, wanted: Sequence[str]) -> Table:
    """Every variable, and the parameters that are wanted.

    ``dataInfo`` gives each name a matrix, and a column of it. A negative column is an alias with
    the opposite sign. ``data_1`` holds parameters, and ``data_2`` the time and the variables.
    """
    check_size(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)), 1)
    try:
        file = scipy.io.loadmat(path, chars_as_strings=False)
    except ValueError as error:
        raise ValueError("the result is cut short; let the simulation finish") from error
    if "binTrans" in _texts(file["Aclass"]):
        file = {name: np.transpose(matrix) for name, matrix in file.items()}
    if not len(data := file.get("data_2", ())):
        raise ValueError("the result holds no samples; simulate the model again")
    # An event is written twice, before and after it. The second row holds from then on.
    last = np.r_[np.diff(data[:, 0]) != 0, True]
    table = Table()
    table.conventions.step = _output_interval(data[last, 0].astype(float))

    @cache
    def cells(matrix: int, column: int) -> Cells:
        if matrix == 1:
            values = np.full(last.sum(), file["data_1"][0, abs(column) - 1])
        else:
            values = data[last, abs(column) - 1]
        signed = math.copysign(1, column) * values.astype(float)
        return pa.chunked_array([pa.array(signed, from_pandas=True)])

    names = _texts(file["name"])
    descriptions = dict(zip(names, _texts(file.get("description", ())), strict=False))
    for name, (matrix, column, *_) in zip(names, file["dataInfo"].tolist(), strict=True):
        if name == names[0] or matrix in (0, 2) or (matrix == 1 and name in wanted):
            table.columns[name] = (
                cells(2, 1) if name == names[0] else cells(int(matrix), int(column))
            )
            if (unit := _UNIT.search(descriptions.get(name, ""))) and unit[1]:
                table.units[name] = unit[1]
    table.units[names[0]], table.conventions.time = "s", names[:1]
    return table


def _texts(characters: Any) -> list[str]:
    """The rows of a character matrix. SciPy takes the bytes of UTF-8 for Latin-1."""
    rows = ("".join(row).strip("\x00 ") for row in characters)
    return [row.encode("latin-1", "replace").decode(errors="replace") for row in rows]


def _output_interval(times: Array) -> float | None:
    """The interval at which results were stored, if rows at events lie between its instants."""
    if len(times) < 3 or np.ptp(steps := np.diff(times)) < 0.02 * steps.max():
        return None
    elapsed = times - times[0]
    # The interval is no shorter than the longest step, and has a row at each of its multiples.
    for interval in elapsed[elapsed > 0.99 * steps.max()][:1000]:
        instants = np.arange(0, elapsed[-1], interval)
        nearest = np.interp(instants, elapsed, np.arange(len(times))).round().astype(int)
        if len(instants) > 3 and abs(elapsed[nearest] - instants).max() < 0.01 * steps.max():
            return float(f"{interval:.7g}")
    return None
