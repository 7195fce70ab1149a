"""Array types, error messages and safe writing, shared by every layer."""

import difflib
import errno
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]
PathLike = str | os.PathLike[str]


def frozen(values: ArrayLike, dtype: type = float) -> NDArray[Any]:
    """A read-only copy."""
    array: NDArray[Any] = np.array(values, dtype=dtype, order="C")
    array.flags.writeable = False
    return array


def signal_list(role: str, names: Sequence[str]) -> str:
    """The signals of one role, for a summary or a message.

    >>> signal_list("inputs", ["Q", "F"]), signal_list("inputs", [])
    ('inputs Q, F', 'no inputs')
    """
    return f"{role} {', '.join(names)}" if names else f"no {role}"


def whole_ratio(coarse: float, fine: float) -> int | None:
    """``coarse / fine`` if that is a whole number of at least one."""
    ratio = coarse / fine
    if np.isfinite(ratio) and ratio > 0.5 and abs(ratio - round(ratio)) < 1e-6 * ratio:
        return round(ratio)
    return None


def suggestion(name: str, choices: Iterable[str]) -> str:
    """What to tell someone who asked for a name that does not exist.

    >>> suggestion("horizn", ["horizon", "solver"])
    "did you mean 'horizon'?"
    """
    choices = list(choices)
    close = difflib.get_close_matches(name, choices, n=1, cutoff=0.7)
    if close:
        return f"did you mean {close[0]!r}?"
    return f"choose from {', '.join(choices)}" if choices else "there are none to choose from"


def plain(value: Any) -> Any:
    """Strict JSON values: lists for arrays, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return None if isinstance(value, float) and not np.isfinite(value) else value


def first_fault(error: Any) -> str:
    """One line for a pydantic ``ValidationError``: the key, then what is wrong with it."""
    fault = error.errors()[0]
    key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in fault["loc"])
    match fault["type"]:
        case "value_error":
            cause = str(fault["ctx"]["error"])
        case "missing":
            cause = "this key is missing"
        case "tuple_type":
            cause = f"should be a list in [ ], not {fault['input']!r}"
        case "model_type" | "dict_type":
            cause = f"should be a table of keys, not {fault['input']!r}"
        case "string_pattern_mismatch":
            cause = "a name may hold only letters, digits, spaces and _ . + -"
        case "too_short":
            cause = "needs at least one entry"
        case _:
            cause = f"{fault['msg'].removeprefix('Input ')}, not {fault['input']!r}"
    return f"{key.lstrip('.')}: {cause}" if key else cause


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that replaces ``path`` in one step if the block succeeds.

    A symbolic link is followed, and an existing file keeps its permissions. A power cut leaves the
    old content or the new, and only the new once the ``with`` statement has ended.
    """
    path = Path(path)
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced by a file
        yield path
        return
    target = Path(os.path.realpath(path))
    if target.is_symlink():
        raise OSError(errno.ELOOP, os.strerror(errno.ELOOP), str(path))
    new_folders = [folder for folder in target.parents if not folder.exists()]
    target.parent.mkdir(parents=True, exist_ok=True)
    # Some writers choose the format by the suffix, so it is the one that the caller gave.
    scratch = target.with_name(f".{target.stem[:40]}.{uuid4().hex[:8]}{path.suffix}")
    try:
        scratch.touch(0o600 if target.exists() else 0o666)  # the old content may be private
        yield scratch
        with scratch.open("rb+") as file:
            _copy_permissions(target, scratch)
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)
    for entry in (target, *new_folders):
        _sync_folder(entry.parent)


def _copy_permissions(old: Path, new: Path) -> None:
    """The owner, group, mode and access list, as far as the user and the file system allow."""
    if not old.exists():
        return
    if hasattr(os, "chown"):
        status = old.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    with suppress(OSError):
        shutil.copystat(old, new)
    with suppress(OSError):
        os.utime(new)  # copystat also copied the old file's times


def _sync_folder(folder: Path) -> None:
    """Put the folder's list of names on the disk. Windows and some network drives cannot."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EACCES, errno.EBADF, errno.EINVAL, errno.ENOTSUP):
            raise
