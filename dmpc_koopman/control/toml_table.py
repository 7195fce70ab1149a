"""The base of every table in a study file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationInfo, model_validator

from dmpc_koopman._common import suggestion


class Table(BaseModel):
    """A table of a study file, in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        for key in values if isinstance(values, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}; {suggestion(key, cls.model_fields)}")
        return values


def beside_study(path: Path, info: ValidationInfo) -> Path:
    """Paths in a study file are relative to it."""
    return in_folder(path, info.context)


def in_folder(path: Path, context: Any) -> Path:
    return (context or {}).get("folder", Path()) / path.expanduser()


File = Annotated[Path, AfterValidator(beside_study)]


def require_defined(key: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{key}: {name!r} is not defined; {suggestion(name, known)}")
