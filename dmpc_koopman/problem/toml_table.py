"""The base of every table in a study file."""

from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationInfo, model_validator

from dmpc_koopman._common import suggestion
from dmpc_koopman.data.time.zones import named_zone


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


class Named(Table):
    """The table of a signal."""

    label: str = ""
    unit: str = ""


def beside_study(path: Path, info: ValidationInfo) -> Path:
    """Paths in a study file are relative to it."""
    return in_folder(path, info.context)


def in_folder(path: Path, context: Any) -> Path:
    return (context or {}).get("folder", Path()) / path.expanduser()


def _ordered(ends: tuple[float, float]) -> tuple[float, float]:
    if not ends[0] < ends[1]:
        raise ValueError("must be [lowest, highest]")
    return ends


def _known_zone(name: str) -> str:
    named_zone(name)
    return name


_End = Annotated[float, Field(allow_inf_nan=True)]
File = Annotated[Path, AfterValidator(beside_study)]
Range = Annotated[tuple[_End, _End], AfterValidator(_ordered)]
Zone = Annotated[str, AfterValidator(_known_zone)]


def require_defined(key: str, names: Iterable[str], known: Iterable[str]) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            raise ValueError(f"{key}: {name!r} is not defined; {suggestion(name, known)}")
