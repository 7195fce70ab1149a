"""DAQP's C sources, which are not part of this package."""

import os
import subprocess
import sys
import tarfile
from hashlib import sha256
from pathlib import Path, PurePath
from tempfile import TemporaryDirectory

from dmpc_koopman._common import PathLike, replacing

VERSION = "0.11.0"
_ARCHIVE = f"daqp-{VERSION}.tar.gz"
_ARCHIVE_HASH = "2f27baf18d2acca14186498e651b34e0bed455627e777d3fd8ba655e7e40f920"
_HEADERS = ("auxiliary.h", "constants.h", "daqp.h", "factorization.h", "types.h")
_CODE = ("auxiliary.c", "daqp.c", "factorization.c", *_HEADERS)
_CODE_HASH = "f3c3016884995afbc059831bcc8cac68b37b14a2aa192d28d2f753cbe62efe25"
_FILES = (*_CODE, "LICENSE")
_REMEDY = (
    f"get {_ARCHIVE} with 'pip download --no-deps --no-binary daqp daqp=={VERSION}', "
    "and name it or its unpacked folder with --daqp"
)


def daqp_files(source: PathLike | None = None) -> dict[str, bytes]:
    """The solver's files and licence, by name.

    Only one version will do: others price soft limits differently, and would compile all the same.

    Args:
        source: The source distribution, or a folder with its files. By default pip fetches it once.
    """
    path = Path(source) if source is not None else _fetched()
    if (path / _ARCHIVE).is_file():
        path /= _ARCHIVE
    if not path.exists():
        raise ValueError(f"{path} does not exist; {_REMEDY}")
    files = _in_folder(path) if path.is_dir() else _in_archive(path)
    if missing := [name for name in _FILES if name not in files]:
        raise ValueError(f"{path} lacks DAQP's {', '.join(missing)}; {_REMEDY}")
    code = b"".join(files[name] for name in _CODE).replace(b"\r", b"")
    if sha256(code).hexdigest() != _CODE_HASH:
        raise ValueError(f"{path} does not hold DAQP {VERSION} as it was released; {_REMEDY}")
    return files


def _in_folder(folder: Path) -> dict[str, bytes]:
    """The licence is the one nearest above the code."""
    solver = min(folder.resolve().rglob("factorization.c"), default=None)
    if solver is None:
        return {}
    places = [solver.parent, solver.parent.parent / "include", *solver.parents[1:3]]
    paths = [place / name for place in reversed(places) for name in _FILES]
    return {path.name: path.read_bytes() for path in paths if path.is_file()}


def _in_archive(path: Path) -> dict[str, bytes]:
    try:
        with tarfile.open(path) as archive:
            wanted = (member for member in archive if PurePath(member.name).name in _FILES)
            opened = ((PurePath(m.name).name, archive.extractfile(m)) for m in wanted)
            return {name: file.read() for name, file in opened if file}
    except (tarfile.TarError, EOFError):
        raise ValueError(f"{path} is no source distribution; {_REMEDY}") from None


def _fetched() -> Path:
    """pip knows the user's index and proxy, and checks the hash before it opens the archive."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    kept = cache / "dmpc_koopman" / _ARCHIVE
    if kept.is_file() and sha256(kept.read_bytes()).hexdigest() == _ARCHIVE_HASH:
        return kept
    with TemporaryDirectory() as folder:
        pin = Path(folder, "pin.txt")
        pin.write_text(f"daqp=={VERSION} --hash=sha256:{_ARCHIVE_HASH}")
        options = ["--no-deps", "--no-binary", "daqp", "--require-hashes", "--dest", folder]
        command = [sys.executable, "-m", "pip", "download", *options, "-r", str(pin)]
        pip = subprocess.run(command, capture_output=True, text=True, check=False)
        if pip.returncode:
            said = pip.stderr.strip().rpartition("\n")[2]
            raise ValueError(f"pip could not fetch DAQP's sources ({said}); {_REMEDY}")
        with replacing(kept) as scratch:
            scratch.write_bytes(Path(folder, _ARCHIVE).read_bytes())
    return kept
