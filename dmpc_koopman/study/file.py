"""Reading a study file."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from dmpc_koopman._common import PathLike, first_fault
from dmpc_koopman.study.schema import Study


def load_study(path: PathLike) -> Study:
    """Read and check a study file. Paths in it are relative to the file.

    Raises:
        ValueError: One line that names the key at fault.
    """
    path = Path(path)
    try:
        tables = tomllib.loads(_text(path.read_bytes()))
        return Study.model_validate(tables, context={"folder": path.parent})
    except ValidationError as error:
        raise ValueError(f"{path}: {first_fault(error)}") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _text(raw: bytes) -> str:
    """TOML is UTF-8, but Windows editors add a byte-order mark or write UTF-16."""
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file in that encoding") from None
