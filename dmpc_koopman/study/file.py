"""Reading a study file."""

import tomllib
from pathlib import Path

from pydantic import ValidationError

from dmpc_koopman._common import PathLike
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
        raise ValueError(f"{path}: {_first_fault(error)}") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


def _text(raw: bytes) -> str:
    """TOML is UTF-8, but Windows editors add a byte-order mark or write UTF-16."""
    try:
        return raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise ValueError(f"line {line} is not UTF-8; save the file in that encoding") from None


def _first_fault(error: ValidationError) -> str:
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
