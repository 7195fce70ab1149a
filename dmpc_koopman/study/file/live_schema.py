"""The ``[live]`` table: how a running controller reaches its plant."""

from collections.abc import Iterator
from math import inf
from pathlib import Path
from typing import Annotated, Any, Literal, Self
from urllib.parse import urlsplit

from pydantic import BeforeValidator, Field, field_validator, model_validator

from dmpc_koopman.problem.specification import Problem
from dmpc_koopman.problem.toml_table import File, Range, Table, Zone, require_defined
from dmpc_koopman.problem.units import Seconds, seconds

ENTRIES = ("min", "max", "soft_min", "soft_max", "setpoint", "price")  # what operators may change
_OF_INPUTS = ("write", "remote", "advice", "tolerance")

_Patience = Annotated[
    float,
    Field(gt=0, allow_inf_nan=True),
    BeforeValidator(lambda value: inf if value is False else seconds(value)),
]


class Tag(Table):
    """An address on the plant's side, where ``scale · raw + offset`` is the physical value."""

    address: str = Field(min_length=1)
    scale: float = 1.0
    offset: float = 0.0

    def physical(self, raw: float) -> float:
        return self.scale * raw + self.offset

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, value: Any) -> Any:
        return {"address": value} if isinstance(value, str) else value

    @field_validator("scale")
    @classmethod
    def _invertible(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("must not be zero")
        return scale


class SignalTags(Table):
    read: Tag | None = None  # a derived signal has none
    write: Tag | None = None
    remote: Tag | None = None
    advice: Tag | None = None
    min: Tag | None = None
    max: Tag | None = None
    soft_min: Tag | None = None
    soft_max: Tag | None = None
    setpoint: Tag | None = None
    price: Tag | None = None
    price_unit: str = ""  # of what the operator enters
    tolerance: float | None = Field(None, gt=0)  # between a command and its read-back
    stale: _Patience | None = None
    frozen: _Patience | None = None
    valid: Range | None = None  # of an input's read-back or a disturbance


class Live(Table):
    connection: str
    model: File | None = None
    request: Tag | None = None
    active: Tag | None = None
    heartbeat: Tag | None = None
    tags: dict[str, SignalTags]

    security: Literal["none", "sign", "encrypt"] = "encrypt"
    server_certificate: File | None = None
    trusted: File | None = None  # a folder of certificates
    certificate: File | None = None
    private_key: File | None = None
    user: str | None = None
    device: int = Field(1, ge=0, le=255)
    word_order: Literal["big", "little"] = "big"
    driver: File | None = None  # a Python file with a function connect()

    timeout: Seconds = Field(3.0, gt=0)
    coast: Seconds | None = Field(None, ge=0)  # by default five steps
    failures: int = Field(3, ge=1)  # in a row, after which it trips
    drift: _Patience = 2.0  # times the error in validation
    timezone: Zone | None = None
    folder: File | None = None
    record_megabytes: float = Field(1000.0, ge=0.1)
    page: str | Literal[False] = "127.0.0.1:8080"

    def named_tags(self) -> Iterator[tuple[str, Tag]]:
        """Every tag, by its key below ``live``."""
        tables = {"": self, **{f"tags.{name}.": tags for name, tags in self.tags.items()}}
        for prefix, table in tables.items():
            yield from ((prefix + k, tag) for k, tag in table if isinstance(tag, Tag))

    def home(self, study: Path) -> Path:
        """The folder of the record."""
        return self.folder or study.with_name(f"{study.stem}-live")

    def check(self, problem: Problem) -> None:
        """Raise unless the tags fit these signals."""
        require_defined("live.tags", self.tags, problem.tables)
        for name, spec in problem.named.items():
            if name not in self.tags and getattr(spec, "forecast", None) is None:
                raise ValueError(f'live.tags: {name} has no tag; add {name} = {{ read = "..." }}')
        for name, tags in self.tags.items():
            if tags.read is None and name not in problem.derived:
                raise ValueError(f"live.tags.{name}.read: this key is missing")
            for key in sorted(tags.model_fields_set):
                if fault := _misfit(problem, name, key):
                    raise ValueError(f"live.tags.{name}.{key}: {fault}")

    @field_validator("connection")
    @classmethod
    def _known_scheme(cls, text: str) -> str:
        url = urlsplit(text)
        if "@" in text:
            raise ValueError("keep credentials out of it; give user, and set DMPC_KOOPMAN_PASSWORD")
        if text != "python" and not (url.scheme in ("opc.tcp", "modbus") and url.hostname):
            raise ValueError('should be "opc.tcp://host:port", "modbus://host:port" or "python"')
        if url.port == 0:  # reading a port that is no number raises too
            raise ValueError("0 is no port")
        return text

    @field_validator("page")
    @classmethod
    def _host_and_port(cls, page: str | Literal[False]) -> str | Literal[False]:
        if page is not False and not (urlsplit(f"//{page}").hostname and page[-1].isdigit()):
            raise ValueError('should be a host and a port, such as "127.0.0.1:8080", or false')
        if page is not False and urlsplit(f"//{page}").port is None:
            raise ValueError(f'add a port, as in "{page}:8080"')
        return page

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.connection == "python") != (self.driver is not None):
            raise ValueError('connection = "python" and driver, its file, go together')
        if (self.certificate is None) != (self.private_key is None):
            raise ValueError("certificate and private_key go together; give both or neither")
        users: dict[str, list[str]] = {}
        for key, tag in self.named_tags():
            users.setdefault(tag.address, []).append(key)
        for keys in users.values():
            written = [key for key in keys if is_written(key)]
            read_back = [key.removesuffix("write") + "read" for key in written[:1]]
            if written and (others := [k for k in keys if k not in (written[0], *read_back)]):
                raise ValueError(f"{written[0]} is written, and {others[0]} has the same address")
        return self


def is_written(key: str) -> bool:
    return key.rpartition(".")[2] in ("active", "heartbeat", "write", "advice")


def _misfit(problem: Problem, name: str, key: str) -> str:
    if key in _OF_INPUTS and name not in problem.inputs:
        return f"it is for inputs, and {name} is none"
    if name in problem.derived and key not in (*ENTRIES, "price_unit"):
        return f"{name} is worked out from its parts, and is not read"
    if key not in ENTRIES:
        return ""
    if name not in problem.signals:
        return "a disturbance has no limits or costs"
    quantities = problem.signals[name].quantities()
    always = ("price", "min", "max") if name in problem.inputs else ("price",)
    if key not in always and not any(k.split()[0] == key for k in quantities):
        return f"an operator can move it, but not add one; give {name} a {key} in the study"
    return ""
