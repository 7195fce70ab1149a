"""How to read a log, and the limits on its size."""

from datetime import date, datetime
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    FiniteFloat,
    PlainValidator,
    ValidationError,
    field_validator,
    model_validator,
)

from dmpc_koopman._common import first_fault, suggestion
from dmpc_koopman.data.time.durations import duration

MAX_FILE_BYTES = 1_000_000_000
MAX_WORKBOOK_BYTES = 300_000_000  # unpacked; Excel's XML is slow to read
MAX_VALUES = 100_000_000  # rows times columns, in a file and on the grid
MAX_GRID_ROWS = 10_000_000

Seconds = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def _moment(value: Any) -> datetime | float:
    """A date, or the seconds from the log's first sample."""
    if isinstance(value, date) or (isinstance(value, str) and "-" in value):
        return datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    return duration(value)


class Stretch(BaseModel):
    """The samples that meet all of its conditions, and those of ``settle`` seconds after them."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    start: Annotated[datetime | float, PlainValidator(_moment)] | None = None
    stop: Annotated[datetime | float, PlainValidator(_moment)] | None = None
    column: str | None = None
    below: FiniteFloat | None = None
    above: FiniteFloat | None = None
    equals: FiniteFloat | None = None
    settle: Annotated[float, BeforeValidator(duration)] = 0.0

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if (self.column is None) != (self.below is self.above is self.equals is None):
            raise ValueError("a column goes with below, above or equals; give both")
        if self.column is self.start is self.stop is None:
            raise ValueError("give start, stop or a column")
        if self.below is not None and self.above is not None and self.below <= self.above:
            raise ValueError("no value is both below and above these; give each its own entry")
        ends: list[Any] = [self.start, self.stop]
        if (
            None not in ends
            and len({(type(end), not getattr(end, "tzinfo", 0)) for end in ends}) > 1
        ):
            raise ValueError(
                "write start and stop alike: as times, or dates with or without a zone"
            )
        if None not in ends and ends[0] >= ends[1]:
            raise ValueError("start is not before stop; swap them")
        return self


class ReadOptions(BaseModel):
    """Every option of ``read_log``. What is not given is found from the file."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    time: str | tuple[str, str] | Literal[False] | None = Field(
        None, description="The time column, or the date and time columns; false for none."
    )
    time_unit: Literal["ms", "s", "min", "h", "d", "excel"] | None = Field(
        None, description="The unit of a time column of numbers; 'excel' for date serials."
    )
    sample_time: Seconds | None = Field(
        None, description="Seconds between rows; with a time column, the step of the grid."
    )
    day_first: bool | None = Field(None, description="Whether 01/02/2024 is 1 February.")
    timezone: str | None = Field(
        None, description="The zone of local timestamps, such as 'Europe/Berlin'."
    )
    max_gap: Seconds | None = Field(
        None, description="The longest time between two samples that is bridged, in seconds."
    )
    encoding: str | None = Field(None, description="The text encoding, such as 'cp1250'.")
    separator: str | None = Field(
        None, min_length=1, max_length=1, description="Between cells; ' ' is any white space."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark.")
    sheet: str | None = Field(None, description="The name of the worksheet.")
    skip_rows: int = Field(0, ge=0, description="Lines to pass over at the top of the file.")
    columns: tuple[str, ...] | None = Field(
        None, description="A name for each column, in order; otherwise column1, column2, ..."
    )
    missing: tuple[float | str, ...] = Field(
        (), description="Values that stand for a missing sample, such as -9999."
    )
    scale: dict[str, FiniteFloat] = Field({}, description="By column: scale * logged + offset.")
    offset: dict[str, FiniteFloat] = Field({}, description="By column: added after scaling.")
    tag_column: str | Literal[False] | None = Field(
        None, description="The column that names each row's signal or source; false for none."
    )
    value_column: str | None = Field(None, description="Long form: the column of values.")
    quality_column: str | None = Field(None, description="Long form: the column of quality flags.")
    good_quality: tuple[float | str, ...] | None = Field(
        None, description="Long form: the flags of samples to keep."
    )

    leave_out: tuple[Stretch, ...] = Field(
        (), description="Samples to treat as missing, by their dates or by a column's values."
    )

    def further_columns(self, signals: list[str]) -> list[str]:
        """Those that ``leave_out`` needs beside these."""
        columns = dict.fromkeys(stretch.column for stretch in self.leave_out)
        return [column for column in columns if column is not None and column not in signals]

    @field_validator("missing", "good_quality", "leave_out", mode="before")
    @classmethod
    def _one_or_many(cls, value: Any) -> Any:
        return (value,) if isinstance(value, str | int | float | dict) else value


def read_options(options: dict[str, Any]) -> ReadOptions:
    """Check keyword arguments, with a message of one line."""
    try:
        return ReadOptions(**options)
    except ValidationError as error:
        first = error.errors()[0]
        key = str(first["loc"][0])
        if key == "leave_out":
            raise ValueError(first_fault(error)) from None
        if first["type"] == "extra_forbidden":
            hint = suggestion(key, ReadOptions.model_fields)
            raise ValueError(f"there is no reading option {key!r}; {hint}") from None
        raise ValueError(f"{key} = {options[key]!r}: {first['msg'].lower()}") from None
