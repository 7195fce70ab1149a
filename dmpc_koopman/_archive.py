"""Versioned ``.npz`` files of numeric arrays and JSON metadata, without pickle."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from dmpc_koopman._common import PathLike, replacing

MAX_BYTES = 256 * 2**20

_DAMAGE = (
    ArithmeticError, AttributeError, EOFError, LookupError, RuntimeError, TypeError, ValueError,
    zipfile.BadZipFile, zlib.error,
)  # fmt: skip


class _Refused(ValueError):
    """An error whose message already names the file and the cause."""


def write_archive(
    path: PathLike, kind: str, version: int, metadata: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """Replace ``path`` in one step or not at all."""
    header = {"format": f"dmpc_koopman {kind}", "version": version, **metadata}
    for name, array in arrays.items():
        if np.asarray(array).dtype.hasobject:  # savez would pickle it, and reading would refuse it
            raise ValueError(f"{name} cannot be saved, as it holds objects and not numbers")
    with replacing(path) as scratch, scratch.open("wb") as file:
        np.savez(file, metadata=np.array(json.dumps(header)), **arrays)


@contextmanager
def read_archive(
    path: PathLike, kind: str, version: int
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """Yield the metadata and arrays. An error in the block is reported as damage to the file."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a dmpc_koopman {kind} file")
        try:
            with zipfile.ZipFile(file) as archive:
                _check_size(archive, path)
                metadata = _metadata(archive, path, kind, version)
                arrays = {
                    name.removesuffix(".npy"): _array(archive, name) for name in archive.namelist()
                }
            yield metadata, arrays
        except _Refused as error:
            raise ValueError(str(error)) from None
        except (*_DAMAGE, OSError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise ValueError(f"{path} is truncated or damaged: {cause}") from error


def _check_size(archive: zipfile.ZipFile, path: PathLike) -> None:
    size = sum(entry.file_size for entry in archive.infolist())
    if size > MAX_BYTES:
        raise _Refused(f"{path} unpacks to {size >> 20} MiB; the limit is {MAX_BYTES >> 20} MiB")


def _metadata(archive: zipfile.ZipFile, path: PathLike, kind: str, version: int) -> dict[str, Any]:
    present = "metadata.npy" in archive.namelist()
    metadata = json.loads(str(_array(archive, "metadata.npy"))) if present else None
    if not isinstance(metadata, dict) or metadata.get("format") != f"dmpc_koopman {kind}":
        raise _Refused(f"{path} is not a dmpc_koopman {kind} file")
    if metadata["version"] > version:
        raise _Refused(
            f"{path} has format version {metadata['version']}, but this release reads up to "
            f"{version}; upgrade dmpc_koopman"
        )
    return metadata


def _array(archive: zipfile.ZipFile, name: str) -> Any:
    """One entry. Its header is checked first, as NumPy allocates whatever that declares."""
    with archive.open(name) as entry:
        np.lib.format.read_magic(entry)
        shape, _, dtype = np.lib.format.read_array_header_1_0(entry)
        if math.prod(shape) * dtype.itemsize > archive.getinfo(name).file_size:
            raise ValueError(f"{name} declares more data than it holds")
        entry.seek(0)
        return np.lib.format.read_array(entry, allow_pickle=False)
