"""Files that another program rewrites, and may leave half written."""

import codecs
from collections.abc import Collection, Iterable
from pathlib import Path


class WatchedFiles:
    def __init__(self, paths: Iterable[Path]) -> None:
        self._paths = list(paths)
        self._accepted = self._read = self._seen = self._versions()
        self._open_ended = set(filter(_ends_inside_a_line, self._paths))

    def settled_changes(self) -> list[Path]:
        """Those that differ from what was last accepted, once they have all stopped changing.

        They are returned only once, until one of them changes again.
        """
        before, self._seen = self._seen, self._versions()
        if self._seen != before or self._seen == self._read:
            return []
        self._read = self._seen
        return [path for path in self._seen if self._seen[path] != self._accepted[path]]

    def changed_again(self) -> bool:
        return self._versions() != self._read

    def accept(self, suspects: Collection[Path]) -> None:
        """Take the files as they are, unless one may have been cut inside its last number.

        Some programs never end their last line. So an open end counts only if the file had none
        before, or if there is another reason to suspect it.
        """
        open_ended = set(filter(_ends_inside_a_line, self._paths))
        for path in sorted(open_ended):
            if path not in self._open_ended or path in suspects:
                raise ValueError(f"{path.name} seems cut short, as its last line has no line end")
        self._open_ended, self._accepted = open_ended, self._read

    def _versions(self) -> dict[Path, tuple[int, int] | None]:
        return {path: _version(path) for path in self._paths}


def _version(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_mtime_ns, status.st_size


def _ends_inside_a_line(path: Path) -> bool:
    """Only text can, since a binary format cannot be read at all when it is cut."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror or error}") from None
    is_utf16 = data[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
    text = data.decode("utf-16" if is_utf16 else "utf-8", errors="replace")
    text = text.rstrip("\0")  # which a power cut leaves in place of what was not written
    return "\0" not in text and not text.endswith(("\n", "\r"))
