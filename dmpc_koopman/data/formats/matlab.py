"""MATLAB files of any version: vectors, matrices and structs of them, in one file or several."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pyarrow as pa
import scipy.io

from dmpc_koopman._common import Array
from dmpc_koopman.data.options import ReadOptions
from dmpc_koopman.data.table.columns import Table, check_size, named


def read_matlab(
    files: Sequence[tuple[str | None, Path]], options: ReadOptions, wanted: Sequence[str]
) -> Table:
    """One column for each vector. A scalar ``Ts`` or ``dt`` is the sample time."""
    table = Table()
    vectors: dict[str, Array] = {}
    for rename, path in files:
        found = dict(_vectors(_version_73(path) if h5py.is_hdf5(path) else _classic(path), table))
        if rename is not None and rename not in found and len(found) != 1:
            raise ValueError(f"{path.name} has {len(found)} signals, so none can become {rename!r}")
        if rename is not None:
            found = {rename: found[rename] if rename in found else found.popitem()[1]}
        for name, values in found.items():
            if not np.array_equal(vectors.setdefault(name, values), values, equal_nan=True):
                raise ValueError(
                    f"{path.name} holds another {name!r}; give the files of one run, "
                    "or a mapping from signal names to files"
                )
        check_size(sum(map(len, vectors.values())), 1)
    if not vectors:
        raise ValueError("there are no numeric vectors; save tables and timeseries as arrays")

    lengths = {name: len(vectors[name]) for name in wanted if name in vectors}
    if len(set(lengths.values())) > 1:
        sizes = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ValueError(f"the signals differ in length ({sizes}); give those of one run")
    rows = Counter(lengths.values() or map(len, vectors.values())).most_common(1)[0][0]
    if others := [name for name, values in vectors.items() if len(values) != rows]:
        table.notes.append(f"left out {', '.join(others)}, whose length is not {rows}")
    kept = {name: values for name, values in vectors.items() if name not in others}
    columns = [pa.chunked_array([pa.array(values, from_pandas=True)]) for values in kept.values()]
    table.fill(named(kept, options.columns), columns)
    return table


def _classic(path: Path) -> Mapping[str, Any]:
    check_size(sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(path)), 1)
    return scipy.io.loadmat(path, simplify_cells=True)


def _version_73(path: Path) -> Mapping[str, Any]:
    datasets: dict[str, h5py.Dataset] = {}

    def visit(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.dtype.kind in "biuf" and name[0] != "#":
            unfit = item.attrs.get("MATLAB_class") in (b"char", "char") or any(
                key in item.attrs for key in ("MATLAB_empty", "MATLAB_object_decode")
            )
            if not (unfit or item.external or item.is_virtual):
                datasets[name.replace("/", ".")] = item

    with h5py.File(path) as file:
        file.visititems(visit)
        check_size(sum(item.size for item in datasets.values()), 1)
        return {name: np.transpose(item[()]) for name, item in datasets.items()}


def _vectors(variables: Mapping[str, Any], table: Table) -> Iterator[tuple[str, Array]]:
    """A field goes by its own name if no other has it; a matrix ``u`` gives u1, u2, ..."""
    arrays = dict(_arrays(variables, ""))
    leaves = Counter(name.rpartition(".")[2] for name in arrays)
    for name, values in arrays.items():
        leaf = name.rpartition(".")[2]
        name = leaf if leaves[leaf] == 1 else name
        if values.ndim == 0 and name in ("Ts", "dt") and 0 < values < np.inf:
            table.sample_time = float(values)
        elif values.ndim == 1 and len(values) > 1:
            yield name, values
        elif values.ndim == 2:
            columns = values.T if len(values) >= values.shape[1] else values
            yield from ((f"{name}{i + 1}", column) for i, column in enumerate(columns))


def _arrays(variables: Mapping[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for name, value in variables.items():
        if isinstance(value, Mapping):
            yield from _arrays(value, f"{prefix}{name}.")
        elif not (name.startswith("__") or isinstance(value, list)):
            values = np.asarray(value)
            if values.dtype.kind in "biuf":
                yield prefix + name, values.squeeze().astype(float)
